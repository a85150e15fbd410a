use std::fmt;

use pushbell_protocol::{DeviceId, Dialect, Position};

use crate::hub::Holder;
use crate::tables::devices::Device;

/// Where a device stands. Both numbers only rise, so a hint that is late or repeated does no harm.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Hint {
    pub(crate) holder: Holder,
    pub(crate) position: Position,
    /// Any connection with a lower number has been superseded.
    pub(crate) connection: i64,
}

impl Hint {
    pub(crate) fn of(id: DeviceId, device: &Device) -> Self {
        Self {
            holder: (id, device.dialect),
            position: device.position,
            connection: device.connection,
        }
    }

    pub(super) fn merge(&mut self, other: Self) {
        self.position = self.position.max(other.position);
        self.connection = self.connection.max(other.connection);
    }

    /// Further fields are ignored, so that a later release may add some.
    pub(super) fn parse(text: &str) -> Option<Self> {
        let mut fields = text.split(',');
        Some(Self {
            holder: (
                DeviceId::parse(fields.next()?)?,
                Dialect::named(fields.next()?)?,
            ),
            position: Position(fields.next()?.parse().ok()?),
            connection: fields.next()?.parse().ok()?,
        })
    }
}

impl fmt::Display for Hint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (device, dialect) = self.holder;
        write!(
            f,
            "{},{},{},{}",
            device.to_uaid(),
            dialect.name(),
            self.position.0,
            self.connection
        )
    }
}
