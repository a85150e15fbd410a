use std::time::Duration;

use proptest::prelude::*;
use pushbell_protocol::parse::{
    Body, Installation, InstallationId, InvalidRequest, PushRequest, Query, Scope, Update,
};
use pushbell_protocol::{DeviceToken, ShortId};
use serde_json::{Value, json};

use crate::any_json;

/// 2015-03-19T12:00:00Z.
pub(crate) const NOON: i64 = 1_426_766_400_000;
const HOUR: i64 = 3_600_000;

fn body(json: &Value) -> Body {
    Body::parse(json.to_string().as_bytes()).unwrap()
}

pub(crate) fn installation(fields: Value) -> Result<Installation, InvalidRequest> {
    let (object_id, id) = (
        ShortId::parse("mrmBZvsErB").unwrap(),
        InstallationId::parse("lamp").unwrap(),
    );
    Installation::new(object_id, id, DeviceToken([0; 32]), NOON)
        .updated(&Update::parse(&body(&fields))?, NOON)
}

fn push(mut fields: Value) -> PushRequest {
    (fields["where"], fields["data"]) = (json!({}), json!({}));
    let request = PushRequest::parse(&body(&fields)).unwrap();
    PushRequest::parse(&Body::parse(request.as_json().as_bytes()).unwrap()).unwrap()
}

fn rounds(push: &PushRequest) -> impl Iterator<Item = i64> {
    std::iter::successors(push.first_round(), |&round| push.round_after(round))
}

#[test]
fn each_operator_means_what_it_does_in_parse() {
    let date = |iso: &str| json!({ "__type": "Date", "iso": iso });
    let user = json!({ "__type": "Pointer", "className": "_User", "objectId": "u1" });
    let fields = json!({ "channels": ["a", "b"], "n": 2, "big": 9_007_199_254_740_993_u64, "on": true, "born": date("1965-01-01T00:00:00Z"), "user": user, "at": date("2015-03-19T13:00:00+01:00"), "note": "2015-03-19T12:00:00Z", "home": { "city": "Oslo", "rooms": [{ "n": 1 }, {}, { "n": [2, 3] }], "pets": [] } });
    let lamp = installation(fields).unwrap();

    for (field, picks, passes_over) in [
        ("n", json!(2.0), json!("2")),
        (
            "big",
            json!(9_007_199_254_740_993_u64),
            json!(9_007_199_254_740_992_u64),
        ),
        ("on", json!({ "$eq": true }), json!({ "$ne": true })),
        (
            "user",
            user.clone(),
            json!({ "__type": "Pointer", "className": "_User", "objectId": "u2" }),
        ),
        ("channels", json!("b"), json!("c")),
        (
            "channels",
            json!({ "$in": ["c", "a"] }),
            json!({ "$in": [] }),
        ),
        (
            "channels",
            json!({ "$nin": ["c"] }),
            json!({ "$nin": ["c", "a"] }),
        ),
        (
            "channels",
            json!({ "$all": ["b", "a"] }),
            json!({ "$all": ["a", "c"] }),
        ),
        (
            "channels",
            json!({ "$exists": true }),
            json!({ "$all": [] }),
        ),
        ("missing", json!({ "$ne": 1 }), json!({ "$exists": true })),
        ("missing", Value::Null, json!({ "$lt": 1 })),
        (
            "n",
            json!({ "$gt": 1, "$lte": 2 }),
            json!({ "$gt": 1, "$lt": 2 }),
        ),
        ("n", json!({ "$gte": 2 }), json!({ "$gte": "1" })),
        (
            "at",
            date("2015-03-19T12:00:00.000Z"),
            json!({ "$gt": date("2015-03-19T12:00:00Z") }),
        ),
        (
            "born",
            json!({ "$gt": date("1950-01-01T00:00:00Z") }),
            date("1950-01-01T00:00:00Z"),
        ),
        (
            "createdAt",
            json!({ "$lte": date("2015-03-19T12:00:00Z") }),
            json!({ "$lt": date("2015-03-19T12:00:00Z") }),
        ),
        // ParsePy writes dates as bare text.
        (
            "updatedAt",
            json!({ "$gt": "2015-03-19T13:00:00+02:00" }),
            json!({ "$gt": "2015-03-19T11:00:00-02:00" }),
        ),
        (
            "createdAt",
            json!("2015-03-19T12:00:00"),
            json!({ "$ne": "2015-03-19T12:00:00.000000+00:00" }),
        ),
        (
            "createdAt",
            json!({ "$gt": "2015" }),
            json!({ "$lt": "2015-03-19" }),
        ),
        (
            "at",
            json!({ "$in": ["2015-03-19T14:00:00+02:00"] }),
            json!({ "$lt": "2015-03-19T13:00:00+02:00" }),
        ),
        (
            "note",
            json!("2015-03-19T12:00:00Z"),
            json!("2015-03-19T12:00:00+00:00"),
        ),
        ("user", json!("u1"), json!("u2")),
        ("user", json!({ "$in": ["u1"] }), json!({ "$nin": ["u1"] })),
        (
            "channels",
            json!({ "$containedBy": ["c", "b", "a"] }),
            json!({ "$containedBy": ["a", "c"] }),
        ),
        (
            "n",
            json!({ "$containedBy": [2] }),
            json!({ "$containedBy": [] }),
        ),
        ("missing", json!({ "$containedBy": [] }), json!(1)),
        ("home.city", json!("Oslo"), json!({ "$ne": "Oslo" })),
        ("home.city.name", Value::Null, json!("Oslo")),
        ("home.rooms.n", json!({ "$all": [1, 3] }), json!(4)),
        ("home.rooms.n", json!({ "$exists": true }), Value::Null),
        ("home.rooms.0.n", json!(1), json!(2)),
        ("home.pets.name", Value::Null, json!({ "$exists": true })),
    ] {
        let matches = |wanted: &Value| {
            Query::parse(&json!({ field: wanted }).to_string())
                .unwrap()
                .matches(&lamp)
        };
        assert!(matches(&picks), "{field}: {picks}");
        assert!(!matches(&passes_over), "{field}: {passes_over}");
    }
}

#[test]
fn a_nor_with_no_equivalent_is_stored_as_it_came() {
    let query = json!({ "$nor": [{ "n": { "$lt": 2 } }] });
    let request = PushRequest::parse(&body(&json!({ "where": query, "data": {} }))).unwrap();
    assert_eq!(request.as_json().parse::<Value>().unwrap()["where"], query);
    for (n, is_picked) in [(json!(1), false), (json!(2), true), (Value::Null, true)] {
        let lamp = installation(json!({ "n": n })).unwrap();
        assert_eq!(request.query().matches(&lamp), is_picked, "{n}");
    }
}

#[test]
fn a_local_time_reaches_each_zone_in_exactly_one_round() {
    let request = push(
        json!({ "push_time": "2015-03-19T12:00:00", "expiration_time": "2015-03-19T13:00:00" }),
    );
    for (zone, minutes_ahead) in [
        ("Pacific/Kiritimati", 840),
        ("Asia/Kathmandu", 345),
        ("America/New_York", -240),
        ("Etc/GMT+12", -720),
    ] {
        let to = installation(json!({ "timeZone": zone })).unwrap();
        let served: Vec<_> = rounds(&request)
            .filter_map(|round| Some((round, request.ttl_for(&to, round, round)?)))
            .collect();
        assert_eq!(
            served,
            [(NOON - minutes_ahead * 60_000, Duration::from_secs(3600))],
            "{zone}"
        );
    }
}

#[test]
fn php_s_time_without_a_zone_is_utc_if_local_time_is_false() {
    for time in ["2015-03-19T12:00:00", "2015-03-19T14:00:00+02:00"] {
        let request = push(json!({ "push_time": time, "local_time": false }));
        assert_eq!(Vec::from_iter(rounds(&request)), [NOON], "{time}");
    }
}

#[test]
fn an_interval_counts_from_the_push_time_however_that_is_spelt() {
    let to = installation(json!({})).unwrap();
    let iso = "2015-03-19T12:00:00.000Z";
    for time in [
        json!(iso),
        json!("2015-03-19T14:00:00+02:00"),
        json!(NOON / 1000),
        json!(NOON),
        json!({ "__type": "Date", "iso": iso }),
    ] {
        let request = push(json!({ "push_time": time, "expiration_interval": 7200 }));
        assert_eq!(Vec::from_iter(rounds(&request)), [NOON]);
        assert_eq!(
            request.ttl_for(&to, NOON, NOON + HOUR),
            Some(Duration::from_secs(3600))
        );
        assert_eq!(request.ttl_for(&to, NOON, NOON + 3 * HOUR), None);
    }
}

fn any_query(operators: &'static str) -> impl Strategy<Value = Value> {
    let name = || {
        prop_oneof![
            Just(json!("a")),
            Just(json!("b")),
            Just(json!("LAMP")),
            Just(json!("mrmBZvsErB")),
            Just(Value::Null)
        ]
    };
    let leaf = (
        "channels|installationId|objectId|n",
        operators,
        name(),
        name(),
    )
        .prop_map(|(field, operator, a, b)| match &*operator {
            "" => json!({ field: a }),
            "everyone" => json!({}),
            "two" => json!({ field: { "$ne": a, "$exists": true }, "m": { "$ne": b } }),
            "$exists" => json!({ field: { operator: a == b } }),
            "$in" | "$nin" | "$all" | "$containedBy" => json!({ field: { operator: [a, b] } }),
            _ => json!({ field: { operator: a } }),
        });
    leaf.prop_recursive(2, 8, 3, |inner| {
        ("\\$(or|and|nor)", prop::collection::vec(inner, 1..3))
            .prop_map(|(join, parts)| json!({ join: parts }))
    })
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn a_scope_holds_all_that_its_query_picks(query in any_query("\\$(eq|ne|in|nin|all|gt|containedBy)"), channels in prop::option::of(prop::collection::vec("a|b|c", 0..3))) {
        let lamp = installation(json!({ "channels": channels })).unwrap();
        let Ok(query) = Query::parse(&query.to_string()) else { return Ok(()) };
        let is_in_scope = match query.scope() {
            Some(Scope::Installations(ids)) => ids.contains(lamp.id()),
            Some(Scope::Objects(ids)) => ids.contains(&lamp.object_id()),
            Some(Scope::Channels(names)) => names.iter().any(|name| lamp.channels().contains(&**name)),
            _ => true,
        };
        prop_assert!(is_in_scope || !query.matches(&lamp));
    }

    #[test]
    fn a_push_is_stored_without_nor_and_picks_the_same(
        queries in prop::collection::vec(any_query("|everyone|two|\\$(eq|ne|in|nin|exists)"), 1..3),
        channels in prop::option::of(prop::collection::vec("a|b|c", 0..3)),
        n in prop::option::of("a|b"),
    ) {
        let lamp = installation(json!({ "channels": channels, "n": n })).unwrap();
        let picks = |query: &Value| Query::parse(&query.to_string()).unwrap().matches(&lamp);
        let query = json!({ "$nor": queries });
        let request = PushRequest::parse(&body(&json!({ "where": query, "data": {} }))).unwrap();
        let stored: Value = request.as_json().parse().unwrap();
        prop_assert!(!request.as_json().contains("$nor"));
        prop_assert_eq!(picks(&query), !queries.iter().any(picks));
        prop_assert_eq!(picks(&stored["where"]), picks(&query));
    }

    #[test]
    fn any_field_that_is_accepted_reads_back(value in any_json()) {
        if let Ok(lamp) = installation(json!({ "field": value })) {
            prop_assert_eq!(&*lamp.field("field").unwrap_or_default(), &value);
            let read = installation(json!({})).unwrap().with_fields(&lamp.fields_json(), NOON);
            prop_assert!(read == Some(lamp));
        }
    }

    #[test]
    fn any_time_is_refused_or_has_few_rounds(
        time in prop_oneof![any_json(), any::<f64>().prop_map(Value::from), "(-00)?(0000|2015|9999)-(01-01|12-31)T(00|23):59:60Z?".prop_map(Value::from)],
        key in "expiration_(time|interval)",
    ) {
        let to = installation(json!({ "timeZone": "Pacific/Kiritimati" })).unwrap();
        if let Ok(request) = PushRequest::parse(&body(&json!({ "where": {}, "data": {}, "push_time": time, key: time }))) {
            let ttls: Vec<_> = rounds(&request).map(|round| request.ttl_for(&to, round, NOON)).take(200).collect();
            prop_assert!(ttls.len() <= 105 && ttls.iter().flatten().count() <= 1);
        }
    }
}
