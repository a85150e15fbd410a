use bytes::BytesMut;
use proptest::collection::vec;
use proptest::prelude::*;
use pushbell_protocol::apns::{Notification, Rejection, Status, feedback_tuple};
use pushbell_protocol::parse::InstallationId;
use pushbell_protocol::webpush::Urgency;
use pushbell_protocol::{AppKey, DeviceId, DeviceToken, Recipient, base64url};

use crate::decode_in_pieces;

type Decoded = ([u8; 32], Vec<u8>, u32, Option<u32>, Urgency);

fn decode(buffer: &mut BytesMut) -> Result<Option<Decoded>, Rejection> {
    let fields = |n: Notification| {
        (
            n.token.0,
            n.payload.as_bytes().to_vec(),
            n.identifier,
            n.expiry,
            n.urgency,
        )
    };
    Ok(Notification::decode(buffer, 2048)?.map(fields))
}

fn length_prefixed(data: &[u8]) -> Vec<u8> {
    [&(data.len() as u16).to_be_bytes(), data].concat()
}

/// Any command, and what it should decode to.
fn notification() -> impl Strategy<Value = (Vec<u8>, Decoded)> {
    let order = Just(vec![0, 1, 2, 3, 4]).prop_shuffle();
    (
        0..3_u8,
        any::<([u8; 32], u32, u32, [bool; 3])>(),
        ".{0,12}",
        order,
    )
        .prop_map(|(command, (token, id, expiry, has), text, order)| {
            let payload = serde_json::json!({ "alert": text })
                .to_string()
                .into_bytes();
            let (id_bytes, expiry_bytes) = (id.to_be_bytes(), expiry.to_be_bytes());
            let tail = [length_prefixed(&token), length_prefixed(&payload)].concat();
            let (body, has) = match command {
                0 => (tail, [false; 3]),
                1 => (
                    [&id_bytes[..], &expiry_bytes, &tail].concat(),
                    [true, true, false],
                ),
                _ => {
                    let items: [&[u8]; 5] = [&token, &payload, &id_bytes, &expiry_bytes, &[5]];
                    let present = order
                        .into_iter()
                        .filter(|&item: &usize| item < 2 || has[item - 2]);
                    let items: Vec<_> = present
                        .flat_map(|item| {
                            [vec![item as u8 + 1], length_prefixed(items[item])].concat()
                        })
                        .collect();
                    (
                        [&(items.len() as u32).to_be_bytes()[..], &items].concat(),
                        has,
                    )
                }
            };
            let urgency = if has[2] { Urgency::Low } else { Urgency::High };
            let fields = (
                token,
                payload,
                if has[0] { id } else { 0 },
                has[1].then_some(expiry),
                urgency,
            );
            ([vec![command], body].concat(), fields)
        })
}

fn app_key(byte: u8) -> AppKey {
    AppKey::new(&base64url::encode([byte; 32]).parse().unwrap())
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn frames_decode_alike_wherever_they_are_split(frames in vec(notification(), 1..4)) {
        let (bytes, expected): (Vec<_>, Vec<_>) = frames.into_iter().unzip();
        let (bytes, expected) = (bytes.concat(), (expected, None));
        for at in 0..bytes.len() {
            prop_assert_eq!(&decode_in_pieces([&bytes[..at], &bytes[at..]], decode), &expected);
        }
        prop_assert_eq!(decode_in_pieces(bytes.chunks(1), decode), expected);
    }

    #[test]
    fn damaged_frames_end_alike_however_they_arrive(
        frames in vec(notification(), 1..4),
        damage in vec(any::<(prop::sample::Index, u8)>(), 1..6),
    ) {
        let mut bytes: Vec<_> = frames.into_iter().flat_map(|(bytes, _)| bytes).collect();
        for (at, byte) in damage {
            *at.get_mut(&mut bytes) = byte;
        }
        prop_assert_eq!(decode_in_pieces(bytes.chunks(1), decode), decode_in_pieces([&bytes[..]], decode));
        prop_assert_eq!(Rejection::of_unfinished(&bytes).status, Status::ProtocolError);
    }

    #[test]
    fn no_length_makes_the_decoder_wait_for_more_than_132_kb(head in vec(prop_oneof![0..3_u8, Just(255), any::<u8>()], 1..16)) {
        let mut buffer = BytesMut::from(&head[..]);
        buffer.resize(132_000, 255);
        prop_assert!(decode(&mut buffer).is_err());
    }

    #[test]
    fn a_token_opens_only_whole_and_only_for_its_app(device: u128, generation: i64, bit in 0..256_usize) {
        let to = Recipient { device: uuid::Uuid::from_u128(device).into(), generation };
        let mut token = app_key(1).device_token(to);
        prop_assert_eq!(app_key(1).open(DeviceToken::from_hex(&token.to_hex()).unwrap()), Some(to));
        prop_assert_eq!(app_key(2).open(token), None);
        token.0[bit / 8] ^= 1 << (bit % 8);
        prop_assert_eq!(app_key(1).open(token), None);
    }
}

#[test]
fn packets_have_the_documented_layout() {
    let rejection = Rejection {
        status: Status::InvalidToken,
        identifier: 0x0102_0304,
    };
    assert_eq!(rejection.encode(), [8, 8, 1, 2, 3, 4]);
    assert_eq!(
        feedback_tuple(0x0102_0304, DeviceToken([9; 32])),
        [&[1, 2, 3, 4, 0, 32][..], &[9; 32]].concat()
    );
}

/// Providers, devices and the database keep derived tokens and IDs for years, so these values must
/// never change.
#[test]
fn what_an_app_s_key_derives_stays_the_same() {
    let (key, device) = (
        app_key(1),
        DeviceId::parse("fd52438f1c4941e0a2e498e49833cc9c").unwrap(),
    );
    let object_id = key.object_id(&InstallationId::parse("Lamp").unwrap());
    assert_eq!(
        key.device_token(Recipient {
            device,
            generation: 42
        })
        .to_hex(),
        "f0fda81565fa119cb31847ed09e4d4e5209781f5608276fb1d13c60a08b79b62"
    );
    assert_eq!(object_id.as_str(), "ujYGCNX13T");
    assert_eq!(
        key.device(object_id).to_uaid(),
        "df7b0edb9ecc6cedca3451656afd39c8"
    );
    assert_eq!(
        base64url::encode(key.digest("master")),
        "ivqhJ_MQc4J20ecs5g6MPzPSjX3kg7r4TksJFxNRSqo"
    );
}
