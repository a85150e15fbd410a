use std::fmt;

use pushbell_protocol::{DeviceId, Dialect, Position};

use crate::live::DeviceKey;
use crate::mailbox::devices::Device;

/// Where a device stands. Both numbers only rise, so a hint that is late or repeated does no harm.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Hint {
    pub(crate) holder: DeviceKey,
    pub(crate) position: Position,
    /// Any connection with a lower number has been superseded.
    pub(crate) connection: i64,
    /// Where it stood before, if all that has come since is one message, at `position`.
    pub(crate) previous: Option<Position>,
}

impl Hint {
    pub(crate) fn of(id: DeviceId, device: &Device) -> Self {
        Self {
            holder: (id, device.dialect),
            position: device.position,
            connection: device.connection,
            previous: None,
        }
    }

    pub(super) fn merge(&mut self, other: Self) {
        self.previous = self.previous.filter(|_| *self == other);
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
            previous: fields
                .next()
                .and_then(|field| field.parse().ok())
                .map(Position),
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
        )?;
        self.previous
            .map_or(Ok(()), |previous| write!(f, ",{}", previous.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PLAIN: &str = "0123456789abcdef0123456789abcdef,webpush,7,3";

    #[test]
    fn nodes_of_other_releases_may_write_fewer_fields_or_more() {
        let respelt = |text: &str| Hint::parse(text).unwrap().to_string();
        assert_eq!(respelt(PLAIN), PLAIN);
        assert_eq!(respelt(&format!("{PLAIN},5,later")), format!("{PLAIN},5"));
    }

    #[test]
    fn two_messages_are_no_longer_one() {
        let mut hint = Hint::parse(&format!("{PLAIN},5")).unwrap();
        hint.merge(Hint {
            position: Position(8),
            previous: Some(Position(7)),
            ..hint
        });
        assert_eq!((hint.position, hint.previous), (Position(8), None));
    }
}
