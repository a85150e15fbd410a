//! Opens sqlx connections to Postgres from a URL, as libpq would.
//!
//! sqlx alone takes one host, ignores `target_session_attrs` and `connect_timeout`, and verifies
//! less than libpq does for the same `sslmode`.

mod candidates;
mod connector;
mod host;
mod logins;
mod parameters;
mod slow;
mod target;
mod tls;
mod tunnel;
mod verifier;

pub use connector::Connector;

/// The URL is invalid, or none of its servers can be used. The text never holds a password.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

impl Error {
    fn new(text: impl ToString) -> Self {
        Self(text.to_string())
    }
}
