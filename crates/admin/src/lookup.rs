//! Looks up the state of an endpoint, a message or a device. The answer never includes a UAID, since anyone
//! who saw it could read the device's messages.

use pushbell_protocol::{DeviceId, Links};
use pushbell_store::{ChannelReport, DeviceHandle};
use serde_json::{Value, json};

use crate::devices::describe_device;
use crate::{AdminState, Error, find_device};

const MAX_CHANNELS: u16 = 100;

pub(crate) async fn find(
    AdminState { store, links, .. }: &AdminState,
    target: &str,
) -> Result<Value, Error> {
    let token = Links::token(target.trim_end_matches("/receipt"));
    let (kind, id, channels, message) =
        if DeviceId::parse(target).is_some() || DeviceHandle::parse(target).is_some() {
            let id = find_device(store, target).await?;
            (
                "device",
                id,
                store.inspect_channels(id, MAX_CHANNELS).await?,
                None,
            )
        } else if let Some(endpoint) = links.open_endpoint(token) {
            let channel = store
                .inspect_endpoint(&endpoint)
                .await?
                .ok_or(Error::Gone)?;
            ("endpoint", endpoint.device, vec![channel], None)
        } else if let Some(message) = links.open_message(token) {
            (
                "message",
                message.device,
                Vec::new(),
                Some(store.message_state(message).await?),
            )
        } else {
            return Err(if target.contains("://") {
                Error::NeverIssued
            } else {
                Error::NotSearchable
            });
        };
    let device = store.inspect_device(id).await?;
    if device.is_none() && message.is_none() {
        return Err(Error::UnknownDevice);
    }
    Ok(json!({
        "kind": kind,
        "device": device.as_ref().map(|device| describe_device(store, device)),
        "channels": Vec::from_iter(channels.iter().map(|channel| describe_channel(channel, links))),
        "message_state": message.map(|state| state.map_or("unknown", |state| state.name())),
    }))
}

fn describe_channel(channel: &ChannelReport, links: &Links) -> Value {
    let subscription = &channel.subscription;
    json!({
        "id": subscription.channel.as_str(),
        "endpoint": links.endpoint_url(subscription),
        "key_hash": subscription.key.map(|key| hex::encode(key.0)),
        "blocked": channel.is_blocked,
        "waiting": channel.waiting,
    })
}
