//! Reads unvalidated rows from autopush's Postgres or Redis database.

use std::time::Duration;

use serde_json::Value;
use tokio::time::timeout;

use crate::Error;
use crate::postgres::{PostgresSource, Tables};
use crate::redis::RedisSource;

pub(crate) const USERS_PER_PAGE: usize = 200;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const READ_TIMEOUT: Duration = Duration::from_secs(120);

/// A connection to autopush's database.
pub struct Source(SourceDatabase);

enum SourceDatabase {
    Postgres(Box<PostgresSource>),
    Redis(Box<RedisSource>),
}

/// A record's JSON, or why it could not be read.
pub(crate) type JsonRecord = Result<Value, String>;

pub(crate) struct User {
    /// The UAID as it is written in the source.
    pub(crate) uaid: String,
    pub(crate) fields: JsonRecord,
    pub(crate) channels: Vec<String>,
    /// The keys of the user's messages, oldest first, each with whether it is acked. autopush may
    /// keep acked messages.
    pub(crate) messages: Vec<(String, bool)>,
    /// The user's other Redis keys that could not be read, each with the reason.
    pub(crate) unreadable_keys: Vec<(String, String)>,
}

impl Source {
    /// `tables` matter only to Postgres.
    pub async fn connect(url: &str, tables: &Tables) -> Result<Self, Error> {
        Ok(Self(match url.split_once("://").unwrap_or_default().0 {
            "postgres" | "postgresql" => SourceDatabase::Postgres(
                // The longer timeout, because each host in the URL has a connect timeout of its
                // own.
                timeout(READ_TIMEOUT, PostgresSource::connect(url, tables))
                    .await??
                    .into(),
            ),
            "redis" | "rediss" | "redis+unix" => SourceDatabase::Redis(
                timeout(CONNECT_TIMEOUT, RedisSource::connect(url))
                    .await??
                    .into(),
            ),
            _ => return Err(Error::Scheme),
        }))
    }

    pub(crate) async fn count(&mut self) -> Result<u64, Error> {
        match &mut self.0 {
            SourceDatabase::Postgres(postgres) => timeout(READ_TIMEOUT, postgres.count()).await?,
            SourceDatabase::Redis(redis) => redis.count().await,
        }
    }

    /// `None` after the last page.
    pub(crate) async fn users(&mut self) -> Result<Option<Vec<User>>, Error> {
        match &mut self.0 {
            SourceDatabase::Postgres(postgres) => timeout(READ_TIMEOUT, postgres.users()).await?,
            SourceDatabase::Redis(redis) => redis.users().await,
        }
    }

    /// Reads messages by UAID and key. A message that has since been deleted is `None`.
    pub(crate) async fn messages(
        &mut self,
        keys: &[(&str, &str)],
    ) -> Result<Vec<Option<JsonRecord>>, Error> {
        match &mut self.0 {
            SourceDatabase::Postgres(postgres) => {
                timeout(READ_TIMEOUT, postgres.messages(keys)).await?
            }
            SourceDatabase::Redis(redis) => redis.messages(keys).await,
        }
    }
}

/// The error does not quote the text.
pub(crate) fn json(text: &[u8]) -> JsonRecord {
    serde_json::from_slice(text).map_err(|_| "it is not JSON".to_owned())
}
