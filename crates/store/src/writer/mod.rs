//! The one path by which mailboxes change.
//!
//! Callers queue an [`Op`]. The [`Writer`] takes all that have queued and runs them as one
//! `transaction`, which reads the rows they touch, lets the `state` decide each outcome in memory,
//! and writes the result back with one statement per table.

pub(crate) mod acks;
pub(crate) mod commit;
pub(crate) mod deletions;
pub(crate) mod errands;
pub(crate) mod op;
pub(crate) mod task;
pub(crate) mod transaction;
