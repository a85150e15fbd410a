//! Reads autopush's Postgres tables. Rows are read as JSON, so that a malformed value fails only
//! its own row.

use std::collections::HashMap;

use pushbell_postgres::Connector;
use sqlx::{AssertSqlSafe, PgConnection, query_as, query_scalar, raw_sql};

use crate::Error;
use crate::source::{JsonRecord, USERS_PER_PAGE, User, json};

/// Where autopush's `db_settings` put its tables.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Tables {
    /// The `schema` setting.
    pub schema: Option<String>,
    /// The `router_table` setting.
    pub router: String,
    /// The `meta_table` setting.
    pub meta: String,
    /// The `message_table` setting.
    pub message: String,
}

impl Default for Tables {
    fn default() -> Self {
        Self {
            schema: None,
            router: "router".into(),
            meta: "meta".into(),
            message: "message".into(),
        }
    }
}

impl Tables {
    /// The table's name with its schema. As in autopush, it goes into SQL unquoted, so only plain
    /// names are accepted.
    fn qualified(&self, table: &str) -> Result<String, Error> {
        let parts = Vec::from_iter(self.schema.as_deref().into_iter().chain([table]));
        let is_plain = |name: &str| {
            !name.is_empty()
                && name
                    .bytes()
                    .all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
        };
        match parts.iter().find(|name| !is_plain(name)) {
            Some(name) => Err(Error::TableName((*name).to_owned())),
            None => Ok(parts.join(".")),
        }
    }
}

pub(crate) struct PostgresSource {
    db: PgConnection,
    router: String,
    meta: String,
    message: String,
    last_uaid: Option<String>,
}

impl PostgresSource {
    pub(crate) async fn connect(url: &str, tables: &Tables) -> Result<Self, Error> {
        let (router, meta, message) = (
            tables.qualified(&tables.router)?,
            tables.qualified(&tables.meta)?,
            tables.qualified(&tables.message)?,
        );
        let connect = async { Connector::new(url)?.connect().await };
        let mut db = connect
            .await
            .map_err(|error| Error::Source(error.to_string()))?;
        raw_sql("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY")
            .execute(&mut db)
            .await?;
        Ok(Self {
            db,
            router,
            meta,
            message,
            last_uaid: None,
        })
    }

    pub(crate) async fn count(&mut self) -> Result<u64, Error> {
        let sql = format!("SELECT count(*) FROM {}", self.router);
        Ok(query_scalar::<_, i64>(AssertSqlSafe(sql))
            .fetch_one(&mut self.db)
            .await?
            .cast_unsigned())
    }

    /// Reads the next page of users. autopush deletes an acked message only if it has a topic. Any
    /// other counts as acked if it is older than the cursor in `last_update`.
    pub(crate) async fn users(&mut self) -> Result<Option<Vec<User>>, Error> {
        let Self {
            router,
            meta,
            message,
            ..
        } = self;
        let beyond = if self.last_uaid.is_some() { ">" } else { ">=" };
        let in_order = format!(
            "FROM {message} m WHERE m.uaid = r.uaid ORDER BY m.timestamp, m.sortkey_timestamp, m.chid_message_id"
        );
        let sql = format!(
            "SELECT r.uaid::text, to_json(r)::text,
                    ARRAY(SELECT c.channel_id::text FROM {meta} c WHERE c.uaid = r.uaid),
                    ARRAY(SELECT m.chid_message_id::text {in_order}),
                    ARRAY(SELECT (coalesce(m.topic, '') = '' AND m.timestamp < r.last_update) IS TRUE {in_order})
             FROM {router} r WHERE r.uaid {beyond} $1 ORDER BY r.uaid LIMIT {USERS_PER_PAGE}"
        );
        type UserRow = (String, String, Vec<String>, Vec<String>, Vec<bool>);
        let last_uaid = self.last_uaid.take().unwrap_or_default();
        let rows: Vec<UserRow> = query_as(AssertSqlSafe(sql))
            .bind(last_uaid)
            .fetch_all(&mut self.db)
            .await?;
        self.last_uaid = rows.last().map(|row| row.0.clone());
        let user = |(uaid, fields, channels, keys, acked): UserRow| User {
            uaid,
            fields: json(fields.as_bytes()),
            channels,
            messages: keys.into_iter().zip(acked).collect(),
            unreadable_keys: Vec::new(),
        };
        Ok(self
            .last_uaid
            .is_some()
            .then(|| rows.into_iter().map(user).collect()))
    }

    pub(crate) async fn messages(
        &mut self,
        keys: &[(&str, &str)],
    ) -> Result<Vec<Option<JsonRecord>>, Error> {
        let sql = format!(
            "SELECT place, to_json(m)::text FROM unnest($1::text[], $2::text[]) WITH ORDINALITY AS wanted (owner, key, place)
             JOIN {} m ON m.uaid = owner AND m.chid_message_id = key",
            self.message
        );
        let (owners, names): (Vec<_>, Vec<_>) = keys.iter().copied().unzip();
        let rows: Vec<(i64, String)> = query_as(AssertSqlSafe(sql))
            .bind(owners)
            .bind(names)
            .fetch_all(&mut self.db)
            .await?;
        let rows = HashMap::<_, _>::from_iter(rows);
        Ok((1..)
            .take(keys.len())
            .map(|place| Some(json(rows.get(&place)?.as_bytes())))
            .collect())
    }
}
