use std::path::PathBuf;
use std::sync::Arc;

use http::header::{RETRY_AFTER, WWW_AUTHENTICATE};
use http::{HeaderName, StatusCode};
use rusqlite::Error::{FromSqlConversionFailure, Utf8Error};
use rusqlite::ErrorCode::{ConstraintViolation, DiskFull, TooBig, TypeMismatch};
use sqlx::migrate::MigrateError;

/// A store operation failed, and may be retried. The error says nothing about whether a device or a
/// channel exists, and a failed write may still have been committed.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The write queue stayed full.
    #[error("too many writes are waiting")]
    Overloaded,
    /// The store has refused to create something. Nothing was written.
    #[error(transparent)]
    Refused(#[from] CreationRefusal),
    /// The database took too long.
    #[error("the database did not answer in time")]
    TimedOut,
    /// [`Store::close`](crate::Store::close) has been called.
    #[error("the store is closed")]
    Closed,
    /// The database, or the connection to it, failed.
    #[error("{0}")]
    #[non_exhaustive]
    Database(Arc<dyn std::error::Error + Send + Sync>),
}

/// Why a device, a channel, a group or a member was not created.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CreationRefusal {
    /// The store is too near its bound.
    #[error("the server is short of space; retry later")]
    StoreFull,
    /// The client has exceeded its [`CreationLimit`](crate::CreationLimit).
    #[error("this address is creating devices and groups too fast; retry later")]
    TooFast,
    /// The store is private, and the client has offered no access token.
    #[error("this server is private; ask its operator for a server URL with an access token")]
    NoToken,
    /// The client's access token was never issued, or has been revoked.
    #[error(
        "this access token is unknown or has been revoked; ask the server's operator for another"
    )]
    UnknownToken,
    /// The client's access token has expired.
    #[error("this access token has expired; ask the server's operator for another")]
    ExpiredToken,
    /// The client's access token has reached its limit on devices.
    #[error(
        "this access token has all the devices that it may; ask the server's operator to remove one"
    )]
    TokenFull,
}

impl CreationRefusal {
    /// The HTTP status that reports it. After a 429, a later attempt may succeed.
    pub fn status(self) -> StatusCode {
        match self {
            Self::StoreFull | Self::TooFast => StatusCode::TOO_MANY_REQUESTS,
            Self::NoToken | Self::UnknownToken | Self::ExpiredToken => StatusCode::UNAUTHORIZED,
            Self::TokenFull => StatusCode::FORBIDDEN,
        }
    }

    /// The `errno` that goes with that status.
    pub fn errno(self) -> u16 {
        match self {
            Self::StoreFull => 132,
            Self::TooFast => 130,
            Self::NoToken | Self::UnknownToken | Self::ExpiredToken | Self::TokenFull => 133,
        }
    }

    /// The header that goes with that status, if any.
    pub fn header(self) -> Option<(HeaderName, &'static str)> {
        match self.status() {
            StatusCode::TOO_MANY_REQUESTS => Some((RETRY_AFTER, "60")),
            StatusCode::UNAUTHORIZED => Some((WWW_AUTHENTICATE, "Bearer")),
            _ => None,
        }
    }
}

impl Error {
    /// A database failure that Pushbell detected itself, so there is no library error to wrap.
    pub(crate) fn from_text(text: &str) -> Self {
        Self::Database(Box::<dyn std::error::Error + Send + Sync>::from(text).into())
    }

    pub(crate) fn panicked() -> Self {
        Self::Database(Arc::new(Panicked))
    }

    pub(crate) fn of_connector(error: pushbell_postgres::Error) -> Self {
        Self::Database(Arc::new(error))
    }

    /// For work that spans several commits: replaces `Overloaded`, which implies that nothing was
    /// written, with `TimedOut`.
    pub(crate) fn after_partial_work(self) -> Self {
        match self {
            Self::Overloaded => Self::TimedOut,
            other => other,
        }
    }

    /// Whether a statement or a transaction took too long, by our clock or by Postgres's.
    pub(crate) fn is_timeout(&self) -> bool {
        matches!(self, Self::TimedOut) || self.has_sqlstate("57014")
    }

    pub(crate) fn is_disk_full(&self) -> bool {
        let Self::Database(cause) = self else {
            return false;
        };
        let sqlite = cause
            .downcast_ref()
            .and_then(rusqlite::Error::sqlite_error_code);
        sqlite == Some(DiskFull) || self.has_sqlstate("53100")
    }

    /// Whether Postgres gave up waiting for a lock, because of `lock_timeout` or a deadlock.
    pub(crate) fn is_lock_timeout(&self) -> bool {
        self.has_sqlstate("55P03") || self.has_sqlstate("40P01")
    }

    /// Whether the connection to Postgres has broken, or Postgres has ended it.
    pub(crate) fn is_connection_lost(&self) -> bool {
        let is_io = |cause: &Arc<dyn std::error::Error + Send + Sync>| {
            matches!(cause.downcast_ref(), Some(sqlx::Error::Io(_)))
        };
        matches!(self, Self::Database(cause) if is_io(cause)) || self.has_sqlstate("57P01")
    }

    fn has_sqlstate(&self, code: &str) -> bool {
        let Self::Database(cause) = self else {
            return false;
        };
        matches!(cause.downcast_ref(), Some(sqlx::Error::Database(error)) if error.code().as_deref() == Some(code))
    }

    /// Whether one row's contents may be the cause, so that the rest of the batch is worth
    /// retrying.
    pub(crate) fn is_caused_by_a_row(&self) -> bool {
        let Self::Database(cause) = self else {
            return false;
        };
        if cause.is::<Panicked>() {
            return true;
        }
        if let Some(error) = cause.downcast_ref::<rusqlite::Error>() {
            let code = error.sqlite_error_code();
            return matches!(code, Some(TooBig | ConstraintViolation | TypeMismatch))
                || matches!(error, Utf8Error(..) | FromSqlConversionFailure(..));
        }
        match cause.downcast_ref() {
            // SQLSTATE classes: bad data, a constraint, a size limit, a trigger.
            Some(sqlx::Error::Database(error)) => error
                .code()
                .is_some_and(|code| matches!(code.get(..2), Some("22" | "23" | "54" | "P0"))),
            Some(sqlx::Error::Decode(_) | sqlx::Error::ColumnDecode { .. }) => true,
            _ => false,
        }
    }
}

#[derive(Debug, thiserror::Error)]
#[error("a write panicked, which is a bug in Pushbell")]
struct Panicked;

impl From<sqlx::Error> for Error {
    fn from(error: sqlx::Error) -> Self {
        Self::Database(Arc::new(error))
    }
}

impl From<rusqlite::Error> for Error {
    fn from(error: rusqlite::Error) -> Self {
        Self::Database(Arc::new(error))
    }
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        Self::Database(Arc::new(error))
    }
}

impl From<tokio::time::error::Elapsed> for Error {
    fn from(_: tokio::time::error::Elapsed) -> Self {
        Self::TimedOut
    }
}

/// Why a store cannot start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum OpenError {
    /// The database cannot be reached or prepared.
    #[error(transparent)]
    Store(#[from] Error),
    /// The schema is too new for this release.
    #[error(
        "a newer Pushbell has migrated this database to schema {0}; run that version or a later one"
    )]
    NewerSchema(i64),
    /// The schema is older than this release's, and a read-only command cannot migrate it.
    #[error(
        "this database has the older schema {0}; start this version's server on it once, which migrates it"
    )]
    OlderSchema(i64),
    /// The database has no tables of Pushbell's, and a read-only command cannot create them.
    #[error("no Pushbell server has used this database yet")]
    NoSchema,
    /// This SQLite file has been replaced, but its write-ahead log has not.
    #[error(
        "{0} has been replaced, and the earlier file's log would corrupt it; delete {0}-wal and \
         {0}-shm to use the new file, or put the backup back with `pushbell restore`"
    )]
    ForeignLog(PathBuf),
    /// The key that sealed the endpoint URLs is missing. Starting anyway would answer 404 for every
    /// endpoint, and senders would delete them all.
    #[error(
        "this database's endpoints were sealed with a secret key that is not here (fingerprint {0}); \
         list it in --secret-key, after the new key if you are rotating"
    )]
    MissingKey(String),
    /// There is no key, and none has sealed anything. The first server to start chooses one.
    #[error("this database has no secret key yet; start `pushbell serve` on it first")]
    NoKeyYet,
    /// `LISTEN` and migrations need a session of their own.
    #[error(
        "that URL leads to a pooler in transaction mode, such as PgBouncer; give Postgres's own URL in --database-direct"
    )]
    TransactionPooler,
}

impl From<sqlx::Error> for OpenError {
    fn from(error: sqlx::Error) -> Self {
        Self::Store(error.into())
    }
}

impl From<MigrateError> for OpenError {
    fn from(error: MigrateError) -> Self {
        sqlx::Error::from(error).into()
    }
}
