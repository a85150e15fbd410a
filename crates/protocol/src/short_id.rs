use std::fmt;

use uuid::Uuid;

const ALPHABET: &[u8; 62] = b"0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz";

/// Ten letters and digits: a Parse `objectId` or a PPNS `push_id`. An `objectId` gives access to
/// its installation, so `Debug` is blank.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct ShortId([u8; 10]);

impl ShortId {
    /// Generates a random ID.
    pub fn random() -> Self {
        Self::from_bits(Uuid::new_v4().as_u128())
    }

    pub(crate) fn from_bits(mut bits: u128) -> Self {
        Self(std::array::from_fn(|_| {
            let digit = ALPHABET[(bits % 62) as usize];
            bits /= 62;
            digit
        }))
    }

    /// The reverse of [`ShortId::as_str`].
    pub fn parse(text: &str) -> Option<Self> {
        let id: [u8; 10] = text.as_bytes().try_into().ok()?;
        id.iter().all(u8::is_ascii_alphanumeric).then_some(Self(id))
    }

    /// The ten characters.
    pub fn as_str(&self) -> &str {
        str::from_utf8(&self.0).expect("letters and digits are UTF-8")
    }
}

impl fmt::Debug for ShortId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("ShortId(..)")
    }
}
