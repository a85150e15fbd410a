use std::time::Duration;

use futures_util::{StreamExt, stream};
use pushbell_protocol::webpush::Payload;
use pushbell_protocol::{ChannelId, Dialect, Position, Subscription};
use pushbell_store::{Accepted, Limits, Location, Mailbox, Message, Push, PushRefusal, Store};
use pushbell_testkit::Backend;
use sqlx::{AssertSqlSafe, Connection, PgConnection, SqliteConnection};
use tempfile::TempDir;

pub(crate) const HOUR: Duration = Duration::from_secs(3600);

pub(crate) struct Fixture {
    pub(crate) store: Store,
    pub(crate) location: Location,
    pub(crate) backend: Backend,
    limits: Limits,
    _folder: TempDir,
}

impl Fixture {
    pub(crate) async fn open(backend: Backend) -> Self {
        Self::with_limits(backend, |_| {}).await
    }

    pub(crate) async fn with_limits(backend: Backend, change: impl FnOnce(&mut Limits)) -> Self {
        Self::with_setup(backend, async |_| {}, change).await
    }

    /// Runs `prepare` on a new database, then opens the store.
    pub(crate) async fn with_setup(
        backend: Backend,
        prepare: impl AsyncFnOnce(&Location),
        change: impl FnOnce(&mut Limits),
    ) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let location = match &backend {
            Backend::Sqlite => Location::Sqlite(folder.path().join("pushbell.db")),
            Backend::Postgres(database) => Location::Postgres(database.url().into()),
        };
        prepare(&location).await;
        let mut limits = Limits::default();
        limits.channel_rate = 0;
        change(&mut limits);
        let store = Store::open(&location, limits).await.unwrap();
        Self {
            store,
            location,
            backend,
            limits,
            _folder: folder,
        }
    }

    pub(crate) async fn reopen(&mut self) {
        self.store.close().await;
        self.store = Store::open(&self.location, self.limits).await.unwrap();
    }

    /// A connected device with one channel.
    pub(crate) async fn device(&self, dialect: Dialect, name: &str) -> (Mailbox, Subscription) {
        let mailbox = self.store.new_device(dialect);
        let subscription = register(&mailbox, name).await;
        (mailbox, subscription)
    }

    pub(crate) async fn reconnect(&self, to: &Subscription, dialect: Dialect) -> Option<Mailbox> {
        self.store.resume(to.device, dialect, None).await.unwrap()
    }

    pub(crate) async fn push(&self, push: Push) -> Result<Accepted, PushRefusal> {
        self.store.push(push).await.unwrap()
    }

    /// A hundred at a time, since each has only seconds to commit.
    pub(crate) async fn push_many(
        &self,
        to: &Subscription,
        text: &str,
        count: usize,
    ) -> Vec<Accepted> {
        let pushes = stream::iter(0..count).map(|_| self.push(message(to, text)));
        pushes.buffered(100).map(Result::unwrap).collect().await
    }

    /// What a Web Push device would be sent if it connected now.
    pub(crate) async fn waiting(&self, to: &Subscription) -> Vec<String> {
        let mailbox = self
            .reconnect(to, Dialect::WebPush)
            .await
            .expect("the device is known");
        texts(&mailbox.read(mailbox.backlog().start, 10_000).await.unwrap())
    }

    /// Runs SQL directly, bypassing the store, and returns the first value of the last row.
    pub(crate) async fn sql(&self, sql: &str) -> Option<i64> {
        run_sql(&self.location, sql).await
    }

    /// What `pushbell check` would print.
    pub(crate) async fn problems(&self) -> Vec<String> {
        let problems = pushbell_store::check(&self.location).await.unwrap();
        problems.iter().map(ToString::to_string).collect()
    }

    pub(crate) async fn count(&self, rows: &str) -> i64 {
        self.sql(&format!("SELECT count(*) FROM {rows}"))
            .await
            .unwrap()
    }
}

pub(crate) async fn run_sql(location: &Location, sql: &str) -> Option<i64> {
    use sqlx::Row;
    let sql = sqlx::raw_sql(AssertSqlSafe(sql));
    match location {
        Location::Sqlite(path) => {
            let mut db = SqliteConnection::connect(path.to_str().unwrap())
                .await
                .unwrap();
            sql.fetch_all(&mut db)
                .await
                .unwrap()
                .pop()
                .map(|row| row.get(0))
        }
        Location::Postgres(url) => {
            let mut db = PgConnection::connect(url).await.unwrap();
            sql.fetch_all(&mut db)
                .await
                .unwrap()
                .pop()
                .map(|row| row.get(0))
        }
        _ => unreachable!(),
    }
}

pub(crate) fn channel(name: &str) -> ChannelId {
    ChannelId::opaque(name).unwrap()
}

pub(crate) async fn register(mailbox: &Mailbox, name: &str) -> Subscription {
    mailbox
        .register(&channel(name), None)
        .await
        .unwrap()
        .unwrap()
}

pub(crate) fn message(to: &Subscription, text: &str) -> Push {
    message_with_ttl(to, text, HOUR)
}

pub(crate) fn message_with_ttl(to: &Subscription, text: &str, ttl: Duration) -> Push {
    let payload = Payload::parse(text.to_owned().into(), Some("aes128gcm"), None, None);
    Push::message(to.clone(), ttl).with_payload(payload.unwrap())
}

pub(crate) fn on_topic(push: Push, topic: &str) -> Push {
    push.with_topic(&topic.parse().unwrap())
}

pub(crate) async fn read_all(mailbox: &Mailbox) -> Vec<Message> {
    mailbox.read(Position::default(), 10_000).await.unwrap()
}

pub(crate) fn texts(messages: &[Message]) -> Vec<String> {
    let text = |message: &Message| {
        String::from_utf8(message.payload.clone().unwrap().data.into()).unwrap()
    };
    messages.iter().map(text).collect()
}
