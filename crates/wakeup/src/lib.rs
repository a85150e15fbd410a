//! Waking devices that have left their socket to save battery.
//!
//! Only a machine inside a carrier's network can reach such a device. It runs the [`relay`], and the
//! push server calls that through a [`Carrier`].

mod carrier;
mod relay;
mod waker;

pub use carrier::{Carrier, Carriers, InvalidCarrier};
pub use relay::relay;
pub use waker::keep_waking;
