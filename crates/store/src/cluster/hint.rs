//! Hints as text, which is how `NOTIFY` carries them.

use std::fmt;

use pushbell_protocol::{DeviceId, Dialect, Position};

use crate::mailbox::Hint;

impl Hint {
    pub(super) fn merge(&mut self, other: Self) {
        self.previous = self.previous.filter(|_| *self == other);
        self.position = self.position.max(other.position);
        self.connection = self.connection.max(other.connection);
    }

    /// Further fields are ignored, so that a later release may add some.
    pub(super) fn parse(text: &str) -> Option<Self> {
        let mut fields = text.split(',');
        Some(Self {
            device: (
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
        let (device, dialect) = self.device;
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
