use std::collections::HashSet;

use serde::Deserialize;
use serde_json::{Map, Number, Value};

use super::installation::INSTALLATION_ID;
use super::{Body, InstallationId, InvalidRequest, is_field_name, value};

/// Changes to an installation's fields.
#[derive(Clone, Default)]
pub struct Update {
    installation_id: Option<InstallationId>,
    /// Clients may send back the `deviceToken` that they read, but cannot choose one.
    pub(super) token: Option<String>,
    changes: Vec<(String, Change)>,
}

#[derive(Clone, Deserialize)]
#[serde(tag = "__op")]
enum Change {
    #[serde(skip)]
    Set(Value),
    Delete,
    Increment {
        amount: Number,
    },
    Add {
        objects: Vec<Value>,
    },
    AddUnique {
        objects: Vec<Value>,
    },
    Remove {
        objects: Vec<Value>,
    },
    Batch {
        ops: Vec<Change>,
    },
}

impl Update {
    /// Reads values and `__op` operations. `null` deletes a field.
    pub fn parse(body: &Body) -> Result<Self, InvalidRequest> {
        let mut update = Self::default();
        for (name, json) in body.fields() {
            match (name, Change::parse(name, value(name, json)?)?) {
                ("objectId" | "createdAt" | "updatedAt", _) | ("deviceToken", Change::Delete) => {}
                ("deviceToken", Change::Set(Value::String(token))) => update.token = Some(token),
                ("deviceToken", _) => return Err(InvalidRequest::ReadOnly("deviceToken")),
                (INSTALLATION_ID, Change::Set(Value::String(id))) => {
                    update.installation_id = Some(
                        InstallationId::parse(&id).ok_or(InvalidRequest::MissingInstallationId)?,
                    );
                }
                (INSTALLATION_ID, _) => return Err(InvalidRequest::MissingInstallationId),
                (name, change) if is_field_name(name) => {
                    update.changes.push((name.to_owned(), change))
                }
                (name, _) => return Err(InvalidRequest::FieldName(name.to_owned())),
            }
        }
        Ok(update)
    }

    /// Sets `deviceType` and nothing else.
    pub fn device_type(kind: &str) -> Self {
        let changes = vec![("deviceType".to_owned(), Change::Set(kind.into()))];
        Self {
            changes,
            ..Self::default()
        }
    }

    /// The `installationId` in the update, if there is one.
    pub fn installation_id(&self) -> Option<&InstallationId> {
        self.installation_id.as_ref()
    }

    pub(super) fn apply(&self, fields: &mut Map<String, Value>) -> Result<(), InvalidRequest> {
        for (name, change) in &self.changes {
            let changed = change.apply(fields.remove(name));
            let changed =
                changed.map_err(|expected| InvalidRequest::Type(name.clone(), expected))?;
            fields.extend(changed.map(|value| (name.clone(), value)));
        }
        Ok(())
    }
}

impl Change {
    fn parse(name: &str, value: Value) -> Result<Self, InvalidRequest> {
        const KNOWN: &str = "a value, or an __op: Delete, Increment with an amount, \
                             Add, AddUnique or Remove with objects, or Batch with ops";
        match value {
            Value::Null => Ok(Self::Delete),
            op if op.get("__op").is_some() => {
                Self::deserialize(op).map_err(|_| InvalidRequest::Type(name.to_owned(), KNOWN))
            }
            value => Ok(Self::Set(value)),
        }
    }

    /// Returns the field's new value. The error describes the value that the operation needs.
    fn apply(&self, old: Option<Value>) -> Result<Option<Value>, &'static str> {
        let list = |old| match old {
            None => Ok(Vec::new()),
            Some(Value::Array(list)) => Ok(list),
            Some(_) => Err("a list, for that operation"),
        };
        Ok(Some(match self {
            Self::Set(value) => value.clone(),
            Self::Delete => return Ok(None),
            // Batches are limited because updates run inside a transaction, and each operation
            // walks the whole field.
            Self::Batch { ops }
                if ops.len() > 8 || ops.iter().any(|op| matches!(op, Self::Batch { .. })) =>
            {
                return Err("changed by at most 8 operations in one Batch");
            }
            Self::Batch { ops } => return ops.iter().try_fold(old, |old, op| op.apply(old)),
            Self::Increment { amount } => {
                sum(&old.unwrap_or(0.into()), amount).ok_or("a number, and stay in range")?
            }
            Self::Add { objects } => [list(old)?, objects.clone()].concat().into(),
            Self::AddUnique { objects } => {
                let mut list = list(old)?;
                let mut present = HashSet::<Value>::from_iter(list.clone());
                list.extend(
                    objects
                        .iter()
                        .filter(|&new| present.insert(new.clone()))
                        .cloned(),
                );
                list.into()
            }
            Self::Remove { objects } => {
                let unwanted = HashSet::<&Value>::from_iter(objects);
                list(old)?
                    .into_iter()
                    .filter(|item| !unwanted.contains(item))
                    .collect()
            }
        }))
    }
}

fn sum(old: &Value, amount: &Number) -> Option<Value> {
    match old.as_i64().zip(amount.as_i64()) {
        Some((old, amount)) => old.checked_add(amount).map(Value::from),
        None => Number::from_f64(old.as_f64()? + amount.as_f64()?).map(Value::from),
    }
}
