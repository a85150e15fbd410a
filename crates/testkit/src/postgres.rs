use std::cell::RefCell;
use std::sync::LazyLock;
use std::{env, thread};

use sqlx::{AssertSqlSafe, Connection, PgConnection};
use tokio::runtime::Runtime;
use url::Url;
use uuid::Uuid;

use crate::PostgresServer;

const URL_VARIABLE: &str = "PUSHBELL_TEST_POSTGRES_URL";

static SERVER: LazyLock<Option<SharedServer>> = LazyLock::new(SharedServer::find);

/// An empty database, dropped with this value.
pub struct Postgres {
    server: &'static SharedServer,
    name: String,
}

impl Postgres {
    /// Creates a database, or returns `None` on a machine with no Postgres.
    pub async fn create() -> Option<Self> {
        let server = SERVER.as_ref()?;
        let name = format!("pushbell_test_{}", Uuid::new_v4().simple());
        server.execute(format!("CREATE DATABASE {name}")).await;
        Some(Self { server, name })
    }

    /// Its `postgres://` URL.
    pub fn url(&self) -> Url {
        let mut url = self.server.url.clone();
        url.set_path(&self.name);
        url
    }

    /// Replaces the database with an empty one.
    pub async fn wipe(&self) {
        self.server
            .execute(format!("DROP DATABASE {} WITH (FORCE)", self.name))
            .await;
        self.server
            .execute(format!("CREATE DATABASE {}", self.name))
            .await;
    }

    /// Ends every connection to the database and refuses new ones, as a crashed server would.
    pub async fn go_down(&self) {
        self.refuse_logins().await;
        let name = &self.name;
        let end_all = format!(
            "SELECT pg_terminate_backend(pid, 10000) FROM pg_stat_activity WHERE datname = '{name}'"
        );
        self.server.execute(end_all).await;
    }

    /// Leaves the open connections as they are.
    pub async fn refuse_logins(&self) {
        let sql = format!("ALTER DATABASE {} ALLOW_CONNECTIONS false", self.name);
        self.server.execute(sql).await;
    }

    /// Undoes [`Postgres::go_down`] or [`Postgres::refuse_logins`].
    pub async fn come_back(&self) {
        self.server
            .execute(format!(
                "ALTER DATABASE {} ALLOW_CONNECTIONS true",
                self.name
            ))
            .await;
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        if self.server.throwaway.is_none() {
            LEFTOVERS.with_borrow_mut(|leftovers| {
                leftovers.push(Leftover(self.server, self.name.clone()))
            });
        }
    }
}

thread_local! {
    /// Databases to drop when the test's thread ends, after its runtime has closed every socket.
    /// Any earlier, Postgres would wait a minute for a connection that is halfway through logging
    /// in.
    static LEFTOVERS: RefCell<Vec<Leftover>> = const { RefCell::new(Vec::new()) };
}

struct Leftover(&'static SharedServer, String);

impl Drop for Leftover {
    fn drop(&mut self) {
        let (server, sql) = (self.0, format!("DROP DATABASE {} WITH (FORCE)", self.1));
        let _ = thread::spawn(move || {
            Runtime::new().map(|runtime| runtime.block_on(server.execute(sql)))
        })
        .join();
    }
}

struct SharedServer {
    url: Url,
    throwaway: Option<PostgresServer>,
}

impl SharedServer {
    fn find() -> Option<Self> {
        if let Some(url) = env::var(URL_VARIABLE).ok().filter(|url| !url.is_empty()) {
            return Some(Self {
                url: url.parse().expect("a postgres:// URL"),
                throwaway: None,
            });
        }
        let server = PostgresServer::start()?;
        Some(Self {
            url: server.url(),
            throwaway: Some(server),
        })
    }

    async fn execute(&self, sql: String) {
        let mut connection = PgConnection::connect(self.url.as_str())
            .await
            .expect("Postgres answers");
        sqlx::raw_sql(AssertSqlSafe(sql))
            .execute(&mut connection)
            .await
            .expect("the statement succeeds");
        let _ = connection.close().await;
    }
}
