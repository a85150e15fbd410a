//! Output for people.

use std::fmt::Display;
use std::io::{self, Write};
use std::path::Path;

use pushbell_client::Error;

/// Writes a line to standard error. It may quote a peer, and nobody may be reading.
pub(crate) fn note(text: impl Display) {
    let _ = writeln!(io::stderr(), "{}", printable(&text.to_string()));
}

/// Escapes control characters, so that a peer's text cannot drive the terminal.
pub(crate) fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for c in text.chars() {
        match c.is_control() && c != '\n' && c != '\t' {
            true => shown.extend(c.escape_default()),
            false => shown.push(c),
        }
    }
    shown
}

/// Adds the flag that would help, which the client library cannot know.
pub(crate) fn with_advice(error: impl Into<anyhow::Error>) -> anyhow::Error {
    let error = error.into();
    match error.downcast_ref() {
        Some(Error::Untrusted(_)) => {
            anyhow::anyhow!("{error:#}; if the server made its own CA, pass its ca.pem with --ca")
        }
        _ => error,
    }
}

/// How this program was started, so that a suggested command works even if it is not installed.
pub(crate) fn own_command() -> String {
    quoted(Path::new(
        &std::env::args_os()
            .next()
            .unwrap_or_else(|| "pushbell".into()),
    ))
}

/// A path as one word of a shell command.
pub(crate) fn quoted(path: &Path) -> String {
    let path = path.display().to_string();
    match path
        .chars()
        .all(|c| c.is_alphanumeric() || "/\\:._-".contains(c))
    {
        true => path,
        false => format!("'{}'", path.replace('\'', r"'\''")),
    }
}
