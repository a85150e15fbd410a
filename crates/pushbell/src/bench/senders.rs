//! The app servers. They use hyper directly, since the generator's own work slows a server that
//! shares its cores, and they never retry, so that a repeat is always the server's.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use axum::body::Bytes;
use futures_util::{FutureExt, StreamExt, TryStreamExt, stream};
use http_body_util::{BodyExt, Full, Limited};
use hyper::client::conn::http1::{self, SendRequest};
use hyper::header::{AUTHORIZATION, CONTENT_ENCODING, HOST, HeaderValue};
use hyper::{Request, StatusCode, Uri};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use tokio::task::JoinSet;
use tokio::time::{sleep, sleep_until, timeout};
use tokio_util::either::Either;
use url::{Position, Url};

use super::Run;

const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);
const RECONNECT_PAUSE: Duration = Duration::from_millis(100);
const MAX_RESPONSE: usize = 64 * 1024;
const SUBJECT: &str = "mailto:bench@example.com";
/// How long one VAPID token is reused. It is valid for 12 hours.
const TOKEN_REUSE: Duration = Duration::from_secs(60 * 60);

type Connection = SendRequest<Full<Bytes>>;

/// Each device's endpoint, all at one origin.
struct Endpoints {
    first: Url,
    origin: String,
    host: HeaderValue,
    paths: Vec<Uri>,
}

/// Connected, and ready to start.
pub(super) struct Senders {
    run: Arc<Run>,
    endpoints: Endpoints,
    connections: Vec<Connection>,
}

struct Load {
    run: Arc<Run>,
    endpoints: Endpoints,
    token: HeaderValue,
    start: Instant,
    next: AtomicU32,
}

impl Senders {
    pub(super) async fn connect(
        run: &Arc<Run>,
        endpoints: impl Iterator<Item = &str>,
    ) -> Result<Self> {
        let endpoints = parse(endpoints)?;
        let connections = stream::iter(0..run.args.senders)
            .map(|_| async { timeout(REQUEST_TIMEOUT, connect(run, &endpoints.first)).await? })
            .buffer_unordered(64)
            .try_collect()
            .await
            .with_context(|| format!("cannot reach the endpoints at {}", endpoints.origin))?;
        Ok(Self {
            run: run.clone(),
            endpoints,
            connections,
        })
    }

    /// Returns when the count or the time is up, and every request has been answered.
    pub(super) async fn send(self) {
        let load = Arc::new(Load {
            token: sign(&self.run, &self.endpoints),
            run: self.run,
            endpoints: self.endpoints,
            start: Instant::now(),
            next: AtomicU32::new(0),
        });
        let senders = self
            .connections
            .into_iter()
            .map(|connection| load.clone().keep_sending(connection));
        JoinSet::from_iter(senders).join_all().await;
    }
}

impl Load {
    async fn keep_sending(self: Arc<Self>, mut connection: Connection) {
        let tracker = &self.run.tracker;
        let (mut token, mut signed_at) = (self.token.clone(), self.start);
        while let Some((number, start)) = self.next_message().await {
            if self.run.args.new_tokens || signed_at + TOKEN_REUSE < start {
                (token, signed_at) = (sign(&self.run, &self.endpoints), start);
            }
            let (path, body) = (tracker.recipient(number), tracker.send(number, start));
            let posting = self.post(&mut connection, path, &token, body);
            let answer = timeout(REQUEST_TIMEOUT, posting).await;
            match answer.context("no answer in time").flatten() {
                Ok(status) if status.is_success() => tracker.accept(number, start.elapsed()),
                Ok(status) => tracker.fail(status.to_string()),
                Err(error) => {
                    tracker.fail(error.root_cause().to_string());
                    sleep(RECONNECT_PAUSE).await;
                }
            }
        }
    }

    /// The next message's number, and the time from which its latency counts.
    async fn next_message(&self) -> Option<(usize, Instant)> {
        let args = &self.run.args;
        let (number, now) = (self.next.fetch_add(1, Ordering::Relaxed), Instant::now());
        let due = args.rate.map_or(now, |rate| {
            self.start + Duration::from_secs(number.into()) / rate
        });
        if number >= args.messages || due.max(now) >= self.start + args.duration {
            return None;
        }
        // A request that starts late was held up by the server, so the delay counts as latency. A timer's
        // overshoot does not.
        if due <= now {
            return Some((number as usize, due));
        }
        sleep_until(due.into()).await;
        Some((number as usize, Instant::now()))
    }

    async fn post(
        &self,
        connection: &mut Connection,
        device: usize,
        token: &HeaderValue,
        body: Vec<u8>,
    ) -> Result<StatusCode> {
        if connection.ready().await.is_err() {
            *connection = Box::pin(connect(&self.run, &self.endpoints.first)).await?;
        }
        let request = Request::post(&self.endpoints.paths[device])
            .header(HOST, &self.endpoints.host)
            .header(AUTHORIZATION, token)
            .header(CONTENT_ENCODING, HeaderValue::from_static("aes128gcm"))
            .header("ttl", self.run.args.ttl.as_secs())
            .body(body.into())?;
        let (head, body) = connection.send_request(request).await?.into_parts();
        // Read only so that the connection can be used again.
        let _ = Limited::new(body, MAX_RESPONSE).collect().await;
        Ok(head.status)
    }
}

fn parse<'a>(endpoints: impl Iterator<Item = &'a str>) -> Result<Endpoints> {
    let urls: Result<Vec<_>, _> = endpoints.map(Url::parse).collect();
    let urls = urls.context("the server issued an endpoint that is not a URL")?;
    let first = urls.first().context("there are no endpoints")?.clone();
    let origin = first.origin();
    ensure!(
        matches!(first.scheme(), "http" | "https") && urls.iter().all(|url| url.origin() == origin),
        "the server's endpoints must all be at one http or https origin"
    );
    let path = |url: &Url| url[Position::BeforePath..Position::AfterQuery].parse();
    Ok(Endpoints {
        origin: origin.ascii_serialization(),
        host: first[Position::BeforeHost..Position::AfterPort].parse()?,
        paths: urls.iter().map(path).collect::<Result<_, _>>()?,
        first,
    })
}

fn sign(run: &Run, endpoints: &Endpoints) -> HeaderValue {
    let token = run.key.authorization(&endpoints.origin, Some(SUBJECT));
    token.try_into().expect("a token is base64")
}

async fn connect(run: &Run, url: &Url) -> Result<Connection> {
    let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
    let tcp = TcpStream::connect((host, url.port_or_known_default().unwrap_or_default())).await?;
    tcp.set_nodelay(true)?;
    let stream = match url.scheme() {
        "https" => Either::Right(Box::new(run.trust.secure(host, tcp).await?)),
        _ => Either::Left(tcp),
    };
    let (connection, driver) = http1::handshake(TokioIo::new(stream)).await?;
    tokio::spawn(driver.map(drop).boxed());
    Ok(connection)
}
