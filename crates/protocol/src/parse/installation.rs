use std::borrow::Cow;
use std::collections::BTreeSet;
use std::fmt;

use serde::{Serialize, Serializer};
use serde_json::{Map, Value};

use super::{InvalidRequest, Update, is_channel_name};
use crate::{DeviceToken, ShortId, time};

pub(super) const LARGEST_JSON: usize = 16 * 1024;
pub(super) const INSTALLATION_ID: &str = "installationId";

/// The ID that a device chose for itself. Together with the app's ID it gives access to the
/// mailbox, so `Debug` is blank.
#[derive(Clone, PartialEq, Eq)]
pub struct InstallationId(String);

impl InstallationId {
    /// Accepts 1 to 100 characters. Case is ignored, because the RTOS SDK converts IDs to lower
    /// case.
    pub fn parse(text: &str) -> Option<Self> {
        (!text.is_empty() && is_channel_name(text)).then(|| Self(text.to_ascii_lowercase()))
    }

    /// The name in lower case.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for InstallationId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("InstallationId(..)")
    }
}

/// An app on one device, as the REST API shows it.
#[derive(Clone, PartialEq)]
pub struct Installation {
    object_id: ShortId,
    id: InstallationId,
    token: DeviceToken,
    created_at: i64,
    updated_at: i64,
    fields: Map<String, Value>,
}

impl Installation {
    /// An installation with no client fields. Times are Unix milliseconds.
    pub fn new(
        object_id: ShortId,
        id: InstallationId,
        token: DeviceToken,
        created_at: i64,
    ) -> Self {
        Self {
            object_id,
            id,
            token,
            created_at,
            updated_at: created_at,
            fields: Map::new(),
        }
    }

    /// Restores the values of [`Installation::fields_json`] and [`Installation::updated_at`].
    pub fn with_fields(self, json: &str, updated_at: i64) -> Option<Self> {
        let fields = serde_json::from_str(json).ok()?;
        Some(Self {
            fields,
            updated_at,
            ..self
        })
    }

    /// Its `objectId`.
    pub fn object_id(&self) -> ShortId {
        self.object_id
    }

    /// Its `installationId`.
    pub fn id(&self) -> &InstallationId {
        &self.id
    }

    /// When it was created.
    pub fn created_at(&self) -> i64 {
        self.created_at
    }

    /// When a field last changed.
    pub fn updated_at(&self) -> i64 {
        self.updated_at
    }

    /// The fields that clients have set.
    pub fn fields_json(&self) -> String {
        serde_json::to_string(&self.fields).expect("a map of values serializes")
    }

    /// The channels that the installation is subscribed to.
    pub fn channels(&self) -> BTreeSet<&str> {
        let listed = self.fields.get("channels").and_then(Value::as_array);
        listed
            .into_iter()
            .flatten()
            .filter_map(Value::as_str)
            .collect()
    }

    /// A field's value, whether a client or the server set it.
    pub fn field(&self, name: &str) -> Option<Cow<'_, Value>> {
        let text = match name {
            "objectId" => self.object_id.as_str().to_owned(),
            INSTALLATION_ID => self.id.0.clone(),
            "deviceToken" => self.token.to_hex(),
            "createdAt" => time::format(self.created_at),
            "updatedAt" => time::format(self.updated_at),
            _ => return self.fields.get(name).map(Cow::Borrowed),
        };
        Some(Cow::Owned(text.into()))
    }

    /// Returns the installation with `update` applied. An update that changes nothing leaves
    /// `updatedAt` alone.
    pub fn updated(&self, update: &Update, now: i64) -> Result<Self, InvalidRequest> {
        if update.installation_id().is_some_and(|id| *id != self.id) {
            return Err(InvalidRequest::ReadOnly(INSTALLATION_ID));
        }
        if update
            .token
            .as_ref()
            .is_some_and(|hex| DeviceToken::from_hex(hex) != Some(self.token))
        {
            return Err(InvalidRequest::ReadOnly("deviceToken"));
        }
        let mut next = self.clone();
        update.apply(&mut next.fields)?;
        let is_name = |name: &Value| name.as_str().is_some_and(is_channel_name);
        let is_list = |list: &Value| list.as_array().is_some_and(|list| list.iter().all(is_name));
        if !next.fields.get("channels").is_none_or(is_list) {
            return Err(InvalidRequest::Channels);
        }
        let json = next.fields_json();
        if json.len() > LARGEST_JSON {
            return Err(InvalidRequest::TooLarge);
        }
        // The stored JSON must parse again. It nests each field one level deeper than the request's
        // parser saw, so it may exceed the depth limit.
        serde_json::from_str::<Value>(&json)
            .map_err(|_| InvalidRequest::Unreadable("installation".into()))?;
        if next.fields != self.fields {
            next.updated_at = now.max(self.updated_at);
        }
        Ok(next)
    }
}

impl Serialize for Installation {
    /// The IDs go first, since the RTOS SDK looks for them in the first 400 bytes.
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let ours = [
            "objectId",
            INSTALLATION_ID,
            "deviceToken",
            "createdAt",
            "updatedAt",
        ];
        let names = ours
            .into_iter()
            .chain(self.fields.keys().map(String::as_str));
        serializer.collect_map(names.map(|name| (name, self.field(name))))
    }
}
