//! Black-box stories: the real binary, real sockets and real databases.

mod apns_binary;
mod apns_http;
mod apps;
mod bad_frames;
mod bad_requests;
mod commands;
mod compose;
mod delivery;
mod desktop;
mod durability;
mod groups;
mod handshake;
mod http;
mod installations;
mod parse_push;
mod ppns;
mod recovery;
mod rest;
mod simplepush;
mod startup;
mod support;
mod tls;
mod vapid;
mod wakeup;
mod webpush;
