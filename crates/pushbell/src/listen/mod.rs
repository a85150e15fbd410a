//! `pushbell listen`.

mod ppns;
mod websocket;

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use pushbell_client::{Error, Trust};
use pushbell_protocol::access::without_token;
use pushbell_protocol::frames::{CLOSE_NO_ACCESS, CLOSE_TOKEN_FULL};
use serde::Serialize;

use self::ppns::PpnsDevice;
use self::websocket::Browser;
use crate::files;
use crate::terminal::{self, note};

const FIRST_BACKOFF: Duration = Duration::from_millis(500);
const MAX_BACKOFF: Duration = Duration::from_secs(60);

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The push service, or the server URL that came with an access token [default: the one in the saved state, or else ws://127.0.0.1:8080/]
    #[arg(long, value_name = "URL")]
    server: Option<String>,

    /// Where to write the subscription, for senders
    #[arg(long, value_name = "FILE", default_value = "subscription.json")]
    subscription: PathBuf,

    /// Where to keep the UAID and private keys [default: beside the subscription, as NAME.state.json; with --ppns, installation.state.json]
    #[arg(long, value_name = "FILE")]
    state: Option<PathBuf>,

    /// Accept messages only from the holder of this private key
    #[arg(long, value_name = "FILE")]
    vapid_key: Option<PathBuf>,

    /// The same, given the public key in base64url
    #[arg(long, value_name = "KEY")]
    vapid_public_key: Option<String>,

    /// Trust this certificate authority instead of the system's
    #[arg(long, value_name = "FILE")]
    ca: Option<PathBuf>,

    /// Exit after this many messages; 0 only subscribes
    #[arg(long, value_name = "N")]
    count: Option<u64>,

    /// Print each message as a line of JSON
    #[arg(long)]
    json: bool,

    /// Receive this app's pushes too, and print the device token for its APNs provider
    #[arg(long, help_heading = "Apps", value_name = "APP_ID")]
    app: Option<String>,

    /// Be a Parse device of --app instead of a browser, and connect to this PPNS listener
    #[arg(long, help_heading = "Apps", value_name = "HOST:PORT")]
    ppns: Option<String>,

    /// With --ppns, register at --server under this key (by default at http://127.0.0.1:8080), and print the device token
    #[arg(
        long,
        help_heading = "Apps",
        value_name = "KEY",
        allow_hyphen_values = true
    )]
    client_key: Option<String>,

    /// With --client-key, subscribe to these Parse channels
    #[arg(
        long,
        help_heading = "Apps",
        value_name = "NAME,...",
        value_delimiter = ','
    )]
    channel: Vec<String>,
}

trait Device {
    fn server(&self) -> &str;

    /// One connection. It returns `Ok` once `--count` is reached.
    async fn listen(&mut self, trust: &Trust) -> Result<()>;
}

pub(crate) async fn run(args: Args) -> Result<()> {
    let trust = files::trust(args.ca.as_deref())?;
    ensure!(
        args.ppns.is_some() || args.channel.is_empty(),
        "--channel needs --ppns"
    );
    match args.ppns.clone() {
        Some(address) => keep_listening(PpnsDevice::new(args, address)?, &trust).await,
        None => keep_listening(Browser::new(args)?, &trust).await,
    }
}

async fn keep_listening(mut device: impl Device, trust: &Trust) -> Result<()> {
    let mut backoff = FIRST_BACKOFF;
    loop {
        let started = Instant::now();
        let Err(error) = device.listen(trust).await else {
            return Ok(());
        };
        let server = without_token(device.server());
        match error.downcast_ref() {
            Some(Error::Network(_) | Error::Refused { status: 500.., .. }) => {}
            Some(Error::Closed { code, .. })
                if ![CLOSE_NO_ACCESS, CLOSE_TOKEN_FULL].contains(code) => {}
            Some(_) => {
                return Err(terminal::with_advice(error))
                    .context(format!("cannot listen to {server}"));
            }
            None => return Err(error),
        }
        if started.elapsed() > MAX_BACKOFF {
            backoff = FIRST_BACKOFF;
        }
        // Jitter, so that devices which lost a server together do not all return together.
        let wait = backoff.mul_f64(0.5 + fastrand::f64() / 2.0);
        note(format_args!(
            "{server}: {error:#}; reconnecting in {:.1} s",
            wait.as_secs_f64()
        ));
        tokio::time::sleep(wait).await;
        backoff = MAX_BACKOFF.min(backoff * 2);
    }
}

fn save_json(path: &Path, value: &impl Serialize) -> Result<()> {
    files::write_private(path, &(serde_json::to_string_pretty(value)? + "\n"))
}
