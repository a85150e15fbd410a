use std::sync::{Arc, Mutex};

use pushbell_testkit::Postgres;
use tokio::io::{self, AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use super::{Backend, Server};

/// The way from a server to its Postgres, on which the next COMMIT can go wrong.
pub(crate) struct Link {
    fault: Arc<Mutex<Option<Fault>>>,
    _database: Postgres,
}

pub(crate) enum Fault {
    /// Postgres commits, and the connection breaks before it can say so.
    LoseAnswer,
    /// Postgres hears neither the COMMIT nor that the connection is gone.
    LoseCommit,
}

impl Link {
    pub(crate) async fn start() -> Option<(Server, Self)> {
        let database = Postgres::create().await?;
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let mut url = database.url();
        let postgres = url.socket_addrs(|| Some(5432)).unwrap();
        url.set_host(Some("127.0.0.1")).unwrap();
        url.set_port(Some(listener.local_addr().unwrap().port()))
            .unwrap();
        url.set_query(Some("sslmode=disable"));
        let link = Self {
            fault: Arc::default(),
            _database: database,
        };
        let fault = link.fault.clone();
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                tokio::spawn(relay(
                    client,
                    TcpStream::connect(&*postgres).await.unwrap(),
                    fault.clone(),
                ));
            }
        });
        Some((
            Server::with(Backend::Sqlite, &["--database", url.as_str()]).await,
            link,
        ))
    }

    pub(crate) fn sabotage(&self, fault: Fault) {
        *self.fault.lock().unwrap() = Some(fault);
    }
}

async fn relay(
    mut client: TcpStream,
    mut postgres: TcpStream,
    fault: Arc<Mutex<Option<Fault>>>,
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
        let request = &request[..length];
        let fault = fault
            .lock()
            .unwrap()
            .take_if(|_| request.ends_with(b"COMMIT\0"));
        match fault {
            None if length == 0 => return Ok(()),
            None => postgres.write_all(request).await?,
            Some(Fault::LoseAnswer) => {
                postgres.write_all(request).await?;
                return postgres.readable().await;
            }
            Some(Fault::LoseCommit) => {
                drop(client);
                return io::copy(&mut postgres, &mut io::sink()).await.map(drop);
            }
        }
    }
}
