//! What the store promises, checked on SQLite and on Postgres alike.

mod batches;
mod channels;
mod fixture;
mod groups;
mod keys;
mod messages;
mod versions;
mod wakeups;
