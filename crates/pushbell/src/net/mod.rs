//! Listening, for the commands that do.

mod admission;
mod any_client;
mod http;
mod listener;
mod stream;
mod tls;

pub(crate) use admission::Limits;
pub(crate) use listener::{Listeners, bind};
pub(crate) use stream::{Accepted, TlsStream};
pub(crate) use tls::{Certificate, Peers, new_key, params as certificate_params};
