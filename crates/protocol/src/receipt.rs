//! Delivery receipts (RFC 8030, section 5.1), and the `Prefer` header that requests them (RFC
//! 7240).

use std::time::Duration;

/// The relation of the `Link` to a receipt.
pub const RELATION: &str = "urn:ietf:params:push:receipt";

/// A message's delivery state.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ReceiptState {
    /// The message is waiting for its device.
    Stored,
    /// The message has been written to the device's socket, but not yet acked.
    Sent,
    /// The device has acked it.
    Delivered,
    /// The device could not decrypt it.
    Undecryptable,
    /// The device could not hand it to the application, or the application failed on it.
    Failed,
    /// Its TTL ran out.
    Expired,
    /// A later message took its place.
    Replaced,
    /// Its sender deleted it.
    Withdrawn,
    /// Its subscription ended.
    Gone,
}

// The former name. Unlike a type alias, a re-export allows `use State::Variant`.
#[doc(hidden)]
pub use ReceiptState as State;

impl ReceiptState {
    /// The state's name in the API and in the database.
    pub fn name(self) -> &'static str {
        match self {
            Self::Stored => "stored",
            Self::Sent => "sent",
            Self::Delivered => "delivered",
            Self::Undecryptable => "undecryptable",
            Self::Failed => "failed",
            Self::Expired => "expired",
            Self::Replaced => "replaced",
            Self::Withdrawn => "withdrawn",
            Self::Gone => "gone",
        }
    }

    /// The reverse of [`ReceiptState::name`].
    pub fn named(name: &str) -> Option<Self> {
        use ReceiptState::*;
        let all = [
            Stored,
            Sent,
            Delivered,
            Undecryptable,
            Failed,
            Expired,
            Replaced,
            Withdrawn,
            Gone,
        ];
        all.into_iter().find(|state| state.name() == name)
    }

    /// Whether the message has left its mailbox.
    pub fn is_outcome(self) -> bool {
        !matches!(self, Self::Stored | Self::Sent)
    }

    /// Whether a receipt may change to `next`. An outcome is final, except that `Delivered` may
    /// become `Failed`: a browser reports an application's failure after it has acked.
    pub fn may_become(self, next: Self) -> bool {
        match self {
            Self::Stored | Self::Sent => next != self && next != Self::Stored,
            Self::Delivered => next == Self::Failed,
            _ => false,
        }
    }
}

/// What a `Prefer` header asks for. Other preferences are ignored, as RFC 7240 requires.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Preferences {
    /// `respond-async`.
    pub receipt: bool,
    /// `wait=N`.
    pub wait: Option<Duration>,
}

impl Preferences {
    /// Reads the header's lines, joined by commas.
    pub fn parse(header: &str) -> Self {
        let mut wanted = Self::default();
        for preference in header.split(',') {
            let preference = preference.split(';').next().unwrap_or_default();
            let (name, value) = preference.split_once('=').unwrap_or((preference, ""));
            let is = |expected| name.trim().eq_ignore_ascii_case(expected);
            let seconds = crate::webpush::parse_ttl(Some(value.trim().trim_matches('"'))).ok();
            wanted.receipt |= is("respond-async");
            wanted.wait = wanted
                .wait
                .or(seconds.filter(|_| is("wait")).map(Duration::from_secs));
        }
        wanted
    }
}
