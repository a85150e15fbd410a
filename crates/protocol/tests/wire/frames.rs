use proptest::prelude::*;
use pushbell_protocol::frames::{ClientFrame, FrameError};
use serde_json::{Map, Value, json};

fn acks(frame: Value) -> Vec<(String, String)> {
    let Ok(ClientFrame::Ack(acks)) = ClientFrame::parse(&frame.to_string()) else {
        panic!("{frame} is not an ack");
    };
    acks.into_iter()
        .map(|ack| (ack.channel, ack.version))
        .collect()
}

#[test]
fn acks_are_read_as_each_client_writes_them() {
    let expected = [("a".to_owned(), "23".to_owned())];
    let entry = |version: Value| json!([{ "channelID": "a", "version": version, "code": 100 }]);
    assert_eq!(
        acks(json!({ "messageType": "ack", "updates": entry(23.into()) })),
        expected
    );
    assert_eq!(
        acks(json!({ "messageType": "ACK", "updates": entry("23".into()) })),
        expected
    );
    assert_eq!(acks(json!({ "channelId": "a", "version": 23 })), expected);
}

#[test]
fn deep_nesting_is_an_error_not_a_stack_overflow() {
    let frame = format!(
        r#"{{"messageType":"hello","x":{}{}}}"#,
        "[".repeat(30_000),
        "]".repeat(30_000)
    );
    assert_eq!(ClientFrame::parse(&frame), Err(FrameError::NotAnObject));
}

fn object(values: impl Strategy<Value = Value>) -> impl Strategy<Value = Map<String, Value>> {
    let field = ("uaid|channelIDs?|key|updates|version|broadcasts", values);
    prop::collection::vec(field, 0..4).prop_map(Map::from_iter)
}

fn value() -> impl Strategy<Value = Value> {
    let leaf = prop_oneof![
        Just(Value::Null),
        any::<i64>().prop_map(Value::from),
        ".{0,200}".prop_map(Value::from)
    ];
    leaf.prop_recursive(2, 8, 3, |inner| {
        prop_oneof![
            prop::collection::vec(inner.clone(), 0..3).prop_map(Value::from),
            object(inner).prop_map(Value::from)
        ]
    })
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn any_frame_parses_or_has_a_reason_that_fits_a_close_frame(kind in "hello|(un)?register|n?ack|.{0,200}", mut frame in object(value())) {
        frame.insert("messageType".into(), kind.into());
        let reason = ClientFrame::parse(&Value::from(frame).to_string()).err().map(|error| error.to_string());
        prop_assert!(reason.is_none_or(|reason| reason.len() <= 123));
    }
}
