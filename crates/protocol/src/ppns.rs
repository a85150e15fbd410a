//! Parse's push protocol: one JSON object per line.

use bytes::BytesMut;
use serde_json::{Map, Value};

use crate::parse::InstallationId;
use crate::{JsonPayload, Position, ShortId, time};

/// Answers a ping. The Unix SDK treats anything but these exact bytes as a push.
pub const PONG: &[u8] = b"{}\n";

/// A handshake has under 200 bytes, and Android adds the IDs of a few pushes.
const LONGEST_LINE: usize = 8 * 1024;
/// The upper bound for `last`: the year 9000, so that later times still have four-digit years.
const LATEST_TIME: i64 = 221_845_392_000_000;

/// A line from a device.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ClientLine {
    /// Opens the session.
    Handshake(Handshake),
    /// `{}`.
    Ping,
}

/// Who a device is, and what it has seen. Unknown keys are ignored.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Handshake {
    /// The app's ID, sent as `oauth_key`.
    pub app_id: String,
    /// Its `installation_id`.
    pub installation: InstallationId,
    /// The `deviceType` that the version field `v` implies.
    pub device_type: &'static str,
    /// The `time` of the latest push that the device has. An unreadable value acks nothing.
    pub last: Position,
}

/// Why a line cannot be read. PPNS has no way to tell the device.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each message documents its variant")]
pub enum LineError {
    #[error("a line may have {LONGEST_LINE} bytes")]
    TooLong,
    #[error("a line must be one JSON object")]
    NotAnObject,
    #[error("a handshake needs an oauth_key, and an installation_id of 1 to 100 characters")]
    Incomplete,
}

impl ClientLine {
    /// Removes the first line from `buffer`, or returns `None` while it is incomplete. A line may
    /// end in LF or CRLF.
    pub fn decode(buffer: &mut BytesMut) -> Result<Option<Self>, LineError> {
        loop {
            let Some(end) = buffer
                .iter()
                .take(LONGEST_LINE)
                .position(|&byte| byte == b'\n')
            else {
                return if buffer.len() < LONGEST_LINE {
                    Ok(None)
                } else {
                    Err(LineError::TooLong)
                };
            };
            let line = buffer.split_to(end + 1);
            if !line.trim_ascii().is_empty() {
                return Self::parse(&line).map(Some);
            }
        }
    }

    fn parse(line: &[u8]) -> Result<Self, LineError> {
        let fields: Map<String, Value> =
            serde_json::from_slice(line).map_err(|_| LineError::NotAnObject)?;
        if fields.is_empty() {
            return Ok(Self::Ping);
        }
        let text = |name| fields.get(name).and_then(Value::as_str);
        let installation = text("installation_id").and_then(InstallationId::parse);
        let is_android = text("v").is_some_and(|version| version.starts_with('a'));
        let last = text("last")
            .and_then(time::parse)
            .filter(|last| (0..LATEST_TIME).contains(last));
        Ok(Self::Handshake(Handshake {
            app_id: text("oauth_key").ok_or(LineError::Incomplete)?.to_owned(),
            installation: installation.ok_or(LineError::Incomplete)?,
            device_type: if is_android { "android" } else { "embedded" },
            last: Position(last.unwrap_or(0)),
        }))
    }
}

/// The line that delivers a push. It ends in LF alone, because a CR stalls the Unix SDK.
pub fn push_line(data: &JsonPayload, id: ShortId, position: Position) -> Vec<u8> {
    let (id, time) = (id.as_str(), time::format(position.0));
    let mut line = br#"{"data":"#.to_vec();
    line.extend(data.compact());
    line.extend(format!(",\"push_id\":\"{id}\",\"time\":\"{time}\"}}\n").bytes());
    line
}

/// The length of any [`push_line`] with this data.
pub fn line_length(data: &JsonPayload) -> usize {
    const ENVELOPE: &str =
        "{\"data\":,\"push_id\":\"ZX1JVl5ael\",\"time\":\"2016-02-16T22:00:00.000Z\"}\n";
    ENVELOPE.len() + data.compact().count()
}
