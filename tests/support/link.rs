use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::io::{self, AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::time::timeout;
use url::Url;

const COMMIT: &[u8] = b"COMMIT";
/// A synonym of ROLLBACK, padded so that the message keeps its length.
const ABORT: &[u8] = b"ABORT ";
/// Where the text begins in a Query message: after its type and its length.
const QUERY_TEXT: usize = 5;

/// The way from one server to its Postgres, on which things can go wrong.
pub(crate) struct Link {
    pub(crate) url: Url,
    fault: Arc<Mutex<Option<Fault>>>,
    state: watch::Sender<State>,
    dead: watch::Sender<()>,
}

/// What becomes of the next COMMIT.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Fault {
    /// Postgres commits, and the connection breaks before it can say so.
    LoseAnswer,
    /// Postgres hears neither the COMMIT nor that the connection is gone.
    LoseCommit,
    /// It is rolled back and reported as done, so the server answers for what it has not committed.
    /// This befalls every COMMIT until [`Link::set`] is called.
    FakeCommits,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum State {
    Up,
    /// Connections are closed.
    Cut,
    /// Connections go silent, and stay so even after the link is up again.
    Blackhole,
}

impl Link {
    pub(crate) async fn to(mut url: Url) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let postgres = url.socket_addrs(|| Some(5432)).unwrap();
        url.set_host(Some("127.0.0.1")).unwrap();
        url.set_port(Some(listener.local_addr().unwrap().port()))
            .unwrap();
        url.set_query(Some("sslmode=disable"));
        let link = Self {
            url,
            fault: Arc::default(),
            state: watch::Sender::new(State::Up),
            dead: watch::Sender::new(()),
        };
        let (fault, state, dead) = (
            link.fault.clone(),
            link.state.subscribe(),
            link.dead.clone(),
        );
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                tokio::spawn(serve(
                    client,
                    postgres.clone(),
                    fault.clone(),
                    state.clone(),
                    dead.clone(),
                ));
            }
        });
        link
    }

    pub(crate) fn sabotage(&self, fault: Fault) {
        *self.fault.lock().unwrap() = Some(fault);
    }

    /// Pushes until the fault hits the push's commit, since the health probe commits too.
    pub(crate) async fn sabotage_push(
        &self,
        fault: Fault,
        to: &super::Endpoint,
        text: &str,
        device: &mut super::Device,
    ) {
        super::eventually("the push's commit is hit", async || {
            self.sabotage(fault);
            let is_hit = to.push(text).send().await.status == 503;
            if !is_hit {
                device.take().await;
            }
            is_hit
        })
        .await;
    }

    /// Those that a blackhole has silenced and the server has not closed.
    pub(crate) fn dead_connections(&self) -> usize {
        self.dead.receiver_count()
    }

    pub(crate) fn set(&self, state: State) {
        *self.fault.lock().unwrap() = None;
        self.state.send_replace(state);
    }
}

async fn serve(
    mut client: TcpStream,
    postgres: Vec<SocketAddr>,
    fault: Arc<Mutex<Option<Fault>>>,
    mut state: watch::Receiver<State>,
    dead: watch::Sender<()>,
) -> io::Result<()> {
    let mut postgres = TcpStream::connect(&*postgres).await?;
    client.set_nodelay(true)?;
    postgres.set_nodelay(true)?;
    let trouble = tokio::select! {
        biased;
        trouble = state.wait_for(|state| *state != State::Up) => trouble.map_or(State::Cut, |state| *state),
        result = relay(&mut client, &mut postgres, &fault) => return result,
    };
    if trouble == State::Blackhole {
        // Postgres's own keepalive would end its side in time.
        tokio::spawn(timeout(Duration::from_secs(10), async move {
            io::copy(&mut postgres, &mut io::sink()).await
        }));
        let _counted = dead.subscribe();
        io::copy(&mut client, &mut io::sink()).await?;
    }
    Ok(())
}

async fn relay(
    client: &mut TcpStream,
    postgres: &mut TcpStream,
    fault: &Mutex<Option<Fault>>,
) -> io::Result<()> {
    let (mut request, mut answer) = (vec![0; 65_536], vec![0; 65_536]);
    loop {
        let length = tokio::select! {
            length = client.read(&mut request) => length?,
            length = postgres.read(&mut answer) => match length? {
                0 => return Ok(()),
                length => {
                    client.write_all(&answer[..length]).await?;
                    continue;
                }
            },
        };
        let request = &mut request[..length];
        let text = request.get(QUERY_TEXT..).unwrap_or_default();
        let fault = (request.starts_with(b"Q") && text.starts_with(COMMIT)).then(|| {
            let mut fault = fault.lock().unwrap();
            fault
                .take_if(|fault| *fault != Fault::FakeCommits)
                .or(*fault)
        });
        match fault.flatten() {
            None if length == 0 => return Ok(()),
            None => postgres.write_all(request).await?,
            Some(Fault::FakeCommits) => {
                request[QUERY_TEXT..][..ABORT.len()].copy_from_slice(ABORT);
                postgres.write_all(request).await?
            }
            Some(Fault::LoseAnswer) => {
                postgres.write_all(request).await?;
                return postgres.readable().await;
            }
            Some(Fault::LoseCommit) => {
                client.shutdown().await?;
                return io::copy(postgres, &mut io::sink()).await.map(drop);
            }
        }
    }
}
