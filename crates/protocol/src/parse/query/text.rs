//! `$text`: a search for words and phrases, by MongoDB's rules.

use std::collections::HashSet;

use rust_stemmers::{Algorithm, Stemmer};
use serde::Deserialize;
use serde_json::Value;
use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::is_combining_mark;

use super::unsupported;
use crate::parse::InvalidRequest;

/// MongoDB's languages, by name and by code.
const LANGUAGES: [(&str, &str, Algorithm); 15] = [
    ("danish", "da", Algorithm::Danish),
    ("dutch", "nl", Algorithm::Dutch),
    ("english", "en", Algorithm::English),
    ("finnish", "fi", Algorithm::Finnish),
    ("french", "fr", Algorithm::French),
    ("german", "de", Algorithm::German),
    ("hungarian", "hu", Algorithm::Hungarian),
    ("italian", "it", Algorithm::Italian),
    ("norwegian", "no", Algorithm::Norwegian),
    ("portuguese", "pt", Algorithm::Portuguese),
    ("romanian", "ro", Algorithm::Romanian),
    ("russian", "ru", Algorithm::Russian),
    ("spanish", "es", Algorithm::Spanish),
    ("swedish", "sv", Algorithm::Swedish),
    ("turkish", "tr", Algorithm::Turkish),
];

/// In bytes. Stemming takes quadratic time, and no language has longer words.
const LONGEST_STEMMED: usize = 128;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Operand {
    #[serde(rename = "$search")]
    search: Options,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Options {
    #[serde(rename = "$term")]
    term: String,
    #[serde(rename = "$language")]
    language: Option<String>,
    #[serde(rename = "$caseSensitive")]
    keeps_case: Option<bool>,
    #[serde(rename = "$diacriticSensitive")]
    keeps_diacritics: Option<bool>,
}

/// Matches a text that has any wanted word and every wanted phrase, and nothing that is excluded.
#[derive(Clone, Debug)]
pub(super) struct TextSearch {
    analyzer: Analyzer,
    wanted: Terms,
    excluded: Terms,
}

#[derive(Clone, Debug, Default)]
struct Terms {
    stems: HashSet<String>,
    phrases: Vec<String>,
}

/// Puts the search and the searched text into the same form.
#[derive(Clone, Debug)]
struct Analyzer {
    /// `None` for the language `none`.
    stemming: Option<Algorithm>,
    stop_words: &'static [&'static str],
    keeps_case: bool,
    keeps_diacritics: bool,
}

impl TextSearch {
    /// Reads the operand of `$text`. A phrase is in double quotes. A leading `-` excludes a word or a
    /// phrase.
    pub(super) fn parse(operand: &Value) -> Result<Self, InvalidRequest> {
        let Operand { search } = Operand::deserialize(operand)
            .map_err(|error| unsupported(format!("$text: {error}")))?;
        if search.term.is_empty() {
            return Err(unsupported("$text: `$term` is empty"));
        }
        let analyzer = Analyzer::new(&search)?;
        let (mut wanted, mut excluded) = (Terms::default(), Terms::default());
        let mut rest = search.term.as_str();
        while !rest.is_empty() {
            let (words, phrase);
            (words, phrase, rest) = split_at_phrase(rest);
            for word in words.split_whitespace() {
                match word.strip_prefix('-') {
                    Some(word) => excluded.stems.extend(analyzer.stems(word)),
                    None => wanted.stems.extend(analyzer.stems(word)),
                }
            }
            if phrase.is_empty() {
                continue;
            }
            if words.rsplit(char::is_whitespace).next() == Some("-") {
                excluded.phrases.push(analyzer.fold(phrase));
            } else {
                wanted.phrases.push(analyzer.fold(phrase));
                wanted.stems.extend(analyzer.stems(phrase));
            }
        }
        Ok(Self {
            analyzer,
            wanted,
            excluded,
        })
    }

    /// The items of a list are searched as one document, but a phrase must lie within one item.
    pub(super) fn matches(&self, items: &[String]) -> bool {
        let stems = HashSet::from_iter(items.iter().flat_map(|item| self.analyzer.stems(item)));
        if self.wanted.stems.is_disjoint(&stems) || !self.excluded.stems.is_disjoint(&stems) {
            return false;
        }
        let items = Vec::from_iter(items.iter().map(|item| self.analyzer.fold(item)));
        let is_found = |phrase: &String| items.iter().any(|item| item.contains(phrase));
        self.wanted.phrases.iter().all(is_found) && !self.excluded.phrases.iter().any(is_found)
    }
}

/// Returns the text before, within and after the first pair of quotes.
fn split_at_phrase(text: &str) -> (&str, &str, &str) {
    let mut parts = text.splitn(3, '"');
    match (parts.next(), parts.next(), parts.next()) {
        (Some(before), Some(phrase), Some(after)) => (before, phrase, after),
        _ => (text, "", ""),
    }
}

impl Analyzer {
    fn new(options: &Options) -> Result<Self, InvalidRequest> {
        let given = options.language.as_deref().unwrap_or("english");
        let given = match given.to_ascii_lowercase() {
            // MongoDB's code for Norwegian is that of Bokmål.
            given if given == "nb" => "no".to_owned(),
            given => given,
        };
        let language = LANGUAGES
            .iter()
            .find(|(name, code, _)| [*name, *code].contains(&given.as_str()));
        if language.is_none() && given != "none" {
            let names = LANGUAGES.map(|(name, ..)| name).join(", ");
            return Err(unsupported(format!(
                "$text: `$language` must be `none`, or one of {names}"
            )));
        }
        Ok(Self {
            stemming: language.map(|(.., algorithm)| *algorithm),
            stop_words: language
                .and_then(|(_, code, _)| stop_words::lookup(code))
                .unwrap_or_default(),
            keeps_case: options.keeps_case.unwrap_or_default(),
            keeps_diacritics: options.keeps_diacritics.unwrap_or_default(),
        })
    }

    /// The stem of each word, except for stop words such as "the".
    fn stems(&self, text: &str) -> Vec<String> {
        let is_english = self.stemming == Some(Algorithm::English);
        let is_in_word = |letter: char| {
            letter.is_alphanumeric()
                || is_combining_mark(letter)
                || letter == '_'
                || letter == '\'' && is_english
        };
        let stemmer = self.stemming.map(Stemmer::create);
        let stem = |word: &str| {
            let lower = word.to_lowercase();
            if word.is_empty() || self.stop_words.contains(&lower.as_str()) {
                return None;
            }
            let word = if self.keeps_case { word } else { &lower };
            Some(match &stemmer {
                Some(stemmer) if word.len() <= LONGEST_STEMMED => self.fold(&stemmer.stem(word)),
                _ => self.fold(word),
            })
        };
        text.split(|letter| !is_in_word(letter))
            .filter_map(stem)
            .collect()
    }

    /// Removes case and diacritics, unless the search keeps them.
    fn fold(&self, text: &str) -> String {
        let text = match self.keeps_case {
            true => text.to_owned(),
            false => text.to_lowercase(),
        };
        match self.keeps_diacritics {
            true => text.nfc().collect(),
            false => text.nfd().filter(|&c| !is_combining_mark(c)).collect(),
        }
    }
}
