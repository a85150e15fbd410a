//! Output for people.

use std::fmt::Display;
use std::io::{self, BufRead, IsTerminal, Read, Write};
use std::path::Path;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use pushbell_client::Error;
use pushbell_protocol::frames::CLOSE_NO_ACCESS;

const LONGEST_ANSWER: u64 = 100;

/// Writes a line to standard error, escaped because it may quote a peer. Write errors are ignored.
pub(crate) fn note(text: impl Display) {
    let _ = writeln!(io::stderr(), "{}", printable(&text.to_string()));
}

/// Writes a line to standard output, escaped because it may quote a peer.
pub(crate) fn print(text: impl Display) -> anyhow::Result<()> {
    Ok(writeln!(io::stdout(), "{}", printable(&text.to_string()))?)
}

/// Not through [`print`], whose escapes are not JSON's.
pub(crate) fn print_json(value: serde_json::Value) -> anyhow::Result<()> {
    Ok(writeln!(io::stdout(), "{value}")?)
}

/// Asks a question, and fails unless standard input answers yes.
pub(crate) fn confirm(question: impl Display) -> anyhow::Result<()> {
    write!(io::stderr(), "{} [y/N] ", printable(&question.to_string()))?;
    let mut answer = String::new();
    io::stdin()
        .lock()
        .take(LONGEST_ANSWER)
        .read_line(&mut answer)?;
    if !io::stdin().is_terminal() || !answer.ends_with('\n') {
        note("");
    }
    let is_yes = ["y", "yes"]
        .iter()
        .any(|yes| answer.trim().eq_ignore_ascii_case(yes));
    anyhow::ensure!(is_yes, "nothing was changed; answer y, or pass --yes");
    Ok(())
}

/// Like "1 device" or "2 devices".
pub(crate) fn count_of(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// Like "1 day" or "2 hours 30 minutes". Parts of a second are left out.
pub(crate) fn in_words(time: Duration) -> String {
    let mut left = time.as_secs();
    let mut parts = Vec::new();
    for (unit, seconds) in [("day", 86_400), ("hour", 3_600), ("minute", 60)] {
        if left >= seconds {
            parts.push(count_of(left / seconds, unit));
            left %= seconds;
        }
    }
    if left > 0 || parts.is_empty() {
        parts.push(count_of(left, "second"));
    }
    parts.join(" ")
}

/// It appears only if standard error is a terminal.
pub(crate) fn progress_bar(phase: &'static str, length: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{prefix:>11} {bar:30} {percent:>3}%  {msg}");
    ProgressBar::new(length)
        .with_style(style.expect("the template is valid"))
        .with_prefix(phase)
        .with_finish(ProgressFinish::AndClear)
}

/// A progress bar on a terminal, and otherwise a line for each 10%.
pub(crate) struct ProgressMeter {
    bar: ProgressBar,
    unit: &'static str,
    tenths_logged: u64,
}

impl ProgressMeter {
    /// Smaller jobs finish too quickly to need progress lines.
    const MIN_LOGGED_TOTAL: u64 = 1_000;

    pub(crate) fn new(phase: &'static str, unit: &'static str) -> Self {
        Self {
            bar: progress_bar(phase, 1),
            unit,
            tenths_logged: 0,
        }
    }

    pub(crate) fn show(&mut self, done: u64, total: u64) {
        self.bar.set_length(total);
        self.bar.set_position(done);
        self.bar
            .set_message(format!("{done} of {total} {}", self.unit));
        let tenths = done * 10 / total.max(1);
        if self.bar.is_hidden()
            && total >= Self::MIN_LOGGED_TOTAL
            && tenths > std::mem::replace(&mut self.tenths_logged, tenths)
        {
            note(self.bar.message());
        }
    }

    pub(crate) fn note(&self, text: impl Display) {
        self.bar.suspend(|| note(text));
    }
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
        Some(Error::Closed {
            code: CLOSE_NO_ACCESS,
            ..
        }) => {
            anyhow::anyhow!("{error:#}; `pushbell access create` prints such a URL")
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_duration_is_spelt_in_days_and_smaller_units() {
        for (seconds, words) in [
            (0, "0 seconds"),
            (3_661, "1 hour 1 minute 1 second"),
            (60 * 86_400 + 120, "60 days 2 minutes"),
        ] {
            assert_eq!(in_words(Duration::from_secs(seconds)), words);
        }
    }
}
