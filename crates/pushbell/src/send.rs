//! `pushbell send`.

use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use pushbell_client::{Message, Sender, Subscription, Topic, Urgency, VapidKey};
use serde_json::json;

use crate::{files, settings, terminal};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A subscription's JSON, from a browser or from `pushbell listen`; - reads standard input
    subscription: PathBuf,

    /// The text to send; without it or --file, the message is empty
    message: Option<String>,

    /// Send a file's bytes; - reads standard input
    #[arg(long, value_name = "FILE", conflicts_with = "message")]
    file: Option<PathBuf>,

    /// How long the message may wait for an absent device
    #[arg(long, default_value = "1d", value_parser = settings::duration)]
    ttl: Duration,

    /// Replace the waiting message that has this topic
    #[arg(long)]
    topic: Option<Topic>,

    /// very-low, low, normal or high
    #[arg(long)]
    urgency: Option<Urgency>,

    /// The private key to sign with: PEM, base64url or web-push's JSON [default: a throwaway key]
    #[arg(long, value_name = "FILE")]
    vapid_key: Option<PathBuf>,

    /// A mailto: or https: contact for the push service's operator
    #[arg(long, value_name = "URL")]
    subject: Option<String>,

    /// Trust this certificate authority instead of the system's
    #[arg(long, value_name = "FILE")]
    ca: Option<PathBuf>,

    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

pub(crate) async fn run(args: Args) -> Result<()> {
    let twice =
        args.subscription.as_os_str() == "-" && args.file.as_ref() == Some(&args.subscription);
    ensure!(
        !twice,
        "standard input can hold the subscription or the message, not both"
    );
    let subscription: Subscription = files::load_json("subscription", &args.subscription)?;
    let text = match (args.message, &args.file) {
        (None, Some(path)) => {
            files::read(path).with_context(|| format!("cannot read {}", path.display()))?
        }
        (text, _) => text.unwrap_or_default().into(),
    };
    let mut message = Message::new(text);
    (message.ttl, message.topic, message.urgency) = (args.ttl, args.topic, args.urgency);

    let key = args
        .vapid_key
        .map(|path| files::load("VAPID key", &path, str::parse))
        .transpose()?;
    let mut sender = Sender::new(
        key.unwrap_or_else(VapidKey::generate),
        &files::trust(args.ca.as_deref())?,
    )?;
    if let Some(subject) = args.subject {
        sender = sender.with_subject(subject);
    }
    let sent = sender.send(&subscription, &message).await;
    let sent = sent
        .map_err(terminal::with_advice)
        .context("the message was not accepted")?;

    let ttl = sent.ttl.unwrap_or(args.ttl);
    let report = match (args.json, ttl.is_zero()) {
        (true, _) => {
            json!({ "status": sent.status, "location": sent.location, "ttl": ttl.as_secs() })
                .to_string()
        }
        (false, true) => "Accepted, for a device that is connected now.".to_owned(),
        (false, false) => format!(
            "Accepted; it will wait for up to {}.",
            humantime::format_duration(ttl)
        ),
    };
    Ok(writeln!(io::stdout(), "{report}")?)
}
