//! The `name=value` lists of `Authorization`, `Encryption` and `Crypto-Key`.

use std::fmt;

use crate::base64url;

const SEPARATORS: [char; 2] = [',', ';'];

/// Comma-separated groups of semicolon-separated items. The grouping is kept, because Firefox pairs
/// a `salt` with a `dh` by the `keyid` in their groups.
#[derive(Debug, Default)]
pub(crate) struct Params(Vec<Vec<(String, String)>>);

impl Params {
    /// Items that are not `name=value` are skipped.
    pub(crate) fn parse(header: &str) -> Self {
        let item = |item: &str| {
            let (name, value) = item.split_once('=')?;
            let name = name.trim().to_ascii_lowercase();
            let value = value.trim().trim_matches('"');
            // Firefox cannot decrypt with a padded salt or key.
            let value = match name.as_str() {
                "salt" | "dh" => base64url::normalize(value),
                _ => value.to_owned(),
            };
            Some((name, value))
        };
        let group = |group| split_unquoted(group, ';').filter_map(item).collect();
        Self(split_unquoted(header, ',').map(group).collect())
    }

    pub(crate) fn get(&self, name: &str) -> Option<&str> {
        let mut items = self.0.iter().flatten();
        items
            .find(|item| item.0 == name)
            .map(|item| item.1.as_str())
    }

    pub(crate) fn without(mut self, name: &str) -> Self {
        for group in &mut self.0 {
            group.retain(|item| item.0 != name);
        }
        self
    }
}

impl fmt::Display for Params {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut separator = "";
        for group in self.0.iter().filter(|group| !group.is_empty()) {
            for (name, value) in group {
                let quote = if value.contains(SEPARATORS) { "\"" } else { "" };
                write!(f, "{separator}{name}={quote}{value}{quote}")?;
                separator = ";";
            }
            separator = ",";
        }
        Ok(())
    }
}

fn split_unquoted(text: &str, separator: char) -> impl Iterator<Item = &str> {
    let mut quoted = false;
    text.split(move |c| {
        quoted ^= c == '"';
        c == separator && !quoted
    })
}
