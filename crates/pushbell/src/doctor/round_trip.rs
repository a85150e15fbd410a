//! One message, from a sender to a device of our own.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use pushbell_client::{Channel, Error, Keys, Message, Sender, Trust, UserAgent, VapidKey};
use pushbell_protocol::PublicUrl;
use pushbell_protocol::access::without_token;
use tokio::time::timeout;

use super::{Findings, Verdict};
use crate::net::is_local;

const TEXT: &str = "pushbell doctor";
const DELIVERY_TIMEOUT: Duration = Duration::from_secs(10);

pub(super) async fn check(
    url: &PublicUrl,
    socket_url: &str,
    trust: &Trust,
    findings: &mut Findings,
) -> Option<()> {
    let key = VapidKey::generate();
    let subscribed = async {
        let mut device = UserAgent::connect(socket_url, None, trust).await?;
        Ok((device.subscribe(Some(&key.public_key())).await?, device))
    };
    let (channel, mut device) = match subscribed.await {
        Ok(subscribed) => subscribed,
        Err(error) => return findings.fail("websocket", socket_fault(&error)),
    };
    findings.note(
        "websocket",
        Verdict::Ok,
        format_args!("subscribed at {}", without_token(socket_url)),
    );

    if let Some(issued) = public_url(url, &channel, findings) {
        match deliver(&mut device, &channel, Sender::new(key, trust)).await {
            Ok(took) => findings.note(
                "delivery",
                Verdict::Ok,
                format_args!(
                    "a message was stored, sent and decrypted in {} ms",
                    took.as_millis()
                ),
            ),
            Err(error) if issued == *url => {
                findings.note("delivery", Verdict::Failed, format_args!("{error:#}"))
            }
            Err(error) => findings.note(
                "public URL",
                Verdict::Failed,
                format_args!(
                    "a push to {issued} did not get through ({error:#}); set --public-url to {url}"
                ),
            ),
        }
    }
    let _ = device.unsubscribe(&channel.id).await;
    device.close().await.ok()
}

fn socket_fault(error: &Error) -> String {
    match error {
        Error::Refused {
            status: status @ (200 | 400 | 426),
            ..
        } => format!(
            "the upgrade got {status}, so a proxy drops it; have that speak HTTP/1.1 and pass on the Upgrade and Connection headers"
        ),
        Error::Refused { status: 503, .. } => {
            "the upgrade got 503; a proxy has to send / to a node that serves devices".to_owned()
        }
        other => other.to_string(),
    }
}

/// The start of the server's endpoint URLs, unless senders surely cannot reach that.
fn public_url(url: &PublicUrl, channel: &Channel, findings: &mut Findings) -> Option<PublicUrl> {
    let base = channel
        .endpoint
        .rsplit_once("/push/")
        .and_then(|(base, _)| base.parse::<PublicUrl>().ok());
    let Some(issued) = base else {
        return findings.fail("public URL", "its endpoint URLs are not Pushbell's");
    };
    let starts = format!("endpoints start with {issued}");
    if is_local(&issued) && !is_local(url) {
        return findings.fail(
            "public URL",
            format_args!("{starts}, which other machines cannot reach; set --public-url to {url}"),
        );
    }
    match issued == *url {
        true => findings.note("public URL", Verdict::Ok, starts),
        false => findings.note(
            "public URL",
            Verdict::Warning,
            format_args!(
                "{starts}; unless senders are meant to go there, set --public-url to {url}"
            ),
        ),
    }
    Some(issued)
}

async fn deliver(
    device: &mut UserAgent,
    channel: &Channel,
    sender: Result<Sender, Error>,
) -> Result<Duration> {
    let (keys, mut message, start) = (Keys::generate(), Message::new(TEXT), Instant::now());
    message.ttl = Duration::from_secs(60);
    sender?
        .send(&keys.subscription(channel.endpoint.clone()), &message)
        .await?;
    let silent = "it was accepted and did not arrive; a proxy may be holding frames back, or nodes may not hear each other";
    let notification = timeout(DELIVERY_TIMEOUT, device.next())
        .await
        .ok()
        .context(silent)??;
    ensure!(
        keys.decrypt(&notification)? == TEXT.as_bytes(),
        "it arrived changed"
    );
    device.ack(&notification).await?;
    Ok(start.elapsed())
}
