//! Wakes devices that have closed their socket to save battery.
//!
//! Only a machine inside a carrier's network can reach such a device. That machine runs the
//! [`relay`], which the push server calls through a [`Carrier`].

mod carrier;
mod relay;
mod waker;

pub use carrier::{Carrier, Carriers, InvalidCarrier};
pub use relay::relay;
pub use waker::keep_waking;
