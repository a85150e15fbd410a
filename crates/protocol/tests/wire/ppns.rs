use bytes::BytesMut;
use proptest::collection::vec;
use proptest::prelude::*;
use pushbell_protocol::ppns::{ClientLine, LineError, line_length, push_line};
use pushbell_protocol::{JsonPayload, Position, ShortId};
use serde_json::{Value, json};

use crate::{any_json, decode_in_pieces};

fn last_of(last: Value) -> i64 {
    let line =
        json!({ "oauth_key": "app", "installation_id": "lamp", "last": last }).to_string() + "\n";
    match ClientLine::decode(&mut BytesMut::from(line.as_str())) {
        Ok(Some(ClientLine::Handshake(handshake))) => handshake.last.0,
        other => panic!("{other:?}"),
    }
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn lines_decode_alike_wherever_they_are_split(app in ".{0,8}", id in "[a-zé☕]{1,8}", endings in vec(" ?\r?\n{1,2}", 3)) {
        let handshake = json!({ "oauth_key": app, "installation_id": id });
        let bytes = format!("{handshake}{}{{}}{}{{ }}{}", endings[0], endings[1], endings[2]).into_bytes();
        let whole = decode_in_pieces([&bytes[..]], ClientLine::decode);
        let ([ClientLine::Handshake(read), ClientLine::Ping, ClientLine::Ping], None) = (&whole.0[..], whole.1) else {
            panic!("{whole:?}");
        };
        prop_assert_eq!((&read.app_id, read.installation.as_str()), (&app, id.as_str()));
        for at in 0..bytes.len() {
            prop_assert_eq!(&decode_in_pieces([&bytes[..at], &bytes[at..]], ClientLine::decode), &whole);
        }
    }

    #[test]
    fn any_bytes_end_alike_however_they_arrive(bytes in vec(prop_oneof![any::<u8>(), prop::sample::select(&b"{}\n\r \""[..])], 0..40)) {
        prop_assert_eq!(
            decode_in_pieces(bytes.chunks(1), ClientLine::decode),
            decode_in_pieces([&bytes[..]], ClientLine::decode)
        );
    }

    #[test]
    fn a_push_is_one_line_of_the_predicted_length(value in any_json(), time in 0..200_000_000_000_000_i64) {
        let data = json!({ "value": value });
        let payload = JsonPayload::parse(format!(" {data:#}\r\n").as_bytes()).unwrap();
        let line = push_line(&payload, ShortId::random(), Position(time));
        prop_assert_eq!(line.len(), line_length(&payload));
        let start = format!("{{\"data\":{data},");
        prop_assert!(line.starts_with(start.as_bytes()));
        prop_assert_eq!(line.iter().position(|byte| b"\r\n".contains(byte)), Some(line.len() - 1));
        prop_assert_eq!(last_of(serde_json::from_slice::<Value>(&line).unwrap()["time"].take()), time);
    }
}

#[test]
fn the_specification_s_example_is_written_to_the_byte() {
    let data = JsonPayload::parse(br#"{"alert":"demo push 1"}"#).unwrap();
    let line = push_line(
        &data,
        ShortId::parse("ZX1JVl5ael").unwrap(),
        Position(1_455_660_000_000),
    );
    let expected = r#"{"data":{"alert":"demo push 1"},"push_id":"ZX1JVl5ael","time":"2016-02-16T22:00:00.000Z"}"#;
    assert_eq!(String::from_utf8(line).unwrap(), format!("{expected}\n"));
}

#[test]
fn a_last_that_cannot_be_read_acks_nothing() {
    for last in [
        json!(""),
        json!("yesterday"),
        json!(7),
        json!("9999-12-30T00:00:00.000Z"),
        json!("1969-01-01T00:00:00.000Z"),
    ] {
        assert_eq!(last_of(last), 0);
    }
}

#[test]
fn a_line_may_have_8192_bytes_whether_or_not_its_end_has_come() {
    let ping = |length: usize| format!("{{}}{}\n", " ".repeat(length - 3)).into_bytes();
    assert_eq!(
        decode_in_pieces(ping(8192).chunks(100), ClientLine::decode),
        (vec![ClientLine::Ping], None)
    );
    for bytes in [&ping(8193)[..], &ping(8193)[..8192]] {
        assert_eq!(
            decode_in_pieces([bytes], ClientLine::decode),
            (vec![], Some(LineError::TooLong))
        );
    }
}

#[test]
fn a_payload_may_be_nested_100_deep() {
    let nested = |depth: usize| {
        format!(
            r#"{{"[[[\"":{}{}}}"#,
            "[".repeat(depth - 1),
            "]".repeat(depth - 1)
        )
    };
    assert!(JsonPayload::parse(nested(100).as_bytes()).is_some());
    assert!(JsonPayload::parse(nested(101).as_bytes()).is_none());
}
