//! Copies an autopush server's devices, channels and waiting messages into a store. It never writes
//! to the source, and keeps only one page of users in memory.

mod postgres;
mod redis;
mod rows;
mod run;
mod source;

pub use crate::postgres::Tables;
pub use crate::run::{Counts, Progress, Report, run};
pub use crate::source::Source;

/// Why an import stopped. What was already imported is kept, and a rerun imports the rest.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each message documents its variant")]
pub enum Error {
    #[error("the source must be a postgres://, redis:// or rediss:// URL; Bigtable cannot be read")]
    Scheme,
    #[error("`{0}` is not the plain name of a schema or a table")]
    TableName(String),
    #[error("cannot read autopush's database: {0}")]
    Source(String),
    #[error("cannot write to Pushbell's database: {0}")]
    Store(pushbell_store::Error),
}

impl From<pushbell_store::Error> for Error {
    fn from(error: pushbell_store::Error) -> Self {
        Self::Store(error)
    }
}

impl From<sqlx::Error> for Error {
    fn from(error: sqlx::Error) -> Self {
        Self::Source(error.to_string())
    }
}

impl From<::redis::RedisError> for Error {
    fn from(error: ::redis::RedisError) -> Self {
        Self::Source(error.to_string())
    }
}

impl From<tokio::time::error::Elapsed> for Error {
    fn from(_: tokio::time::error::Elapsed) -> Self {
        Self::Source("it did not answer in time".to_owned())
    }
}
