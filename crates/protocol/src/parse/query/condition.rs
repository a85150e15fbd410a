//! A query in the form in which it is tested against installations.

use std::cmp::Ordering;
use std::collections::HashSet;

use serde_json::Value;

use super::field::{FieldPath, FieldValue, as_date};
use super::geo::GeoTest;
use super::pattern::Pattern;
use super::text::TextSearch;
use crate::parse::Installation;

#[derive(Clone, Debug)]
pub(super) enum Condition {
    All(Vec<Condition>),
    Any(Vec<Condition>),
    Not(Box<Condition>),
    OneOf(FieldPath, Operands),
    /// The field has no value but these.
    ContainedBy(FieldPath, Operands),
    Compare {
        field: FieldPath,
        accepts: fn(Ordering) -> bool,
        bound: Value,
        date_bound: Value,
    },
    Regex(FieldPath, Pattern),
    Text(FieldPath, Box<TextSearch>),
    Geo(FieldPath, GeoTest),
}

/// The values that a field is tested for equality with.
#[derive(Clone, Debug)]
pub(super) struct Operands {
    pub(super) values: HashSet<Value>,
    /// The same, in the form in which they are compared with a date.
    dates: HashSet<Value>,
}

impl Operands {
    pub(super) fn new(values: HashSet<Value>) -> Self {
        let dates = values.iter().map(as_date).collect();
        Self { values, dates }
    }

    /// A pointer also equals the bare ID that it points to.
    fn contains(&self, found: &FieldValue<'_>) -> bool {
        if found.is_date {
            return self.dates.contains(found.value);
        }
        self.values.contains(found.value)
            || found
                .pointer_id()
                .is_some_and(|id| self.values.contains(id))
    }
}

impl Condition {
    pub(super) fn matches(&self, installation: &Installation) -> bool {
        match self {
            Self::All(conditions) => conditions
                .iter()
                .all(|condition| condition.matches(installation)),
            Self::Any(conditions) => conditions
                .iter()
                .any(|condition| condition.matches(installation)),
            Self::Not(condition) => !condition.matches(installation),
            Self::OneOf(field, wanted) => {
                field.has_value(installation, |found| wanted.contains(&found))
            }
            Self::ContainedBy(field, allowed) => !field.has_value(installation, |found| {
                !found.value.is_null() && !allowed.contains(&found)
            }),
            Self::Compare {
                field,
                accepts,
                bound,
                date_bound,
            } => field.has_value(installation, |found| {
                let bound = if found.is_date { date_bound } else { bound };
                order(found.value, bound).is_some_and(accepts)
            }),
            Self::Regex(field, pattern) => field.has_value(installation, |found| {
                found.text().is_some_and(|text| pattern.matches(text))
            }),
            Self::Text(field, search) => search.matches(&field.texts(installation)),
            Self::Geo(field, test) => {
                field.has_value(installation, |found| test.matches(found.value))
            }
        }
    }

    /// The condition is true only if `field` holds one of the returned strings. `None` if there is
    /// no such list.
    pub(super) fn required_values(&self, field: &str) -> Option<Vec<&str>> {
        match self {
            Self::OneOf(path, wanted) if path.as_str() == field => {
                wanted.values.iter().map(Value::as_str).collect()
            }
            Self::All(conditions) => conditions
                .iter()
                .find_map(|condition| condition.required_values(field)),
            Self::Any(conditions) => {
                let branches = conditions
                    .iter()
                    .map(|condition| condition.required_values(field));
                Some(branches.collect::<Option<Vec<_>>>()?.concat())
            }
            _ => None,
        }
    }
}

fn order(left: &Value, right: &Value) -> Option<Ordering> {
    match (left, right) {
        (Value::String(left), Value::String(right)) => Some(left.cmp(right)),
        (Value::Number(left), Value::Number(right)) => match left.as_i128().zip(right.as_i128()) {
            Some((left, right)) => Some(left.cmp(&right)),
            None => left.as_f64().partial_cmp(&right.as_f64()),
        },
        _ => None,
    }
}
