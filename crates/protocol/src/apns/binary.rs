//! The binary interface. All numbers are big-endian.

use bytes::{Buf, BytesMut};

use crate::webpush::Urgency;
use crate::{DeviceToken, JsonPayload};

/// Fits the largest payload that an item can declare, so that such a frame is read to its end. The
/// error packet has to name the identifier, which usually comes after the payload.
const LARGEST_FRAME: usize = u16::MAX as usize + 1024;
const LARGEST_TOKEN: usize = 100;

/// One notification, from any of the three commands.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Notification {
    /// The device to deliver to.
    pub token: DeviceToken,
    /// The JSON to deliver.
    pub payload: JsonPayload,
    /// The provider's identifier for the notification, or 0. Providers reuse identifiers.
    pub identifier: u32,
    /// The expiry in Unix seconds. 0 means that the notification must not be stored.
    pub expiry: Option<u32>,
    /// Derived from the frame's priority, which defaults to 10.
    pub urgency: Urgency,
}

/// The status codes of an error packet. 0 is never sent, and 6 concerns an item that no command
/// has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each message documents its variant")]
pub enum Status {
    #[error("the notification could not be stored")]
    ProcessingError = 1,
    #[error("the frame has no device token")]
    MissingToken = 2,
    #[error("the client certificate is missing, or belongs to no app")]
    MissingTopic = 3,
    #[error("the frame has no payload")]
    MissingPayload = 4,
    #[error("a device token has 32 bytes")]
    InvalidTokenSize = 5,
    #[error("the payload is too large")]
    InvalidPayloadSize = 7,
    #[error("the device token was not issued for this app")]
    InvalidToken = 8,
    #[error("what followed this identifier has to be sent again")]
    Shutdown = 10,
    #[error("the frame is malformed or unfinished, or its payload is not a JSON object")]
    ProtocolError = 128,
    #[error("the device takes no notifications")]
    Unknown = 255,
}

/// The error packet, after which the server closes the connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rejection {
    /// What is wrong.
    pub status: Status,
    /// The notification at fault or, with [`Status::Shutdown`], the last one stored.
    pub identifier: u32,
}

impl Rejection {
    /// The rejection for an incomplete frame whose remaining bytes will never arrive.
    pub fn of_unfinished(frame: &[u8]) -> Self {
        let mut items = FrameItems::default();
        let _ = items.read_frame(&mut Reader(frame));
        items.reject(Status::ProtocolError)
    }

    /// The error-response packet.
    pub fn encode(self) -> [u8; 6] {
        let [a, b, c, d] = self.identifier.to_be_bytes();
        [8, self.status as u8, a, b, c, d]
    }
}

/// One entry of the feedback list: the time in Unix seconds, the token's length and the token.
pub fn feedback_tuple(failed_at: u32, token: DeviceToken) -> Vec<u8> {
    [
        &failed_at.to_be_bytes()[..],
        &32_u16.to_be_bytes(),
        &token.0,
    ]
    .concat()
}

impl Notification {
    /// Removes the first notification from `buffer`. Returns `None` while its frame is incomplete.
    pub fn decode(
        buffer: &mut BytesMut,
        largest_payload: usize,
    ) -> Result<Option<Self>, Rejection> {
        let (mut items, mut reader) = (FrameItems::default(), Reader(buffer));
        let notification = match items.read_frame(&mut reader) {
            Ok(()) => items.check(largest_payload),
            Err(DecodeError::Unfinished) => return Ok(None),
            Err(DecodeError::Malformed) => Err(Status::ProtocolError),
        };
        let notification = notification.map_err(|status| items.reject(status))?;
        buffer.advance(buffer.len() - reader.0.len());
        Ok(Some(notification))
    }
}

enum DecodeError {
    Unfinished,
    Malformed,
}

#[derive(Default)]
struct FrameItems<'a> {
    token: Option<&'a [u8]>,
    payload: Option<&'a [u8]>,
    identifier: Option<&'a [u8]>,
    expiry: Option<&'a [u8]>,
    priority: Option<&'a [u8]>,
    /// An item was unknown or repeated. Reading goes on, to find the identifier.
    has_bad_item: bool,
}

impl<'a> FrameItems<'a> {
    fn read_frame(&mut self, reader: &mut Reader<'a>) -> Result<(), DecodeError> {
        match reader.array()? {
            [0] => self.read_fixed(reader),
            [1] => {
                self.identifier = Some(reader.take(4)?);
                self.expiry = Some(reader.take(4)?);
                self.read_fixed(reader)
            }
            [2] => {
                let length = u32::from_be_bytes(reader.array()?) as usize;
                if length > LARGEST_FRAME {
                    return Err(DecodeError::Malformed);
                }
                let listed = self.read_list(Reader(reader.0.get(..length).unwrap_or(reader.0)));
                reader.take(length)?;
                listed.map_err(|_| DecodeError::Malformed)
            }
            _ => Err(DecodeError::Malformed),
        }
    }

    fn read_fixed(&mut self, reader: &mut Reader<'a>) -> Result<(), DecodeError> {
        self.token = Some(reader.length_prefixed()?);
        self.payload = Some(reader.length_prefixed()?);
        Ok(())
    }

    fn read_list(&mut self, mut list: Reader<'a>) -> Result<(), DecodeError> {
        while !list.0.is_empty() {
            let (id, data) = (list.array()?, list.length_prefixed()?);
            let item = match id {
                [1] => &mut self.token,
                [2] => &mut self.payload,
                [3] => &mut self.identifier,
                [4] => &mut self.expiry,
                [5] => &mut self.priority,
                _ => &mut Some(data),
            };
            self.has_bad_item |= item.replace(data).is_some();
        }
        Ok(())
    }

    fn check(&self, largest_payload: usize) -> Result<Notification, Status> {
        if self.has_bad_item {
            return Err(Status::ProtocolError);
        }
        let token = match self.token.unwrap_or_default() {
            [] => return Err(Status::MissingToken),
            token => token.try_into().map_err(|_| match token.len() {
                // Apple allows tokens of these lengths, but Pushbell issues only 32-byte ones.
                33..=LARGEST_TOKEN => Status::InvalidToken,
                _ => Status::InvalidTokenSize,
            })?,
        };
        let payload = match self.payload.unwrap_or_default() {
            [] => return Err(Status::MissingPayload),
            payload if payload.len() > largest_payload => return Err(Status::InvalidPayloadSize),
            payload => JsonPayload::parse(payload).ok_or(Status::ProtocolError)?,
        };
        let priority = fixed_size(self.priority)?.map_or(10, u8::from_be_bytes);
        Ok(Notification {
            token: DeviceToken(token),
            payload,
            identifier: fixed_size(self.identifier)?.map_or(0, u32::from_be_bytes),
            expiry: fixed_size(self.expiry)?.map(u32::from_be_bytes),
            urgency: super::urgency(priority).ok_or(Status::ProtocolError)?,
        })
    }

    fn reject(&self, status: Status) -> Rejection {
        let identifier = fixed_size(self.identifier).unwrap_or(None);
        Rejection {
            status,
            identifier: identifier.map_or(0, u32::from_be_bytes),
        }
    }
}

fn fixed_size<const N: usize>(item: Option<&[u8]>) -> Result<Option<[u8; N]>, Status> {
    item.map(<[u8; N]>::try_from)
        .transpose()
        .map_err(|_| Status::ProtocolError)
}

struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn take(&mut self, length: usize) -> Result<&'a [u8], DecodeError> {
        self.0.split_off(..length).ok_or(DecodeError::Unfinished)
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N], DecodeError> {
        self.take(N)?
            .try_into()
            .map_err(|_| DecodeError::Unfinished)
    }

    /// Reads a two-byte length, and then that many bytes.
    fn length_prefixed(&mut self) -> Result<&'a [u8], DecodeError> {
        let length = u16::from_be_bytes(self.array()?);
        self.take(length.into())
    }
}
