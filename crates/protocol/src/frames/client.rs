use serde_json::{Map, Value};

use crate::broadcast;
use crate::receipt::ReceiptState;
use crate::wakeup::Address;
use crate::webpush::Urgency;

/// A frame from a device. Unknown fields are ignored, and `null` counts as absent.
#[derive(Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ClientFrame {
    /// Opens the session.
    Hello(Hello),
    /// Asks for a channel's endpoint URL.
    #[non_exhaustive]
    Register {
        /// The `channelID`, not yet validated, so that a refusal can echo it.
        channel: String,
        /// The VAPID key to restrict the channel to.
        key: Option<String>,
        /// The app whose APNs provider may push to the channel too.
        app: Option<String>,
    },
    /// Ends a channel.
    #[non_exhaustive]
    Unregister {
        /// The `channelID`, not yet validated, so that a refusal can echo it.
        channel: String,
    },
    /// Acknowledges messages, whether or not the device could deliver them.
    Ack(Vec<Ack>),
    /// Reports that an application failed to handle a message. A device sends this in addition to
    /// the ack.
    Nack,
    /// Subscribes to changes of broadcasts.
    #[non_exhaustive]
    BroadcastSubscribe {
        /// The broadcasts' IDs, each with the version that the device knows.
        known: Vec<(String, String)>,
    },
    /// Asks for only the messages that are at least this urgent. `None` if the frame names no valid
    /// urgency.
    Urgency(Option<Urgency>),
    /// `{}`.
    Ping,
}

/// What a device remembers from earlier sessions.
#[derive(Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Hello {
    /// The `uaid`, if the device sent a string.
    pub uaid: Option<String>,
    /// The `channelIDs`, or `Err` if the field is not a list of strings.
    pub channels: Result<Option<Vec<String>>, FrameError>,
    /// The device's wake-up address, if it sent a complete and valid one.
    pub wakeup: Option<Address>,
    /// As in [`ClientFrame::BroadcastSubscribe`].
    pub broadcasts: Vec<(String, String)>,
}

/// One entry of an ack.
#[derive(Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Ack {
    /// The notification's `channelID`.
    pub channel: String,
    /// The notification's `version`, as text even if it was sent as a number.
    pub version: String,
    /// The outcome that the ack's `code` reports.
    pub outcome: ReceiptState,
}

/// Why a frame cannot be read. Each message fits a Close frame and quotes nothing from the peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each message documents its variant")]
pub enum FrameError {
    #[error("a frame must be one JSON object")]
    NotAnObject,
    #[error(
        "unknown messageType; use hello, register, unregister, ack, nack, broadcast_subscribe, urgency or ping"
    )]
    UnknownType,
    #[error("{0} must be {1}")]
    Field(&'static str, &'static str),
}

impl ClientFrame {
    /// Reads one text frame.
    pub fn parse(text: &str) -> Result<Self, FrameError> {
        let fields = serde_json::from_str(text).map_err(|_| FrameError::NotAnObject)?;
        let mut frame = FrameFields(fields);
        if frame.0.is_empty() {
            return Ok(Self::Ping);
        }
        let Some(kind) = frame.optional_text("messageType")? else {
            // AeroGear's Java client sends an ack as a single entry, with no `messageType`.
            let ack = frame
                .into_ack()
                .map_err(|_| FrameError::Field("messageType", "a string"))?;
            return Ok(Self::Ack(vec![ack]));
        };
        Ok(match kind.to_ascii_lowercase().as_str() {
            "hello" => Self::Hello(Hello {
                wakeup: frame.wakeup_address(),
                broadcasts: frame.broadcasts(),
                // A malformed UAID is no error: the device is given a new one.
                uaid: frame.optional_text("uaid").unwrap_or(None),
                channels: frame.list("channelIDs", "a list of strings", |id| match id {
                    Value::String(id) => Some(Ok(id)),
                    _ => None,
                }),
            }),
            "register" => Self::Register {
                channel: frame.channel()?,
                key: frame.optional_text("key")?.filter(|key| !key.is_empty()),
                app: frame.optional_text("app")?.filter(|app| !app.is_empty()),
            },
            "unregister" => Self::Unregister {
                channel: frame.channel()?,
            },
            "ack" => {
                let acks = frame.list("updates", "a list of objects", |entry| match entry {
                    Value::Object(fields) => Some(FrameFields(fields).into_ack()),
                    _ => None,
                });
                Self::Ack(acks?.ok_or(FrameError::Field("updates", "a list of objects"))?)
            }
            "nack" => Self::Nack,
            "broadcast_subscribe" => Self::BroadcastSubscribe {
                known: frame.broadcasts(),
            },
            "urgency" => {
                Self::Urgency(frame.take("min").and_then(|min| min.as_str()?.parse().ok()))
            }
            "ping" => Self::Ping,
            _ => return Err(FrameError::UnknownType),
        })
    }

    /// The `version` in the text of a [`ClientFrame::Nack`].
    pub fn nacked_version(text: &str) -> Option<String> {
        FrameFields(serde_json::from_str(text).ok()?)
            .optional_text("version")
            .ok()?
    }
}

/// A frame's JSON fields. Read by hand rather than derived, so that an error names the field and
/// quotes no value.
struct FrameFields(Map<String, Value>);

impl FrameFields {
    fn take(&mut self, name: &str) -> Option<Value> {
        self.0.remove(name).filter(|value| !value.is_null())
    }

    fn optional_text(&mut self, name: &'static str) -> Result<Option<String>, FrameError> {
        match self.take(name) {
            None => Ok(None),
            Some(Value::String(text)) => Ok(Some(text)),
            Some(_) => Err(FrameError::Field(name, "a string")),
        }
    }

    /// `entry` returns `None` for a value of the wrong type.
    fn list<T>(
        &mut self,
        name: &'static str,
        expected: &'static str,
        entry: impl Fn(Value) -> Option<Result<T, FrameError>>,
    ) -> Result<Option<Vec<T>>, FrameError> {
        let wrong = FrameError::Field(name, expected);
        let entries = self.take(name).map(|list| match list {
            Value::Array(list) => list
                .into_iter()
                .map(|v| entry(v).unwrap_or(Err(wrong)))
                .collect(),
            _ => Err(wrong),
        });
        entries.transpose()
    }

    fn channel(&mut self) -> Result<String, FrameError> {
        match self.take("channelID").or_else(|| self.take("channelId")) {
            Some(Value::String(channel)) => Ok(channel),
            _ => Err(FrameError::Field("channelID", "a string")),
        }
    }

    /// Tolerates malformed `broadcasts`, because refusing the frame would also cut the device off
    /// from its messages.
    fn broadcasts(&mut self) -> Vec<(String, String)> {
        let Some(Value::Object(known)) = self.take("broadcasts") else {
            return Vec::new();
        };
        let valid_version = |version: &Value| {
            version
                .as_str()
                .filter(|text| broadcast::is_valid_text(text))
                .unwrap_or_default()
                .to_owned()
        };
        let valid = known
            .into_iter()
            .filter(|(id, _)| broadcast::is_valid_text(id));
        valid
            .map(|(id, version)| (id, valid_version(&version)))
            .collect()
    }

    fn wakeup_address(&mut self) -> Option<Address> {
        // The protocol's document says `interface`; Firefox OS sends `wakeup_hostport`.
        let host = self
            .take("interface")
            .or_else(|| self.take("wakeup_hostport"))?;
        let (network, protocol) = (
            self.take("mobilenetwork")?,
            self.take("protocol").unwrap_or_default(),
        );
        let fields = [
            ("ip", &host["ip"]),
            ("port", &host["port"]),
            ("mcc", &network["mcc"]),
            ("mnc", &network["mnc"]),
            ("protocol", &protocol),
        ];
        let given = fields.into_iter().filter(|(_, value)| !value.is_null());
        let as_text = |value: &Value| {
            value
                .as_str()
                .map_or_else(|| value.to_string(), str::to_owned)
        };
        Address::from_form(
            &given
                .map(|(name, value)| (name.to_owned(), as_text(value)))
                .collect(),
        )
        .ok()
    }

    fn into_ack(mut self) -> Result<Ack, FrameError> {
        let outcome = match self.take("code").as_ref().and_then(Value::as_u64) {
            Some(101) => ReceiptState::Undecryptable,
            Some(102) => ReceiptState::Failed,
            _ => ReceiptState::Delivered,
        };
        // `_internal_id` identifies a desktop notification even without a channel.
        if let Some(Value::String(version)) = self.take("_internal_id") {
            return Ok(Ack {
                channel: self.channel().unwrap_or_default(),
                version,
                outcome,
            });
        }
        let channel = self.channel()?;
        let version = match self.take("version") {
            Some(Value::String(version)) => version,
            Some(Value::Number(version)) => version.to_string(),
            _ => return Err(FrameError::Field("version", "a string or a number")),
        };
        Ok(Ack {
            channel,
            version,
            outcome,
        })
    }
}
