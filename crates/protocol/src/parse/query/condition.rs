//! A query's operators: how each is read, and which installations it matches.

use std::cmp::Ordering;
use std::collections::HashSet;

use serde_json::{Map, Value};

use super::field::{FieldPath, FieldValue, as_date, normalize};
use super::unsupported;
use crate::parse::installation::INSTALLATION_ID;
use crate::parse::{Installation, InvalidRequest};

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

    fn parse(field: &FieldPath, values: &[Value]) -> Result<Self, InvalidRequest> {
        let values = values.iter().map(|value| literal(field, value));
        values.collect::<Result<_, _>>().map(Self::new)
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
    pub(super) fn parse(query: &Value) -> Result<Self, InvalidRequest> {
        let fields = query
            .as_object()
            .ok_or_else(|| unsupported("a query must be an object"))?;
        let branches = |name, list: &Value| match list.as_array().filter(|list| !list.is_empty()) {
            Some(list) => list.iter().map(Self::parse).collect(),
            None => Err(unsupported(format!("{name} takes a list of queries"))),
        };
        let conditions = fields.iter().map(|(name, wanted)| match name.as_str() {
            "$and" => branches(name, wanted).map(Self::All),
            "$or" => branches(name, wanted).map(Self::Any),
            "$nor" => branches(name, wanted).map(|any| Self::Not(Box::new(Self::Any(any)))),
            other => match FieldPath::parse(other) {
                Some(field) => Self::on_field(&field, wanted),
                None => Err(unsupported(format!(
                    "`{other}` is not a field name, $and, $or or $nor"
                ))),
            },
        });
        conditions.collect::<Result<_, _>>().map(Self::All)
    }

    fn on_field(field: &FieldPath, wanted: &Value) -> Result<Self, InvalidRequest> {
        match wanted.as_object().filter(|wanted| has_operators(wanted)) {
            None => Self::operator(field, "$eq", wanted),
            Some(operators) => {
                let each = operators
                    .iter()
                    .map(|(name, operand)| Self::operator(field, name, operand));
                each.collect::<Result<_, _>>().map(Self::All)
            }
        }
    }

    fn operator(field: &FieldPath, name: &str, operand: &Value) -> Result<Self, InvalidRequest> {
        let one_of =
            |values: &[Value]| Ok(Self::OneOf(field.clone(), Operands::parse(field, values)?));
        let equal = |value| one_of(std::slice::from_ref(value));
        let not = |condition| Self::Not(Box::new(condition));
        let compare = |accepts| match literal(field, operand)? {
            bound @ (Value::Number(_) | Value::String(_)) => Ok(Self::Compare {
                field: field.clone(),
                accepts,
                date_bound: as_date(&bound),
                bound,
            }),
            _ => Err(unsupported(format!(
                "{name} takes a number, a string or a date"
            ))),
        };
        match (name, operand) {
            ("$eq", value) => equal(value),
            ("$ne", value) => equal(value).map(not),
            ("$in", Value::Array(values)) => one_of(values),
            ("$nin", Value::Array(values)) => one_of(values).map(not),
            // As in Parse, `$all` with an empty list matches nothing.
            ("$all", Value::Array(values)) if values.is_empty() => one_of(&[]),
            ("$all", Value::Array(values)) => values
                .iter()
                .map(equal)
                .collect::<Result<_, _>>()
                .map(Self::All),
            ("$containedBy", Value::Array(values)) => Ok(Self::ContainedBy(
                field.clone(),
                Operands::parse(field, values)?,
            )),
            ("$exists", Value::Bool(true)) => equal(&Value::Null).map(not),
            ("$exists", Value::Bool(false)) => equal(&Value::Null),
            ("$lt", _) => compare(Ordering::is_lt),
            ("$lte", _) => compare(Ordering::is_le),
            ("$gt", _) => compare(Ordering::is_gt),
            ("$gte", _) => compare(Ordering::is_ge),
            ("$in" | "$nin" | "$all" | "$containedBy", _) => {
                Err(unsupported(format!("{name} takes a list")))
            }
            ("$exists", _) => Err(unsupported("$exists takes true or false")),
            _ => Err(unsupported(format!(
                "`{name}` is none of $eq, $ne, $in, $nin, $all, $containedBy, $exists, $lt, $lte, $gt and $gte"
            ))),
        }
    }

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

pub(super) fn has_operators(object: &Map<String, Value>) -> bool {
    object.keys().any(|key| key.starts_with('$'))
}

/// Normalizes an operand, so that it can be compared with the field's values.
fn literal(field: &FieldPath, value: &Value) -> Result<Value, InvalidRequest> {
    match value {
        Value::String(text) if matches!(field.as_str(), INSTALLATION_ID | "deviceToken") => {
            Ok(text.to_ascii_lowercase().into())
        }
        Value::Array(_) => Err(unsupported(
            "a list cannot be compared whole; use $in or $all",
        )),
        Value::Object(object) if has_operators(object) => {
            Err(unsupported("operators cannot be nested"))
        }
        _ if value["__type"] == "Date" => {
            normalize(value).ok_or_else(|| unsupported("a date's iso is not ISO 8601"))
        }
        _ => Ok(normalize(value).unwrap_or_else(|| value.clone())),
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
