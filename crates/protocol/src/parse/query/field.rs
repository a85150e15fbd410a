//! The fields that a query names, and how their values are compared with the query's operands.

use std::sync::Arc;

use jiff::civil::DateTime;
use jiff::tz::TimeZone;
use serde_json::Value;

use crate::parse::installation::INSTALLATION_ID;
use crate::parse::{Installation, is_field_name};
use crate::time;

/// A field of an installation, or with dots a path into one, like `address.city`.
#[derive(Clone, Debug)]
pub(super) struct FieldPath(Arc<str>);

/// One of a field's values, in the form in which it is compared.
pub(super) struct FieldValue<'a> {
    pub(super) value: &'a Value,
    /// Whether `value` is a date, written as [`time::format`] does.
    pub(super) is_date: bool,
}

impl FieldPath {
    pub(super) fn parse(path: &str) -> Option<Self> {
        let mut keys = path.split('.');
        let is_valid = keys.next().is_some_and(is_field_name)
            && keys.all(|key| !key.is_empty() && !key.starts_with('$'));
        is_valid.then(|| Self(path.into()))
    }

    pub(super) fn channels() -> Self {
        Self("channels".into())
    }

    pub(super) fn as_str(&self) -> &str {
        &self.0
    }

    /// Whether the server stores this field in lower case.
    pub(super) fn is_lower_case(&self) -> bool {
        matches!(self.as_str(), INSTALLATION_ID | "deviceToken")
    }

    /// Whether any value at this path passes the test. Each item of a list is a value, and a missing
    /// field counts as null.
    pub(super) fn has_value(
        &self,
        installation: &Installation,
        mut test: impl FnMut(FieldValue<'_>) -> bool,
    ) -> bool {
        let mut keys = self.0.split('.');
        let field = keys.next().and_then(|name| installation.field(name));
        let mut found = Vec::from_iter(field.as_deref());
        while !found.is_empty()
            && let Some(key) = keys.next()
        {
            found = found
                .iter()
                .flat_map(|value| children(value, key))
                .collect();
        }
        if found.is_empty() {
            found.push(&Value::Null);
        }
        let is_timestamp = matches!(self.as_str(), "createdAt" | "updatedAt");
        found.into_iter().flat_map(items).any(|value| {
            let normalized = normalize(value);
            test(FieldValue {
                is_date: is_timestamp || normalized.as_ref().is_some_and(Value::is_string),
                value: normalized.as_ref().unwrap_or(value),
            })
        })
    }

    /// The strings at this path.
    pub(super) fn texts(&self, installation: &Installation) -> Vec<String> {
        let mut texts = Vec::new();
        self.has_value(installation, |found| {
            texts.extend(found.text().map(str::to_owned));
            false
        });
        texts
    }
}

impl FieldValue<'_> {
    /// The value, if it is a string and not a date.
    pub(super) fn text(&self) -> Option<&str> {
        self.value.as_str().filter(|_| !self.is_date)
    }

    /// The ID that the value points to, if the value is a pointer.
    pub(super) fn pointer_id(&self) -> Option<&Value> {
        self.value
            .get("objectId")
            .filter(|id| id.is_string() && self.value["__type"] == "Pointer")
    }
}

fn items(value: &Value) -> &[Value] {
    match value {
        Value::Array(items) => items,
        single => std::slice::from_ref(single),
    }
}

/// As in MongoDB, a number picks an item of a list, and any other key is looked up in each item.
fn children<'a>(value: &'a Value, key: &str) -> Vec<&'a Value> {
    match (value, key.parse::<usize>()) {
        (Value::Array(list), Ok(index)) => Vec::from_iter(list.get(index)),
        _ => Vec::from_iter(items(value).iter().filter_map(|item| item.get(key))),
    }
}

/// Gives equal values the same form: a whole number loses its fraction, and a `Date` becomes a
/// string that sorts by time. Returns `None` for any other value.
pub(super) fn normalize(value: &Value) -> Option<Value> {
    if let Some(number) = value.as_f64().filter(|_| value.is_f64()) {
        return (number as i64 as f64 == number).then(|| (number as i64).into());
    }
    let iso = value["iso"]
        .as_str()
        .filter(|_| value["__type"] == "Date")?;
    Some(time::format(time::parse(iso)?).into())
}

/// The form in which an operand is compared with a date. ParsePy sends a date as bare ISO 8601 text. Text
/// without a zone is taken for UTC.
pub(super) fn as_date(operand: &Value) -> Value {
    let millis = |text: &str| {
        time::parse(text).or_else(|| {
            let utc = TimeZone::UTC.to_timestamp(text.parse::<DateTime>().ok()?);
            Some(utc.ok()?.as_millisecond())
        })
    };
    match operand.as_str().and_then(millis) {
        Some(millis) => time::format(millis).into(),
        None => operand.clone(),
    }
}
