//! Keeps unanswered logins from piling up on a stalled server.
//!
//! A backend that waits for a catalog lock or the disk during login does not notice that its client
//! has gone. So after one unanswered login, all callers share a single new attempt, which keeps
//! running when they time out.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use sqlx::postgres::PgConnectOptions;
use sqlx::{ConnectOptions, PgConnection};
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;

use crate::slow::{SLOW_THRESHOLD, on_slow};
use crate::{Error, tunnel};

/// The shared login is replaced after 15 seconds, or after the stall's age when that login began,
/// whichever is longer. A proxy or the network may have dropped it.
const SHORTEST_WAIT: Duration = Duration::from_secs(15);

/// One host's addresses whose last login went unanswered. `None` stands for a Unix socket.
#[derive(Default)]
pub(crate) struct StalledLogins(Mutex<HashMap<Option<IpAddr>, Arc<Stall>>>);

struct Stall {
    since: Instant,
    login: tokio::sync::Mutex<Option<SharedLogin>>,
}

struct SharedLogin {
    task: AbortOnDropHandle<Result<PgConnection, Error>>,
    replace_at: Instant,
}

impl StalledLogins {
    pub(crate) async fn log_in(
        &self,
        address: Option<IpAddr>,
        port: u16,
        options: impl Future<Output = Result<PgConnectOptions, Error>>,
    ) -> Result<PgConnection, Error> {
        let Some(stall) = self.0.lock().get(&address).cloned() else {
            let guard = on_slow(|| _ = self.0.lock().entry(address).or_insert_with(Stall::new));
            let answer = async { connect(options.await?).await }.await;
            drop(guard);
            self.0.lock().remove(&address);
            return answer;
        };
        let mut shared = stall.login.lock().await;
        if let Some(address) = address
            && let Err(error) = probe((address, port).into()).await
        {
            // The server is unreachable, so the earlier login will never be answered.
            *shared = None;
            return Err(Error::new(error));
        }
        let login = match shared
            .take()
            .filter(|login| Instant::now() < login.replace_at)
        {
            Some(login) => login,
            None => SharedLogin {
                task: AbortOnDropHandle::new(tokio::spawn(connect(options.await?))),
                replace_at: Instant::now() + stall.since.elapsed().max(SHORTEST_WAIT),
            },
        };
        let answer = (&mut shared.insert(login).task).await;
        *shared = None;
        self.0.lock().remove(&address);
        answer.map_err(Error::new)?
    }

    pub(crate) fn forget_all_but(&self, addresses: &[Option<IpAddr>]) {
        self.0
            .lock()
            .retain(|address, _| addresses.contains(address));
    }
}

impl Stall {
    fn new() -> Arc<Self> {
        Arc::new(Self {
            since: Instant::now(),
            login: Default::default(),
        })
    }
}

/// Checks that the server is reachable. Even a stalled Postgres answers a TLS request, and keeps no
/// backend for it.
async fn probe(address: SocketAddr) -> io::Result<()> {
    timeout(SLOW_THRESHOLD, tunnel::ask_for_tls(address))
        .await?
        .map(drop)
}

async fn connect(options: PgConnectOptions) -> Result<PgConnection, Error> {
    options.connect().await.map_err(|error| match error {
        sqlx::Error::Database(error) => Error::new(error.message()),
        sqlx::Error::Io(error) => Error::new(error),
        other => Error::new(other),
    })
}
