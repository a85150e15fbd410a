//! Throwaway databases and ports for Pushbell's tests.

mod port;
mod postgres;
mod postgres_server;

use std::io::{self, Write};

pub use port::Port;
pub use postgres::Postgres;
pub use postgres_server::PostgresServer;

/// The database that a test runs on.
pub enum Backend {
    /// A file of the test's own.
    Sqlite,
    /// An empty database of the test's own.
    Postgres(Postgres),
}

/// Runs each `async fn(Backend)` as the tests `sqlite::name` and `postgres::name`.
#[macro_export]
macro_rules! on_both_databases {
    ($($test:ident),+ $(,)?) => {
        mod sqlite {$(
            #[tokio::test]
            async fn $test() {
                super::$test($crate::Backend::Sqlite).await;
            }
        )+}

        mod postgres {$(
            #[tokio::test]
            async fn $test() {
                if let Some(database) = $crate::Postgres::create().await {
                    super::$test($crate::Backend::Postgres(database)).await;
                }
            }
        )+}
    };
}

/// Polls until `condition` holds, and fails the test if it never does.
pub async fn eventually(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    let deadline = std::time::Instant::now() + std::time::Duration::from_secs(60);
    while !condition().await {
        assert!(
            std::time::Instant::now() < deadline,
            "gave up waiting until {what}"
        );
        tokio::time::sleep(std::time::Duration::from_millis(20)).await;
    }
}

/// Warns that the tests which need `what` are skipped on this machine. In CI it panics instead.
pub fn skip(what: &str, why: &str) {
    assert!(
        std::env::var_os("CI").is_none(),
        "CI has to test with {what}, but {why}"
    );
    // Not `eprintln!`, whose output the test harness would hide.
    let _ = writeln!(
        io::stderr(),
        "\n{what} was SKIPPED, so the tests that need it check nothing: {why}.\n"
    );
}
