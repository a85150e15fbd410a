//! The parsers and tokens, through the crate's public items.

mod apns;
mod frames;
mod headers;
mod links;
mod parse;
mod parse_search;
mod ppns;
mod vapid;

use bytes::BytesMut;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use serde_json::Value;

fn seeded() -> Config {
    Config {
        rng_seed: RngSeed::Fixed(8030),
        failure_persistence: None,
        ..Config::default()
    }
}

/// Decodes a stream that arrives in `pieces`, up to the first error.
fn decode_in_pieces<'a, T, E>(
    pieces: impl IntoIterator<Item = &'a [u8]>,
    decode: impl Fn(&mut BytesMut) -> Result<Option<T>, E>,
) -> (Vec<T>, Option<E>) {
    let (mut buffer, mut decoded) = (BytesMut::new(), Vec::new());
    for piece in pieces {
        buffer.extend_from_slice(piece);
        while let Some(next) = decode(&mut buffer).transpose() {
            match next {
                Ok(item) => decoded.push(item),
                Err(error) => return (decoded, Some(error)),
            }
        }
    }
    (decoded, None)
}

fn any_json() -> impl Strategy<Value = Value> {
    let text = || r#"[ "\\\na☕\x00]{0,6}"#;
    let leaf = prop_oneof![
        Just(Value::Null),
        any::<i64>().prop_map(Value::from),
        text().prop_map(Value::from)
    ];
    leaf.prop_recursive(3, 12, 3, move |inner| {
        prop_oneof![
            prop::collection::vec(inner.clone(), 0..3).prop_map(Value::from),
            prop::collection::vec((text(), inner), 0..3).prop_map(Value::from_iter),
        ]
    })
}
