//! Reads a query's JSON into a [`Condition`].

use std::cmp::Ordering;
use std::slice;

use serde_json::{Map, Value};

use super::condition::{Condition, Operands};
use super::field::{FieldPath, as_date, normalize};
use super::geo::{GeoTest, MAX_DISTANCES};
use super::pattern::Pattern;
use super::text::TextSearch;
use super::{relative_time, unsupported};
use crate::parse::InvalidRequest;
use crate::time;

/// The most `$regex` and `$text` conditions in one query. Each costs far more than a comparison.
const MOST_SEARCHES: usize = 100;

const OPERATORS: &str = "$eq, $ne, $in, $nin, $all, $containedBy, $exists, $lt, $lte, $gt, $gte, \
                         $regex, $text, $nearSphere, $within, $geoWithin and $geoIntersects";

pub(super) struct Parser {
    /// The time from which `$relativeTime` counts.
    now: Option<i64>,
    searches: usize,
}

impl Parser {
    pub(super) fn new(now: Option<i64>) -> Self {
        Self { now, searches: 0 }
    }

    pub(super) fn query(&mut self, query: &Value) -> Result<Condition, InvalidRequest> {
        let fields = query
            .as_object()
            .ok_or_else(|| unsupported("a query must be an object"))?;
        let conditions = fields.iter().map(|(name, wanted)| match name.as_str() {
            "$and" => self.branches(name, wanted).map(Condition::All),
            "$or" => self.branches(name, wanted).map(Condition::Any),
            "$nor" => self.branches(name, wanted).map(Condition::Any).map(not),
            other => match FieldPath::parse(other) {
                Some(field) => self.on_field(&field, wanted),
                None => Err(unsupported(format!(
                    "`{other}` is not a field name, $and, $or or $nor"
                ))),
            },
        });
        all(conditions)
    }

    fn branches(&mut self, name: &str, list: &Value) -> Result<Vec<Condition>, InvalidRequest> {
        match list.as_array().filter(|list| !list.is_empty()) {
            Some(list) => list.iter().map(|query| self.query(query)).collect(),
            None => Err(unsupported(format!("{name} takes a list of queries"))),
        }
    }

    fn on_field(&mut self, field: &FieldPath, wanted: &Value) -> Result<Condition, InvalidRequest> {
        let Some(operators) = wanted.as_object().filter(|wanted| has_operators(wanted)) else {
            return one_of(field, slice::from_ref(wanted));
        };
        all(operators
            .keys()
            .filter(|name| !is_modifier(name, operators))
            .map(|name| self.operator(field, name, operators)))
    }

    /// Reads the operator `name`, which is one of the field's `operators`.
    fn operator(
        &mut self,
        field: &FieldPath,
        name: &str,
        operators: &Map<String, Value>,
    ) -> Result<Condition, InvalidRequest> {
        let operand = &operators[name];
        let equal = |value| one_of(field, slice::from_ref(value));
        let geo = |test| Condition::Geo(field.clone(), test);
        match (name, operand) {
            ("$eq", value) => equal(value),
            ("$ne", value) => equal(value).map(not),
            ("$in", Value::Array(values)) => one_of(field, values),
            ("$nin", Value::Array(values)) => one_of(field, values).map(not),
            // As in Parse, `$all` with an empty list matches nothing.
            ("$all", Value::Array(values)) if values.is_empty() => one_of(field, &[]),
            ("$all", Value::Array(values)) => all(values.iter().map(|value| match value {
                // The SDKs' `containsAllStartingWith`.
                Value::Object(_) if value["$regex"].is_string() => self.on_field(field, value),
                _ => equal(value),
            })),
            ("$containedBy", Value::Array(values)) => Ok(Condition::ContainedBy(
                field.clone(),
                operands(field, values)?,
            )),
            ("$in" | "$nin" | "$all" | "$containedBy", _) => {
                Err(unsupported(format!("{name} takes a list")))
            }
            ("$exists", Value::Bool(true)) => equal(&Value::Null).map(not),
            ("$exists", Value::Bool(false)) => equal(&Value::Null),
            ("$exists", _) => Err(unsupported("$exists takes true or false")),
            ("$lt", _) => self.compare(field, name, operand, Ordering::is_lt),
            ("$lte", _) => self.compare(field, name, operand, Ordering::is_le),
            ("$gt", _) => self.compare(field, name, operand, Ordering::is_gt),
            ("$gte", _) => self.compare(field, name, operand, Ordering::is_ge),
            ("$regex", _) => self.regex(field, operand, operators.get("$options")),
            ("$text", _) => {
                self.count_search()?;
                let search = TextSearch::parse(operand)?;
                Ok(Condition::Text(field.clone(), Box::new(search)))
            }
            ("$nearSphere", _) => GeoTest::near_sphere(operand, operators).map(geo),
            ("$within", _) => GeoTest::within(operand).map(geo),
            ("$geoWithin", _) => GeoTest::geo_within(operand).map(geo),
            ("$geoIntersects", _) => GeoTest::geo_intersects(operand).map(geo),
            _ => Err(unsupported(match modified_operator(name) {
                Some(operator) => format!("{name} needs {operator} beside it"),
                None => format!("`{name}` is none of {OPERATORS}"),
            })),
        }
    }

    fn compare(
        &self,
        field: &FieldPath,
        name: &str,
        operand: &Value,
        accepts: fn(Ordering) -> bool,
    ) -> Result<Condition, InvalidRequest> {
        let bound = match operand.as_object().filter(|object| object.len() == 1) {
            Some(object) if let Some(text) = object.get("$relativeTime") => self.date(text)?,
            _ => literal(field, operand)?,
        };
        if !bound.is_number() && !bound.is_string() {
            return Err(unsupported(format!(
                "{name} takes a number, a string or a date"
            )));
        }
        Ok(Condition::Compare {
            field: field.clone(),
            accepts,
            date_bound: as_date(&bound),
            bound,
        })
    }

    fn date(&self, relative: &Value) -> Result<Value, InvalidRequest> {
        let now = self
            .now
            .ok_or_else(|| unsupported("$relativeTime needs the current time"))?;
        match relative.as_str().and_then(relative_time::offset) {
            Some(offset) => Ok(time::format(now.saturating_add(offset)).into()),
            None => Err(unsupported(
                "$relativeTime takes text like `now`, `in 2 weeks` or `1 day 12 hours ago`, in years, \
                 weeks, days, hours, minutes and seconds, and at most 1,000 years away",
            )),
        }
    }

    fn regex(
        &mut self,
        field: &FieldPath,
        pattern: &Value,
        options: Option<&Value>,
    ) -> Result<Condition, InvalidRequest> {
        self.count_search()?;
        let (Some(pattern), Some(options)) =
            (pattern.as_str(), options.map_or(Some(""), Value::as_str))
        else {
            return Err(unsupported("$regex and $options take strings"));
        };
        let implied = if field.is_lower_case() { "i" } else { "" };
        let pattern = Pattern::parse(pattern, &[options, implied].concat())?;
        Ok(Condition::Regex(field.clone(), pattern))
    }

    fn count_search(&mut self) -> Result<(), InvalidRequest> {
        self.searches += 1;
        match self.searches <= MOST_SEARCHES {
            true => Ok(()),
            false => Err(unsupported(format!(
                "a query may use $regex and $text {MOST_SEARCHES} times in all"
            ))),
        }
    }
}

pub(super) fn has_operators(object: &Map<String, Value>) -> bool {
    object.keys().any(|key| key.starts_with('$'))
}

/// Whether the key only adds a detail to another of the `operators`, which reads it.
fn is_modifier(key: &str, operators: &Map<String, Value>) -> bool {
    modified_operator(key).is_some_and(|operator| operators.contains_key(operator))
}

fn modified_operator(key: &str) -> Option<&'static str> {
    match key {
        "$options" => Some("$regex"),
        _ if MAX_DISTANCES.iter().any(|(name, _)| *name == key) => Some("$nearSphere"),
        _ => None,
    }
}

fn all(
    conditions: impl Iterator<Item = Result<Condition, InvalidRequest>>,
) -> Result<Condition, InvalidRequest> {
    conditions.collect::<Result<_, _>>().map(Condition::All)
}

fn not(condition: Condition) -> Condition {
    Condition::Not(Box::new(condition))
}

fn one_of(field: &FieldPath, values: &[Value]) -> Result<Condition, InvalidRequest> {
    Ok(Condition::OneOf(field.clone(), operands(field, values)?))
}

fn operands(field: &FieldPath, values: &[Value]) -> Result<Operands, InvalidRequest> {
    let values = values.iter().map(|value| literal(field, value));
    values.collect::<Result<_, _>>().map(Operands::new)
}

/// Normalizes an operand, so that it can be compared with the field's values.
fn literal(field: &FieldPath, value: &Value) -> Result<Value, InvalidRequest> {
    match value {
        Value::String(text) if field.is_lower_case() => Ok(text.to_ascii_lowercase().into()),
        Value::Array(_) => Err(unsupported(
            "a list cannot be compared whole; use $in or $all",
        )),
        Value::Object(object) if has_operators(object) => Err(unsupported(
            "operators cannot be nested, except $regex in $all, and $relativeTime in $lt, $lte, $gt and $gte",
        )),
        _ if value["__type"] == "Date" => {
            normalize(value).ok_or_else(|| unsupported("a date's iso is not ISO 8601"))
        }
        _ => Ok(normalize(value).unwrap_or_else(|| value.clone())),
    }
}
