use std::collections::BTreeMap;
use std::time::Duration;

use serde_json::value::{RawValue, to_raw_value};

use super::query::without_nor;
use super::timing::{Expiry, PushExpiry, PushTime, Timing};
use super::{Body, Installation, InvalidRequest, Query, is_channel_name, value};
use crate::{JsonPayload, time};

const KEYS: [&str; 6] = [
    "data",
    "channels",
    "where",
    "push_time",
    "expiration_time",
    "expiration_interval",
];

/// Keys that the PHP SDK passes on, and that are not stored. The form of the stored `push_time` says whether
/// the time is local, and `audience_id` only feeds Parse Server's statistics.
const DROPPED_KEYS: [&str; 2] = ["local_time", "audience_id"];

/// The body of `POST /1/push`. Times are Unix milliseconds.
///
/// A push is sent in rounds. There is one round, or with a local `push_time`, one per time zone.
#[derive(Clone, Debug)]
pub struct PushRequest {
    query: Query,
    data: JsonPayload,
    timing: Timing,
    json: String,
}

impl PushRequest {
    /// Reads a request. An unknown key is refused, since it may have been meant to narrow the audience.
    /// `$relativeTime` counts from `now`.
    pub fn parse_at(body: &Body, now: i64) -> Result<Self, InvalidRequest> {
        Self::read(body, Some(now))
    }

    /// Like [`PushRequest::parse_at`], but refuses `$relativeTime`.
    pub fn parse(body: &Body) -> Result<Self, InvalidRequest> {
        Self::read(body, None)
    }

    fn read(body: &Body, now: Option<i64>) -> Result<Self, InvalidRequest> {
        let fields = standard_fields(body, now)?;
        let fields = BTreeMap::from_iter(fields.iter().map(|(key, json)| (*key, &**json)));
        if let Some(key) = fields.keys().find(|key| !KEYS.contains(key)) {
            return Err(invalid_push(format!(
                "`{key}` is none of {}",
                KEYS.join(", ")
            )));
        }
        let query = match (fields.get("channels"), fields.get("where")) {
            (Some(channels), None) => Query::subscribers_of(channel_names(channels)?),
            (None, Some(query)) => Query::read(query.get(), now)?,
            _ => {
                return Err(invalid_push(
                    "give either `channels` or `where`; `\"where\": {}` means everyone",
                ));
            }
        };
        let data = fields
            .get("data")
            .and_then(|data| JsonPayload::parse(data.get().as_bytes()));
        Ok(Self {
            query,
            data: data.ok_or_else(|| {
                invalid_push("`data` must be a JSON object, nested at most 100 deep")
            })?,
            timing: timing(&fields)?,
            json: serde_json::to_string(&fields).expect("a map of JSON serializes"),
        })
    }

    /// The request as JSON, without its credentials or any one SDK's spellings. [`PushRequest::parse_at`]
    /// accepts it again.
    pub fn as_json(&self) -> &str {
        &self.json
    }

    /// The query that selects the recipients.
    pub fn query(&self) -> &Query {
        &self.query
    }

    /// The JSON to deliver.
    pub fn data(&self) -> &JsonPayload {
        &self.data
    }

    /// When the first round is due, if the request has a `push_time`.
    pub fn first_round(&self) -> Option<i64> {
        self.timing.first_round()
    }

    /// When the round that follows this one is due, if there is another.
    pub fn round_after(&self, round: i64) -> Option<i64> {
        self.timing.round_after(round)
    }

    /// The remaining TTL for one installation. `None` means that the push has expired, or that
    /// `round` is not for the installation's time zone.
    pub fn ttl_for(&self, to: &Installation, round: i64, now: i64) -> Option<Duration> {
        self.expiry_for(to, round)?.ttl(now)
    }

    /// When the push expires for one installation. `None` if `round` is not for its time zone.
    pub fn expiry_for(&self, to: &Installation, round: i64) -> Option<Expiry> {
        self.timing.expiry_for(to, round)
    }

    /// For a scheduled push, the time after which no round reaches any installation.
    pub fn last_expiry(&self) -> Option<i64> {
        self.timing.last_expiry()
    }

    /// The former name of [`PushRequest::ttl_for`].
    #[deprecated = "renamed to `ttl_for`"]
    pub fn life(&self, to: &Installation, round: i64, now: i64) -> Option<Duration> {
        self.ttl_for(to, round, now)
    }
}

/// The request's fields, as the REST API's guide would write them. A scheduled push is stored in this form,
/// so that the older nodes of a cluster can read it.
fn standard_fields(
    body: &Body,
    now: Option<i64>,
) -> Result<BTreeMap<&str, Box<RawValue>>, InvalidRequest> {
    let mut fields = BTreeMap::new();
    for (key, json) in body.fields() {
        let json = match (key, json.get()) {
            (_, "null") => continue,
            _ if DROPPED_KEYS.contains(&key) => continue,
            // PHP encodes an empty map as a list.
            ("data", "[]") => RawValue::from_string("{}".to_owned()).expect("that is JSON"),
            // The PHP SDK leaves out the zone whenever `local_time` is set, even to false.
            ("push_time", _) if body.parameter("local_time").as_deref() == Some("false") => {
                in_utc(json).unwrap_or_else(|| json.to_owned())
            }
            ("where", _) => standard_query(json, now)?,
            _ => json.to_owned(),
        };
        fields.insert(key, json);
    }
    Ok(fields)
}

/// Adds the zone UTC to a time. `None` unless the value is a time without a zone.
fn in_utc(json: &RawValue) -> Option<Box<RawValue>> {
    let utc = serde_json::from_str::<String>(json.get()).ok()? + "Z";
    time::parse(&utc).and_then(|_| to_raw_value(&utc).ok())
}

fn standard_query(json: &RawValue, now: Option<i64>) -> Result<Box<RawValue>, InvalidRequest> {
    // The PHP SDK sends an empty query as JSON text.
    let json = match serde_json::from_str::<String>(json.get()) {
        Ok(text) => RawValue::from_string(text)
            .map_err(|_| InvalidRequest::Query("`where` is not valid JSON".to_owned()))?,
        Err(_) => json.to_owned(),
    };
    if !json.get().contains("\"$nor\"") {
        return Ok(json);
    }
    Query::read(json.get(), now)?;
    let rewritten = without_nor(&value("where", &json)?)
        .and_then(|query| to_raw_value(&query).ok())
        // Rewriting can nest a query too deeply to be read again.
        .filter(|query| Query::read(query.get(), now).is_ok());
    Ok(rewritten.unwrap_or(json))
}

fn channel_names(json: &RawValue) -> Result<Vec<String>, InvalidRequest> {
    match serde_json::from_str::<Vec<String>>(json.get()) {
        Ok(names) if names.is_empty() => Err(invalid_push("`channels` must name at least one")),
        Ok(names) if names.iter().all(|name| is_channel_name(name)) => Ok(names),
        _ => Err(InvalidRequest::Channels),
    }
}

fn timing(fields: &BTreeMap<&str, &RawValue>) -> Result<Timing, InvalidRequest> {
    let read = |key| fields.get(key).map(|json| value(key, json)).transpose();
    let push_time = |key| {
        let malformed = || {
            invalid_push(format!(
                "`{key}` must be an ISO 8601 time, or a Unix time in seconds"
            ))
        };
        read(key)?
            .map(|time| PushTime::parse(&time).ok_or_else(malformed))
            .transpose()
    };
    let expiry = match (push_time("expiration_time")?, read("expiration_interval")?) {
        (time, None) => time.map(PushExpiry::At),
        (None, Some(interval)) => match interval.as_f64() {
            Some(seconds @ 0.0..) => Some(PushExpiry::After((seconds * 1000.0) as i64)),
            _ => {
                return Err(invalid_push(
                    "`expiration_interval` must be a number of seconds, and not negative",
                ));
            }
        },
        _ => {
            return Err(invalid_push(
                "give `expiration_time` or `expiration_interval`, not both",
            ));
        }
    };
    Ok(Timing {
        start: push_time("push_time")?,
        expiry,
    })
}

fn invalid_push(why: impl Into<String>) -> InvalidRequest {
    InvalidRequest::Push(why.into())
}
