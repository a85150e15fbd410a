//! One folder per feature.

pub(crate) mod apps;
pub(crate) mod blocklist;
pub(crate) mod bridges;
pub(crate) mod broadcasts;
pub(crate) mod groups;
pub(crate) mod import;
pub(crate) mod keys;
pub(crate) mod parse;
pub(crate) mod polling;
pub(crate) mod ppns;
pub(crate) mod receipts;
pub(crate) mod wakeups;
