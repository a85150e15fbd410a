//! `pushbell listen`.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use pushbell_client::{Error, Keys, Notification, Trust, UserAgent, VapidKey};
use pushbell_protocol::base64url;
use pushbell_protocol::frames::CLOSE_SUPERSEDED;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::files;
use crate::terminal::{self, note};

const DEFAULT_SERVER: &str = "ws://127.0.0.1:8080/";
const FIRST_BACKOFF: Duration = Duration::from_millis(500);
const LONGEST_BACKOFF: Duration = Duration::from_secs(60);
/// Delivery is at least once; this many recent messages are recognised when they come again.
const REMEMBERED: usize = 100;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The push service [default: the one in the saved state, or else ws://127.0.0.1:8080/]
    #[arg(long, value_name = "URL")]
    server: Option<String>,

    /// Where to write the subscription, for senders
    #[arg(long, value_name = "FILE", default_value = "subscription.json")]
    subscription: PathBuf,

    /// Where to keep the UAID and private keys [default: beside the subscription, as NAME.state.json]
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
}

/// What makes the next run the same device.
#[derive(Serialize, Deserialize)]
struct State {
    server: String,
    uaid: String,
    channel: String,
    endpoint: String,
    vapid_public_key: Option<String>,
    keys: Keys,
}

struct Listener {
    args: Args,
    server: String,
    sender_key: Option<String>,
    state_file: PathBuf,
    state: Option<State>,
    announced: bool,
    recent: VecDeque<(String, String)>,
    printed: u64,
}

pub(crate) async fn run(args: Args) -> Result<()> {
    let trust = files::trust(args.ca.as_deref())?;
    let mut listener = Listener::new(args)?;
    let mut backoff = FIRST_BACKOFF;
    loop {
        let started = Instant::now();
        let Err(error) = listener.listen(&trust).await else {
            return Ok(());
        };
        let error = match error.downcast::<Error>()? {
            Error::Closed {
                code: CLOSE_SUPERSEDED,
                ..
            } => {
                bail!(
                    "another listener has taken over {}",
                    listener.state_file.display()
                )
            }
            passing @ (Error::Network(_)
            | Error::Closed { .. }
            | Error::Refused { status: 500.., .. }) => passing,
            lasting => {
                return Err(terminal::with_advice(lasting))
                    .context(format!("cannot listen to {}", listener.server));
            }
        };
        if started.elapsed() > LONGEST_BACKOFF {
            backoff = FIRST_BACKOFF;
        }
        // Jitter, so that devices which lost a server together do not all return together.
        let wait = backoff.mul_f64(0.5 + fastrand::f64() / 2.0);
        note(format_args!(
            "{}: {error}; reconnecting in {:.1} s",
            listener.server,
            wait.as_secs_f64()
        ));
        tokio::time::sleep(wait).await;
        backoff = LONGEST_BACKOFF.min(backoff * 2);
    }
}

impl Listener {
    fn new(args: Args) -> Result<Self> {
        let state_file = args
            .state
            .clone()
            .unwrap_or_else(|| args.subscription.with_extension("state.json"));
        ensure!(
            state_file != args.subscription,
            "--state and --subscription must be different files"
        );
        // Not left to clap, which sees no conflict when one of them comes from the settings file.
        let both = args.vapid_key.is_some() && args.vapid_public_key.is_some();
        ensure!(
            !both,
            "both vapid-key and vapid-public-key are set; keep one"
        );
        let load = || files::load_json::<State>("saved state", &state_file);
        let state = state_file.exists().then(load).transpose()?;
        let private_key = args
            .vapid_key
            .as_ref()
            .map(|path| files::load("VAPID key", path, str::parse::<VapidKey>));
        let mut sender_key = private_key
            .transpose()?
            .map(|key| key.public_key())
            .or(args.vapid_public_key.clone());
        let mut server = args.server.as_deref().map(websocket_url);

        // Going on would replace the saved keys, and with them a subscription that may be in use.
        if let Some(state) = &state {
            let start_over = format!(
                "choose another --subscription, or delete {}",
                state_file.display()
            );
            let same_server = *server.get_or_insert_with(|| state.server.clone()) == state.server;
            ensure!(
                same_server,
                "the saved subscription is at {}; {start_over}",
                state.server
            );
            let point = |key: &Option<String>| key.as_deref().map(base64url::decode);
            let same_key =
                sender_key.is_none() || point(&sender_key) == point(&state.vapid_public_key);
            ensure!(
                same_key,
                "the saved subscription is not restricted to that key; {start_over}"
            );
            sender_key.clone_from(&state.vapid_public_key);
        }
        let server = server.unwrap_or_else(|| DEFAULT_SERVER.to_owned());
        Ok(Self {
            args,
            server,
            sender_key,
            state_file,
            state,
            announced: false,
            recent: VecDeque::new(),
            printed: 0,
        })
    }

    /// One connection. It returns `Ok` once `--count` is reached.
    async fn listen(&mut self, trust: &Trust) -> Result<()> {
        let uaid = self.state.as_ref().map(|state| state.uaid.as_str());
        let mut agent = UserAgent::connect(&self.server, uaid, trust).await?;
        if uaid != Some(agent.uaid()) {
            self.subscribe(&mut agent).await?;
        }
        self.announce()?;
        while self.args.count.is_none_or(|count| self.printed < count) {
            let notification = agent.next().await?;
            let keys = self.state.as_ref().map(|state| &state.keys);
            match keys.map_or(Err(Error::Undecryptable), |keys| {
                keys.decrypt(&notification)
            }) {
                Ok(text) => {
                    self.print(&notification, &text)
                        .context("cannot print a message")?;
                    agent.ack(&notification).await?;
                }
                Err(error) => {
                    note(format_args!("Skipped: {error}."));
                    agent.ack_undecryptable(&notification).await?;
                }
            }
        }
        Ok(agent.close().await?)
    }

    async fn subscribe(&mut self, agent: &mut UserAgent) -> Result<()> {
        let channel = agent.subscribe(self.sender_key.as_deref()).await?;
        let state = State {
            server: self.server.clone(),
            uaid: agent.uaid().to_owned(),
            channel: channel.id,
            endpoint: channel.endpoint,
            vapid_public_key: self.sender_key.clone(),
            keys: Keys::generate(),
        };
        files::write_private(&self.state_file, &pretty(&state)?)?;
        if self.state.replace(state).is_some() {
            note("The server had forgotten this device, so senders need the new subscription.");
        }
        self.announced = false;
        Ok(())
    }

    fn announce(&mut self) -> Result<()> {
        let Some(state) = self.state.as_ref().filter(|_| !self.announced) else {
            note("Reconnected.");
            return Ok(());
        };
        let path = &self.args.subscription;
        files::write_private(
            path,
            &pretty(&state.keys.subscription(state.endpoint.clone()))?,
        )?;
        let mut command = format!(
            "{} send {} hello",
            terminal::own_command(),
            terminal::quoted(path)
        );
        for (flag, file) in [
            ("--ca", &self.args.ca),
            ("--vapid-key", &self.args.vapid_key),
        ] {
            command.extend(
                file.as_deref()
                    .map(|file| format!(" {flag} {}", terminal::quoted(file))),
            );
        }
        note(format_args!(
            "Listening to {}. In another terminal, try:\n\n  {command}\n",
            self.server
        ));
        self.announced = true;
        Ok(())
    }

    fn print(&mut self, notification: &Notification, text: &[u8]) -> io::Result<()> {
        let id = (notification.channel.clone(), notification.version.clone());
        if self.recent.contains(&id) {
            return Ok(());
        }
        let line = match (self.args.json, str::from_utf8(text).ok()) {
            (true, utf8) => {
                json!({ "version": id.1, "text": utf8, "base64url": base64url::encode(text) })
                    .to_string()
            }
            (false, Some("")) => "(empty message)".to_owned(),
            (false, Some(text)) => terminal::printable(text),
            (false, None) => format!("(binary message) {}", base64url::encode(text)),
        };
        writeln!(io::stdout(), "{line}")?;
        self.recent.truncate(REMEMBERED - 1);
        self.recent.push_front(id);
        self.printed += 1;
        Ok(())
    }
}

/// People paste the server's `https://` address, with or without its slash.
fn websocket_url(url: &str) -> String {
    let url = url
        .strip_prefix("http")
        .map_or_else(|| url.to_owned(), |rest| format!("ws{rest}"));
    if url.matches('/').count() == 2 {
        url + "/"
    } else {
        url
    }
}

fn pretty(value: &impl Serialize) -> Result<String> {
    Ok(serde_json::to_string_pretty(value)? + "\n")
}
