//! Listening, for the commands that do.

mod listener;
mod stream;
mod tls;

pub(crate) use listener::{Listeners, bind};
pub(crate) use tls::Certificate;
