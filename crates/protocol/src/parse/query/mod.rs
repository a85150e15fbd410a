//! Parse's `where` queries. Anything unsupported is refused, because ignoring it would widen the
//! audience.

mod condition;
mod field;
mod geo;
mod nor;
mod parser;
mod pattern;
mod relative_time;
mod text;

use std::collections::HashSet;

use serde_json::Value;

use self::condition::{Condition, Operands};
use self::field::FieldPath;
pub(super) use self::nor::without_nor;
use self::parser::Parser;
use super::installation::INSTALLATION_ID;
use super::{Installation, InstallationId, InvalidRequest, is_channel_name};
use crate::ShortId;

/// A condition that selects installations.
#[derive(Clone, Debug)]
pub struct Query(Condition);

/// A set that contains every match of a [`Query`], and can be read without scanning all
/// installations.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Scope {
    /// The installations with these `installationId`s.
    Installations(Vec<InstallationId>),
    /// The installations with these `objectId`s.
    Objects(Vec<ShortId>),
    /// The subscribers of these channels.
    Channels(Vec<String>),
}

impl Query {
    /// Reads the JSON of a `where`. `$relativeTime` counts from `now`, in Unix milliseconds.
    pub fn parse_at(json: &str, now: i64) -> Result<Self, InvalidRequest> {
        Self::read(json, Some(now))
    }

    /// Like [`Query::parse_at`], but refuses `$relativeTime`.
    pub fn parse(json: &str) -> Result<Self, InvalidRequest> {
        Self::read(json, None)
    }

    pub(super) fn read(json: &str, now: Option<i64>) -> Result<Self, InvalidRequest> {
        let value =
            serde_json::from_str(json).map_err(|_| unsupported("`where` is not valid JSON"))?;
        Parser::new(now).query(&value).map(Self)
    }

    pub(super) fn subscribers_of(channels: Vec<String>) -> Self {
        Self(Condition::OneOf(
            FieldPath::channels(),
            Operands::new(channels.into_iter().map(Value::from).collect()),
        ))
    }

    /// Whether the query selects this installation.
    pub fn matches(&self, installation: &Installation) -> bool {
        self.0.matches(installation)
    }

    /// Whether the query only asks for one installation by its ID.
    pub fn is_look_up(&self) -> bool {
        let mut condition = &self.0;
        while let Condition::All(conditions) = condition
            && let [only] = &conditions[..]
        {
            condition = only;
        }
        let is_one_id =
            |values: &HashSet<Value>| values.len() == 1 && values.iter().all(Value::is_string);
        matches!(condition, Condition::OneOf(field, wanted) if [INSTALLATION_ID, "objectId"].contains(&field.as_str()) && is_one_id(&wanted.values))
    }

    /// The narrowest scope that contains every match. `None` means that all installations must be
    /// scanned.
    pub fn scope(&self) -> Option<Scope> {
        fn each<T>(names: Vec<&str>, parse: impl Fn(&str) -> Option<T>) -> Vec<T> {
            names.into_iter().filter_map(parse).collect()
        }
        let channel = |name: &str| is_channel_name(name).then(|| name.to_owned());
        let among = |field| self.0.required_values(field);
        None.or_else(|| {
            Some(Scope::Installations(each(
                among(INSTALLATION_ID)?,
                InstallationId::parse,
            )))
        })
        .or_else(|| Some(Scope::Objects(each(among("objectId")?, ShortId::parse))))
        .or_else(|| Some(Scope::Channels(each(among("channels")?, channel))))
    }
}

fn unsupported(why: impl Into<String>) -> InvalidRequest {
    InvalidRequest::Query(why.into())
}
