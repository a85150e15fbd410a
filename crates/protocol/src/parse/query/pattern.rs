//! `$regex`. The SDKs write PCRE, which MongoDB runs. Matching here takes linear time, so the parts of
//! PCRE that need backtracking are refused.

use std::borrow::Cow;

use regex_lite::{Regex, RegexBuilder};

use super::unsupported;
use crate::parse::InvalidRequest;

/// About 1,000 states. The time that a match takes is proportional to this size.
const LARGEST_COMPILED: usize = 32 * 1024;

#[derive(Clone, Debug)]
pub(super) struct Pattern {
    regex: Regex,
    ignores_case: bool,
}

impl Pattern {
    pub(super) fn parse(pcre: &str, options: &str) -> Result<Self, InvalidRequest> {
        if !options.chars().all(|option| "imsx".contains(option)) {
            return Err(unsupported("$options may hold only i, m, s and x"));
        }
        let ignores_case = options.contains('i') || pcre.starts_with("(?i)");
        let translated = translate(&lower_non_ascii(pcre, ignores_case), options.contains('x'))?;
        let regex = RegexBuilder::new(&translated)
            .case_insensitive(ignores_case)
            .multi_line(options.contains('m'))
            .dot_matches_new_line(options.contains('s'))
            .ignore_whitespace(options.contains('x'))
            .size_limit(LARGEST_COMPILED)
            .build()
            .map_err(|error| unsupported(format!("$regex: {error}")))?;
        Ok(Self {
            regex,
            ignores_case,
        })
    }

    pub(super) fn matches(&self, text: &str) -> bool {
        self.regex
            .is_match(&lower_non_ascii(text, self.ignores_case))
    }
}

/// The library ignores case only in ASCII. ASCII must stay as it is, since `\D` is not `\d`.
fn lower_non_ascii(text: &str, ignores_case: bool) -> Cow<'_, str> {
    if !ignores_case || text.is_ascii() {
        return text.into();
    }
    let lower = |letter: char| match letter.is_ascii() {
        true => letter,
        false => letter.to_lowercase().next().unwrap_or(letter),
    };
    text.chars().map(lower).collect()
}

/// Rewrites the syntax that the library lacks, or reads in another way.
fn translate(mut pcre: &str, has_comments: bool) -> Result<String, InvalidRequest> {
    let (mut translated, mut is_in_class, mut previous) = (String::new(), false, "");
    while let Some((token, rest)) = next_token(pcre, is_in_class) {
        pcre = rest;
        match (token, is_in_class) {
            // The SDKs put the text of `startsWith`, `endsWith` and `contains` between `\Q` and `\E`.
            ("\\Q", _) => {
                let (quoted, rest) = pcre.split_once("\\E").unwrap_or((pcre, ""));
                translated.extend(quoted.chars().map(literal));
                pcre = rest;
            }
            ("\\E", _) => {}
            // The library would take these for word boundaries.
            ("\\<" | "\\>", _) => translated.push_str(&token[1..]),
            // With the option `x`, the library would skip the first two even in a class.
            (" " | "#" | "[", true) => translated.extend(token.chars().map(literal)),
            ("#", false) if has_comments => pcre = pcre.split_once('\n').unwrap_or_default().1,
            // PCRE's `$` also matches before a final newline.
            ("$", false) => translated.push_str("(?:$|\\n\\z)"),
            ("\\Z", false) => translated.push_str("(?:\\n?\\z)"),
            ("+", false) if matches!(previous, "*" | "+" | "?" | "}") => {
                return Err(unsupported(
                    "$regex: possessive quantifiers are not supported",
                ));
            }
            _ => translated.push_str(token),
        }
        is_in_class = if is_in_class {
            token != "]"
        } else {
            token.starts_with('[')
        };
        previous = token;
    }
    Ok(translated)
}

/// Splits off an escape, the start of a class, a name like `[:alpha:]`, or else one character.
fn next_token(pcre: &str, is_in_class: bool) -> Option<(&str, &str)> {
    let through = |end: &str| pcre.find(end).map(|at| at + end.len());
    let length = match (pcre.as_bytes(), is_in_class) {
        ([b'\\', b'x', b'{', ..], _) => through("}").unwrap_or(pcre.len()),
        ([b'\\', ..], _) => pcre.ceil_char_boundary(2),
        ([b'[', b':', ..], true) => through(":]").unwrap_or(pcre.len()),
        // A `]` at the start of a class does not end the class.
        ([b'[', b'^', b']', ..], false) => 3,
        ([b'[', b']', ..], false) => 2,
        _ => pcre.chars().next()?.len_utf8(),
    };
    Some(pcre.split_at(length))
}

/// A form that means only this character, even in a class or with the option `x`.
fn literal(character: char) -> String {
    format!("\\x{{{:x}}}", u32::from(character))
}
