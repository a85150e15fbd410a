//! Turns a device's bytes into WebSocket messages (RFC 6455, section 5).

use std::io::Cursor;
use std::mem;

use tokio_tungstenite::tungstenite::protocol::frame::FrameHeader;
use tokio_tungstenite::tungstenite::protocol::frame::coding::{CloseCode, Control, Data, OpCode};

use crate::close::Close;

/// Section 5.5.
const MAX_CONTROL_PAYLOAD: u64 = 125;

#[derive(Debug, PartialEq)]
pub(crate) enum Frame {
    Text(String),
    Ping(Vec<u8>),
    Pong,
    /// With the payload of the answer.
    Close(Vec<u8>),
}

/// Holds memory only while a message is incomplete, and never for bytes that have not arrived.
pub(super) struct Decoder {
    received: Vec<u8>,
    /// How much of `received` has been decoded.
    decoded: usize,
    /// The start of a message that comes in several frames.
    fragments: Option<Vec<u8>>,
    max_message: usize,
}

impl Decoder {
    pub(super) fn new(max_message: usize) -> Self {
        Self {
            received: Vec::new(),
            decoded: 0,
            fragments: None,
            max_message,
        }
    }

    pub(super) fn extend(&mut self, bytes: &[u8]) {
        self.received.extend_from_slice(bytes);
    }

    /// The bytes of memory that it holds.
    pub(super) fn held(&self) -> usize {
        self.received.capacity() + self.fragments.as_ref().map_or(0, Vec::capacity)
    }

    /// Returns `None` if it needs more bytes.
    pub(super) fn next(&mut self) -> Result<Option<Frame>, Close> {
        while let Some((header, payload)) = self.next_frame()? {
            let text = match (header.opcode, self.fragments.take()) {
                (OpCode::Control(kind), fragments) => {
                    self.fragments = fragments;
                    return control_frame(kind, payload).map(Some);
                }
                (OpCode::Data(Data::Text), None) => payload,
                (OpCode::Data(Data::Continue), Some(mut start)) => {
                    start.extend(payload);
                    start
                }
                (OpCode::Data(Data::Binary), None) => return Err(Close::Binary),
                _ => return Err(Close::Framing),
            };
            if header.is_final {
                let text = String::from_utf8(text).or(Err(Close::NotUtf8))?;
                return Ok(Some(Frame::Text(text)));
            }
            self.fragments = Some(text);
        }
        if self.decoded > 0 {
            self.received = self.received[mem::take(&mut self.decoded)..].to_vec();
        }
        Ok(None)
    }

    /// Whether a Close frame is among those that have arrived and have not been decoded.
    pub(super) fn has_close_frame(&self) -> bool {
        let mut rest = Cursor::new(&self.received[self.decoded..]);
        while let Ok(Some((header, length))) = FrameHeader::parse(&mut rest) {
            if header.opcode == OpCode::Control(Control::Close) {
                return true;
            }
            rest.set_position(rest.position().saturating_add(length));
        }
        false
    }

    fn next_frame(&mut self) -> Result<Option<(FrameHeader, Vec<u8>)>, Close> {
        let mut rest = Cursor::new(&self.received[self.decoded..]);
        let Some((header, length)) = FrameHeader::parse(&mut rest).or(Err(Close::Framing))? else {
            return Ok(None);
        };
        let mask = self.check(&header, length)?;
        let start = self.decoded + rest.position() as usize;
        let Some(masked) = self.received.get(start..start + length as usize) else {
            return Ok(None);
        };
        self.decoded = start + masked.len();
        let unmask = |(index, byte): (usize, &u8)| byte ^ mask[index % 4];
        Ok(Some((
            header,
            masked.iter().enumerate().map(unmask).collect(),
        )))
    }

    /// Returns the frame's mask.
    fn check(&self, header: &FrameHeader, length: u64) -> Result<[u8; 4], Close> {
        let room = self.max_message - self.fragments.as_ref().map_or(0, Vec::len);
        match header.opcode {
            OpCode::Data(_) if length > room as u64 => Err(Close::TooLarge(self.max_message)),
            OpCode::Control(_) if length > MAX_CONTROL_PAYLOAD || !header.is_final => {
                Err(Close::Framing)
            }
            _ if header.rsv1 || header.rsv2 || header.rsv3 => Err(Close::Framing),
            _ => header.mask.ok_or(Close::Framing),
        }
    }
}

fn control_frame(kind: Control, payload: Vec<u8>) -> Result<Frame, Close> {
    match (kind, &payload[..]) {
        (Control::Ping, _) => Ok(Frame::Ping(payload)),
        (Control::Pong, _) => Ok(Frame::Pong),
        (Control::Close, []) => Ok(Frame::Close(payload)),
        (Control::Close, [high, low, reason @ ..])
            if CloseCode::from(u16::from_be_bytes([*high, *low])).is_allowed() =>
        {
            str::from_utf8(reason).or(Err(Close::NotUtf8))?;
            Ok(Frame::Close(payload))
        }
        _ => Err(Close::Framing),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MAX: usize = 70_000;

    /// `first` is the header's first byte.
    fn frame(first: u8, payload: &[u8]) -> Vec<u8> {
        let (mask, mut bytes) = ([1, 2, 3, 4], Vec::new());
        let header = FrameHeader {
            mask: Some(mask),
            ..FrameHeader::default()
        };
        header.format(payload.len() as u64, &mut bytes).unwrap();
        bytes[0] = first;
        bytes.extend(
            payload
                .iter()
                .zip(mask.iter().cycle())
                .map(|(byte, mask)| byte ^ mask),
        );
        bytes
    }

    fn decode(decoder: &mut Decoder, bytes: &[u8]) -> Result<Vec<Frame>, Close> {
        decoder.extend(bytes);
        std::iter::from_fn(|| decoder.next().transpose()).collect()
    }

    #[test]
    fn messages_arrive_whole_however_they_are_cut_and_leave_no_buffer() {
        let long = "x".repeat(MAX);
        let bytes = [
            frame(0x81, long.as_bytes()),
            frame(0x01, b"caf\xc3"),
            frame(0x89, b"ping"),
            frame(0x00, b""),
            frame(0x80, b"\xa9"),
            frame(0x8a, b""),
            frame(0x88, b"\x03\xe8bye"),
        ];
        for size in [1, 7, 4_096, usize::MAX] {
            let mut decoder = Decoder::new(MAX);
            let decode = |chunk| decode(&mut decoder, chunk).unwrap();
            let bytes = bytes.concat();
            let frames = Vec::from_iter(bytes.chunks(size).flat_map(decode));
            let expected = [
                Frame::Text(long.clone()),
                Frame::Ping(b"ping".into()),
                Frame::Text("café".into()),
                Frame::Pong,
                Frame::Close(b"\x03\xe8bye".into()),
            ];
            assert_eq!(frames, expected);
            assert_eq!(decoder.held(), 0);
        }
    }

    #[test]
    fn each_broken_rule_has_its_reason() {
        let half = vec![b'x'; MAX / 2 + 1];
        for (frames, reason) in [
            (
                vec![frame(0x01, &half), frame(0x80, &half)],
                Close::TooLarge(MAX),
            ),
            (vec![frame(0x80, b"")], Close::Framing),
            (vec![frame(0x01, b""), frame(0x81, b"")], Close::Framing),
            (vec![frame(0xc1, b"")], Close::Framing),
            (vec![frame(0x83, b"")], Close::Framing),
            (vec![frame(0x09, b"")], Close::Framing),
            (vec![frame(0x89, &[0; 126])], Close::Framing),
            (vec![frame(0x88, b"\x03")], Close::Framing),
            (vec![frame(0x88, b"\x03\xed")], Close::Framing),
            (vec![frame(0x88, b"\x03\xe8\xff")], Close::NotUtf8),
            (vec![frame(0x82, b"")], Close::Binary),
        ] {
            assert_eq!(
                decode(&mut Decoder::new(MAX), &frames.concat()),
                Err(reason)
            );
        }
    }

    #[test]
    fn no_input_panics_or_is_held_beyond_the_limit() {
        for seed in 0..2_000 {
            let (mut rng, mut decoder) = (fastrand::Rng::with_seed(seed), Decoder::new(100));
            let mut next_bytes = || {
                let first = rng.choice([0x00, 0x01, 0x80, 0x81, 0x88, 0x89]).unwrap();
                let mut bytes = frame(first, &vec![b'x'; rng.usize(..40)]);
                let index = rng.usize(..bytes.len() * 4);
                bytes
                    .get_mut(index)
                    .into_iter()
                    .for_each(|byte| *byte = rng.u8(..));
                bytes
            };
            while decode(&mut decoder, &next_bytes()).is_ok() {
                decoder.has_close_frame();
                assert!(decoder.held() < 1_000, "seed {seed}");
            }
        }
    }
}
