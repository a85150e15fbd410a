//! Apple's provider protocols: the binary interface, its feedback service, and the tokens that
//! authenticate providers over HTTP/2.

mod binary;
mod provider_token;

pub use binary::{Notification, Rejection, Status, feedback_tuple};
pub use provider_token::{ProviderToken, TokenFault};

use crate::webpush::Urgency;

/// The urgency that one of Apple's priorities stands for.
pub fn urgency(priority: u8) -> Option<Urgency> {
    match priority {
        10 => Some(Urgency::High),
        5 => Some(Urgency::Low),
        1 => Some(Urgency::VeryLow),
        _ => None,
    }
}
