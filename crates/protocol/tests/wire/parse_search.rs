//! Parse's `$regex`, `$text`, `$relativeTime` and geo queries.

use proptest::prelude::*;
use pushbell_protocol::parse::Query;
use serde_json::{Value, json};

use crate::parse::{NOON, installation};

fn query(condition: &Value) -> Result<Query, String> {
    Query::parse_at(&json!({ "field": condition }).to_string(), NOON)
        .map_err(|error| error.to_string())
}

fn matches(condition: &Value, field: impl Into<Value>) -> bool {
    let lamp = installation(json!({ "field": field.into() })).unwrap();
    query(condition).unwrap().matches(&lamp)
}

#[track_caller]
fn assert_separates(condition: Value, inside: impl Into<Value>, outside: impl Into<Value>) {
    assert!(matches(&condition, inside), "{condition} missed");
    assert!(!matches(&condition, outside), "{condition} is too wide");
}

fn point(latitude: impl Into<f64>, longitude: impl Into<f64>) -> Value {
    json!({ "__type": "GeoPoint", "latitude": latitude.into(), "longitude": longitude.into() })
}

fn text(options: Value) -> Value {
    json!({ "$text": { "$search": options } })
}

#[test]
fn a_regex_means_what_it_does_in_pcre() {
    for (pattern, options, inside, outside) in [
        (r"^\Q1.2\E", "", "1.2.9", "1x2"),
        (r"\Q(a)\E$", "", "x(a)", "(a)x"),
        (r"\Qa\E\\E\Qb\E", "", r"a\Eb", "ab"),
        (r"\Qa\", "", r"a\", "a"),
        (r"\\Q.", "", r"\Qa", "."),
        (r"^\Qab\E+$", "", "abb", "abab"),
        (r"[\Q^]-\E]", "", "]", "a"),
        (r"\Qa b#\E c # comment", "x", "a b#c", "ab#c"),
        (r"\<b\>", "", "<b>", "b"),
        (r"^\d\w$", "", "1_", "١é"),
        (r"^.$", "", "é", "\n"),
        (r"^.$", "s", "\n", "ab"),
        (r"^b$", "m", "a\nb\nc", "abc"),
        (r"^\Qörebro\E\D", "i", "ÖREBRO!", "örebro1"),
        (r"^[А-Я]+$", "i", "Москва", "Moskva"),
        (r"^Ö", "", "Ö", "ö"),
        (r"(?i)^Ö", "", "ö", "o"),
        (r"a\Z", "m", "a\n", "a\nb"),
        (r"a$", "", "a\n", "a\nb"),
        (r"^[^]$[:digit:]]$", "", "a", "$"),
        ("^[a #[]+ # [a comment\n $", "x", "a #[", "a #b"),
        (r"^\x{61}+$", "", "aa", "ab"),
    ] {
        let condition = json!({ "$regex": pattern, "$options": options });
        assert_separates(condition, inside, outside);
    }
}

#[test]
fn a_regex_is_tried_on_each_string_and_on_nothing_else() {
    let twenty = || json!({ "$regex": "^20" });
    let date = json!({ "__type": "Date", "iso": "2015-03-19T12:00:00Z" });
    assert_separates(twenty(), json!(["a", "2015"]), json!([2015, date]));
    assert_separates(json!({ "$regex": "" }), "", Value::Null);
    let both = json!({ "$all": [twenty(), { "$regex": "^19" }] });
    assert_separates(both, json!(["1999", "2000"]), json!(["2000", "2001"]));

    let by_id = Query::parse(r#"{"installationId":{"$regex":"^LA"}}"#).unwrap();
    assert!(by_id.matches(&installation(json!({})).unwrap()));
    assert!(!by_id.is_look_up() && by_id.scope().is_none());
}

#[test]
fn a_text_search_follows_mongodb_s_rules() {
    for (term, inside, outside) in [
        ("coffee", "Coffee Shopping", "coffeepot"),
        ("bake tea", "Baking a cake", "bakery"),
        ("CAFÉ", "Cafe con leche", "cafeteria"),
        ("the cake", "cakes", "the end"),
        ("ann", "Ann's lamp", "anna"),
        ("pre-market", "market", "premarket"),
        ("coffee -shop", "coffee and cream", "coffee shopping"),
        (r#""coffee shop" cake"#, "Coffee Shop", "shop coffee cake"),
        (r#""red lamp" "old door""#, "old door, red lamp", "red lamp"),
        (r#"lamp -"red lamp""#, "red door lamp", "a red lamp"),
        (r#"lamp "red"#, "red", "door"),
    ] {
        assert_separates(text(json!({ "$term": term })), inside, outside);
    }
    for (term, option, value, inside, outside) in [
        ("Coffee", "$caseSensitive", json!(true), "Coffee", "coffee"),
        ("CAFÉ", "$diacriticSensitive", json!(true), "café", "cafe"),
        ("el gato", "$language", json!("spanish"), "gatos", "el"),
        ("og biler", "$language", json!("nb"), "bilen", "og"),
        ("the baking", "$language", json!("none"), "the", "bake"),
    ] {
        assert_separates(
            text(json!({ "$term": term, option: value })),
            inside,
            outside,
        );
    }
    let in_list = text(json!({ "$term": "tea -milk" }));
    assert_separates(in_list, json!([1, "tea"]), json!(["tea", "milk"]));
    assert!(!matches(&text(json!({ "$term": "-milk" })), "tea"));
}

#[test]
fn a_relative_time_counts_from_now() {
    for (relative, iso) in [
        ("now", "2015-03-19T12:00:00Z"),
        ("in 2 weeks", "2015-04-02T12:00:00Z"),
        ("1 day  12 Hours ago", "2015-03-18T00:00:00Z"),
        (
            "in 1 yr 1 wk 1 d 2 hrs 3 mins 4 secs",
            "2016-03-26T14:03:04Z",
        ),
        ("1 minute -1 second ago", "2015-03-19T11:59:01Z"),
    ] {
        let time = json!({ "$relativeTime": relative });
        let date = json!({ "__type": "Date", "iso": iso });
        assert!(
            matches(&json!({ "$gte": time, "$lte": time }), date.clone()),
            "{relative}"
        );
        assert!(!matches(&json!({ "$lt": time }), date), "{relative}");
    }
    let without_clock = Query::parse(r#"{"at":{"$lt":{"$relativeTime":"now"}}}"#);
    assert!(without_clock.is_err_and(|error| error.to_string().contains("current time")));
}

#[test]
fn a_circle_lies_on_the_sphere() {
    // Bergen is 305 km from Oslo, and Stockholm is 417 km from Oslo.
    let (oslo, bergen, stockholm) = (point(59.91, 10.75), point(60.39, 5.32), point(59.33, 18.07));
    for circle in [
        json!({ "$nearSphere": oslo, "$maxDistance": 310.0 / 6371.0 }),
        json!({ "$nearSphere": oslo, "$maxDistanceInRadians": 410.0 / 6371.0 }),
        json!({ "$nearSphere": oslo, "$maxDistanceInKilometers": 310 }),
        json!({ "$nearSphere": oslo, "$maxDistanceInMiles": 192 }),
        json!({ "$geoWithin": { "$centerSphere": [[10.75, 59.91], 0.05] } }),
        json!({ "$geoWithin": { "$centerSphere": [oslo, 0.05] } }),
    ] {
        assert_separates(circle, bergen.clone(), stockholm.clone());
    }
    let near = |centre| json!({ "$nearSphere": centre, "$maxDistanceInKilometers": 250 });
    assert_separates(near(point(0, 179)), point(0, -179), point(0, 176));
    assert_separates(near(point(89, 0)), point(89, 180), point(86, 0));
    assert_separates(near(point(0, 0)), point(0, 0), Value::Null);
}

#[test]
fn boxes_and_polygons_include_their_edges() {
    for corners in [[point(0, 10), point(5, 20)], [point(5, 10), point(0, 20)]] {
        let area = || json!({ "$within": { "$box": corners } });
        assert_separates(area(), point(1, 19), point(19, 1));
        assert_separates(area(), point(5, 20), point(5, 21));
    }
    // An L, as [longitude, latitude].
    let pairs = [[0, 0], [8, 0], [8, 2], [2, 2], [2, 4], [0, 4]];
    for polygon in [
        json!(pairs),
        json!(pairs.map(|[longitude, latitude]| point(latitude, longitude))),
        json!({ "__type": "Polygon", "coordinates": pairs }),
    ] {
        let area = || json!({ "$geoWithin": { "$polygon": polygon } });
        assert_separates(area(), point(1, 7), point(7, 1));
        assert_separates(area(), point(2, 1), point(3, 3));
        assert_separates(area(), point(2, 5), point(2, -1));
    }
    let stored = |pairs: Value| json!({ "__type": "Polygon", "coordinates": pairs });
    assert_separates(
        json!({ "$geoIntersects": { "$point": point(1, 7) } }),
        stored(json!(
            pairs.map(|[longitude, latitude]| [latitude, longitude])
        )),
        stored(json!(pairs)),
    );
}

#[test]
fn a_malformed_search_is_refused_with_its_cause() {
    let relative = |text: &str| json!({ "$lt": { "$relativeTime": text } });
    let (origin, regex) = (point(0, 0), json!({ "$regex": "a" }));
    for (condition, cause) in [
        (json!({ "$regex": "(a" }), "without closing"),
        (json!({ "$regex": r"(a)\1" }), "backreferences"),
        (json!({ "$regex": "a\\" }), "escape"),
        (json!({ "$regex": "a*+a" }), "possessive"),
        (json!({ "$regex": "(a{99}){99}" }), "size limit"),
        (json!({ "$regex": "(".repeat(30_000) }), "nesting"),
        (
            json!({ "$regex": format!("a{}", "*".repeat(60_000)) }),
            "nesting",
        ),
        (json!({ "$regex": 1 }), "take strings"),
        (
            json!({ "$regex": "a", "$options": "g" }),
            "only i, m, s and x",
        ),
        (json!({ "$options": "i" }), "$options needs $regex"),
        (json!({ "$all": vec![&regex; 101] }), "100 times"),
        (json!({ "$in": [regex] }), "cannot be nested"),
        (text(json!({ "$term": "" })), "`$term` is empty"),
        (text(json!({})), "missing field `$term`"),
        (text(json!({ "$term": "a", "$fuzzy": 1 })), "`$fuzzy`"),
        (text(json!({ "$term": "a", "$language": "xx" })), "danish"),
        (relative("2 days"), "`in 2 weeks`"),
        (relative("in 2 days ago"), "`in 2 weeks`"),
        (relative("in"), "`in 2 weeks`"),
        (relative("1 month ago"), "weeks, days"),
        (relative("in 1001 years"), "1,000 years"),
        (relative("9223372036854775807 years ago"), "1,000 years"),
        (json!({ "$ne": { "$relativeTime": "now" } }), "in $lt"),
        (json!({ "$nearSphere": origin }), "needs one $maxDistance"),
        (json!({ "$maxDistance": 1 }), "needs $nearSphere"),
        (
            json!({ "$nearSphere": origin, "$maxDistance": -1 }),
            "not negative",
        ),
        (
            json!({ "$nearSphere": point(91, 0), "$maxDistance": 1 }),
            "-90 to 90",
        ),
        (json!({ "$within": { "$box": [origin] } }), "two corners"),
        (
            json!({ "$within": { "$box": [point(0, 170), point(5, -170)] } }),
            "western corner",
        ),
        (
            json!({ "$geoWithin": { "$polygon": [origin, origin] } }),
            "three points",
        ),
        (json!({ "$geoWithin": { "$box": [] } }), "$centerSphere or"),
        (json!({ "$geoIntersects": origin }), "takes a $point"),
    ] {
        let error = query(&condition).unwrap_err();
        assert!(error.contains(cause), "{error} lacks {cause}");
    }
    assert!(matches(&json!({ "$all": vec![&regex; 100] }), "a"));
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn quoted_text_matches_only_itself(
        wanted in r"[\\EQa.*\[( #\né]{0,5}",
        other in r"[\\EQa.*\[( #\né]{0,5}",
        options in "x?",
    ) {
        // The way in which the SDKs quote.
        let quoted = format!(r"^\Q{}\E\z", wanted.replace(r"\E", r"\E\\E\Q"));
        let condition = json!({ "$regex": quoted, "$options": options });
        prop_assert!(matches(&condition, &*wanted));
        prop_assert_eq!(matches(&condition, &*other), other == wanted);
    }

    #[test]
    fn any_regex_is_refused_with_a_cause_or_runs(
        pattern in r"[\\QEx{}\[\]:^$+*#é \n]{0,8}",
        options in "i?x?",
    ) {
        let blank = installation(json!({})).unwrap();
        match query(&json!({ "$regex": pattern, "$options": options })) {
            Ok(query) => prop_assert!(!query.matches(&blank)),
            Err(error) => prop_assert!(error.contains("$regex: ")),
        }
    }

    #[test]
    fn a_word_finds_itself_in_any_language(
        word in "[a-zßàäçéğıİñőşțÉа-яё𐐀]{0,12}[0-9]?zz[a-zéıа-я]{0,6}",
        language in "da|nl|en|fi|fr|de|hu|it|nb|pt|ro|ru|es|sv|tr|none",
        keeps_case: bool,
    ) {
        let search = json!({ "$term": word, "$language": language, "$caseSensitive": keeps_case });
        let sentence = format!("1, {word}.");
        prop_assert!(matches(&text(search), sentence));
    }
}
