//! `pushbell send`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use pushbell_client::{
    DryRun, Error, Message, Receipt, ReceiptState, Sender, Subscription, Topic, Urgency, VapidKey,
};
use serde_json::json;
use tokio::time::{Instant, sleep_until};

use crate::terminal::{in_words, note, print, print_json};
use crate::{files, settings, terminal};

const RETRY: Duration = Duration::from_secs(1);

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

    /// How long to retry after a network error, a 408, a 429 or a 5xx; Pushbell stores the message only once
    #[arg(long, value_name = "TIME", default_value = "20s", value_parser = settings::duration)]
    retry_for: Duration,

    /// Wait for the message's receipt, and fail unless it says delivered
    #[arg(long)]
    wait: bool,

    /// How long --wait waits
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = settings::duration)]
    timeout: Duration,

    /// Deliver nothing, and list all that the server would refuse it for, with warnings about other push services
    #[arg(long)]
    dry_run: bool,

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
    files::wait_for(&args.subscription).await;
    let subscription: Subscription = files::load_json("subscription", &args.subscription)?;
    let text = match (args.message, &args.file) {
        (None, Some(path)) => {
            files::read(path).with_context(|| format!("cannot read {}", files::shown(path)))?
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
        &files::trust(args.ca.as_deref()).await?,
    )?;
    if let Some(subject) = args.subject {
        sender = sender.with_subject(subject);
    }
    if args.dry_run {
        return dry_run(&sender, &subscription, &message, args.json).await;
    }
    message.wants_receipt = args.wait;
    let on_retry = |error: &Error, pause: Duration| {
        note(format_args!(
            "{error}; retrying in {:.1} s",
            pause.as_secs_f64()
        ))
    };
    let sent = sender
        .send_with_retries(&subscription, &message, args.retry_for, on_retry)
        .await;
    let sent = sent
        .map_err(terminal::with_advice)
        .context("the message was not accepted")?;

    let ttl = sent.ttl.unwrap_or(args.ttl);
    let mut report =
        json!({ "status": sent.status, "location": sent.location, "ttl": ttl.as_secs() });
    if !args.json {
        match ttl.is_zero() {
            true => print("Accepted, for a device that is connected now.")?,
            false => print(format_args!(
                "Accepted; it will wait for up to {}.",
                in_words(ttl)
            ))?,
        }
    }
    if !args.wait {
        return if args.json {
            print_json(report)
        } else {
            Ok(())
        };
    }
    let url = sent
        .receipt
        .context("the message was accepted, but this push service gives no receipts")?;
    let receipt = wait_for_receipt(&sender, &url, args.timeout).await;
    let receipt = receipt.with_context(|| {
        format!("the message was accepted, but its receipt at {url} cannot be read")
    })?;
    if args.json {
        report["receipt_url"] = json!(url);
        report["receipt"] = receipt.json.parse()?;
        print_json(report)?;
    }
    match receipt.state {
        ReceiptState::Delivered if args.json => Ok(()),
        ReceiptState::Delivered => print("Delivered."),
        state if state.is_outcome() => bail!("{}: {}", state.name(), meaning(state)),
        state => bail!(
            "still {}: {}; its receipt is at {url}",
            state.name(),
            meaning(state)
        ),
    }
}

async fn dry_run(
    sender: &Sender,
    to: &Subscription,
    message: &Message,
    as_json: bool,
) -> Result<()> {
    let DryRun {
        faults, warnings, ..
    } = sender
        .check(to, message)
        .await
        .map_err(terminal::with_advice)?;
    for warning in &warnings {
        note(format_args!("warning: {}", warning.message));
    }
    if as_json {
        print_json(json!({ "faults": faults, "warnings": warnings }))?;
    } else if faults.is_empty() {
        print("It would be accepted. Nothing was delivered.")?;
    }
    ensure!(
        faults.is_empty(),
        "it would be refused:\n  {}",
        faults.join("\n  ")
    );
    Ok(())
}

/// Retries through a restart of the server, which keeps the receipt.
async fn wait_for_receipt(sender: &Sender, url: &str, timeout: Duration) -> Result<Receipt, Error> {
    let deadline = Instant::now() + timeout;
    loop {
        let asked = Instant::now();
        let answer = sender.receipt(url, deadline - asked).await;
        let is_final = match &answer {
            Ok(receipt) => receipt.state.is_outcome(),
            Err(error) => !error.is_temporary(),
        };
        if is_final || Instant::now() >= deadline {
            return answer;
        }
        sleep_until(deadline.min(asked + RETRY)).await;
    }
}

fn meaning(state: ReceiptState) -> &'static str {
    match state {
        ReceiptState::Stored => "the device has not connected since",
        ReceiptState::Sent => "the device has been sent it, and has not acked it",
        ReceiptState::Undecryptable => "the device's keys are not those in the subscription",
        ReceiptState::Failed => "the device got it, and its application did not handle it",
        ReceiptState::Expired => "its TTL ran out before the device acked it",
        ReceiptState::Replaced => "a later message took its place",
        ReceiptState::Withdrawn => "it was deleted through its URL",
        ReceiptState::Gone => "the subscription ended first",
        _ => "it was not delivered",
    }
}
