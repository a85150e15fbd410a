//! Reads autopush's Redis keys, with one pipeline per page. A key of the wrong type fails only its
//! own record.

use std::time::Duration;

use ::redis::aio::MultiplexedConnection;
use ::redis::{AsyncConnectionConfig, Client, FromRedisValue, Pipeline, Value, cmd, pipe};

use crate::Error;
use crate::source::{JsonRecord, USERS_PER_PAGE, User, json};

const USER_PREFIX: &str = "autopush/user/";
const TIMEOUT: Duration = Duration::from_secs(120);

pub(crate) struct RedisSource {
    db: MultiplexedConnection,
    /// `None` once the scan is complete.
    cursor: Option<u64>,
}

impl RedisSource {
    pub(crate) async fn connect(url: &str) -> Result<Self, Error> {
        let config = AsyncConnectionConfig::new()
            .set_connection_timeout(Some(TIMEOUT))
            .set_response_timeout(Some(TIMEOUT));
        let db = Client::open(url)?
            .get_multiplexed_async_connection_with_config(&config)
            .await?;
        Ok(Self {
            db,
            cursor: Some(0),
        })
    }

    pub(crate) async fn count(&mut self) -> Result<u64, Error> {
        let mut count = 0;
        while let Some(uaids) = self.scan().await? {
            count += uaids.len() as u64;
        }
        self.cursor = Some(0);
        Ok(count)
    }

    pub(crate) async fn users(&mut self) -> Result<Option<Vec<User>>, Error> {
        let Some(uaids) = self.scan().await? else {
            return Ok(None);
        };
        let mut reads = pipe();
        for uaid in &uaids {
            let key = |kind| format!("autopush/{kind}/{uaid}");
            reads
                .get(key("user"))
                .lrange(key("channels"), 0, -1)
                .zrange_withscores(key("msgs"), 0, -1)
                .get(key("timestamp"));
        }
        let answers = self.run_pipeline(reads).await?;
        Ok(Some(
            uaids
                .into_iter()
                .zip(answers.as_chunks().0)
                .filter_map(user)
                .collect(),
        ))
    }

    pub(crate) async fn messages(
        &mut self,
        keys: &[(&str, &str)],
    ) -> Result<Vec<Option<JsonRecord>>, Error> {
        let mut reads = pipe();
        for (uaid, key) in keys {
            reads.get(format!("autopush/msg/{uaid}/{key}"));
        }
        Ok(self.run_pipeline(reads).await?.iter().map(record).collect())
    }

    async fn scan(&mut self) -> Result<Option<Vec<String>>, Error> {
        let Some(cursor) = self.cursor else {
            return Ok(None);
        };
        // `COUNT` applies to all scanned keys, not only the matches, and each user has several
        // keys.
        let mut scan = cmd("SCAN");
        scan.arg(cursor)
            .arg("MATCH")
            .arg(format!("{USER_PREFIX}*"))
            .arg("COUNT")
            .arg(USERS_PER_PAGE * 4);
        let (next, keys): (u64, Vec<Vec<u8>>) = scan.query_async(&mut self.db).await?;
        self.cursor = (next != 0).then_some(next);
        let uaid = |key: &Vec<u8>| {
            String::from_utf8_lossy(key.get(USER_PREFIX.len()..).unwrap_or_default()).into_owned()
        };
        Ok(Some(keys.iter().map(uaid).collect()))
    }

    async fn run_pipeline(&mut self, mut reads: Pipeline) -> Result<Vec<Value>, Error> {
        if reads.is_empty() {
            return Ok(Vec::new());
        }
        let answers: Vec<Value> = reads.ignore_errors().query_async(&mut self.db).await?;
        // WRONGTYPE concerns one record. Any other error concerns the server, and stops the import.
        let is_server_error = |answer: &&Value| matches!(answer, Value::ServerError(error) if error.code() != "WRONGTYPE");
        match answers.iter().find(is_server_error) {
            Some(Value::ServerError(error)) => Err(Error::Source(error.to_string())),
            _ => Ok(answers),
        }
    }
}

/// `None` if the user has expired since the scan.
fn user((uaid, [fields, channels, messages, cursor]): (String, &[Value; 4])) -> Option<User> {
    let mut unreadable_keys = Vec::new();
    let channels = read(channels, "channels", &mut unreadable_keys);
    let saved: Vec<(String, f64)> = read(messages, "msgs", &mut unreadable_keys);
    let cursor: Option<f64> = read(cursor, "timestamp", &mut unreadable_keys);
    let messages = saved
        .into_iter()
        .map(|(key, saved_at)| (key, Some(saved_at) < cursor))
        .collect();
    Some(User {
        uaid,
        fields: record(fields)?,
        channels,
        messages,
        unreadable_keys,
    })
}

fn read<T: FromRedisValue + Default>(
    answer: &Value,
    kind: &str,
    unreadable_keys: &mut Vec<(String, String)>,
) -> T {
    T::from_redis_value_ref(answer).unwrap_or_else(|_| {
        unreadable_keys.push((kind.to_owned(), "it has the wrong type".to_owned()));
        T::default()
    })
}

fn record(answer: &Value) -> Option<JsonRecord> {
    match answer {
        Value::Nil => None,
        Value::BulkString(text) => Some(json(text)),
        _ => Some(Err("it has the wrong type".to_owned())),
    }
}
