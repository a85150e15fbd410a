//! What each kind of device can receive. A new protocol adds its line to [`abilities`].

use pushbell_protocol::{Dialect, JsonPayload, bridge, ppns};

use super::Push;
use crate::options::Limits;

pub(crate) struct Abilities {
    pub(crate) transport: Transport,
    /// Web Push messages. If false, an empty message is delivered as a new version.
    pub(crate) takes_web_push: bool,
    /// Text for a desktop notification.
    pub(crate) takes_text: bool,
    /// JSON from an app.
    pub(crate) takes_json: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Transport {
    /// The device holds a connection. Its versions are numbers.
    Socket,
    /// The device polls and never acks. Its versions are any text.
    Polling,
    /// Another service forwards its messages. It takes no versions: they never expire, so a failing
    /// bridge would retry them for ever.
    Bridge,
}

pub(crate) fn abilities(dialect: Dialect) -> Abilities {
    let (transport, takes_web_push, takes_text, takes_json) = match dialect {
        Dialect::WebPush => (Transport::Socket, true, false, true),
        Dialect::SimplePush => (Transport::Socket, false, true, false),
        Dialect::Ppns => (Transport::Socket, false, false, true),
        Dialect::Fcm | Dialect::Apns => (Transport::Bridge, true, false, false),
        Dialect::Rest => (Transport::Polling, false, false, false),
        _ => (Transport::Socket, false, false, false),
    };
    Abilities {
        transport,
        takes_web_push,
        takes_text,
        takes_json,
    }
}

pub(crate) fn transport(dialect: Dialect) -> Transport {
    abilities(dialect).transport
}

/// Whether the push is small enough for a device of this dialect.
pub(crate) fn fits(dialect: Dialect, push: &Push, limits: &Limits) -> bool {
    let payload = push.payload.as_ref();
    match dialect {
        Dialect::Ppns => payload
            .and_then(JsonPayload::of)
            .is_none_or(|data| ppns::line_length(&data) <= limits.ppns_line),
        _ => !dialect.is_bridged() || bridge::fits(dialect, &push.to.channel, payload),
    }
}
