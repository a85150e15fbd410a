//! All that differs between SQLite and Postgres, so that each statement is written once.

mod batch;
mod connection;
mod database;
pub(crate) mod migrations;
mod permits;
mod postgres;
pub(crate) mod schema;
pub(crate) mod settings;
mod sqlite;
mod usage;

pub(crate) use batch::Batch;
pub(crate) use connection::{Connection, Param, Row, corrupt};
pub(crate) use database::Database;
pub(crate) use permits::{CONNECTIONS, Purpose};
pub(crate) use postgres::{Listener, STALE_TIMEOUT};
pub(crate) use sqlite::{Access, connect as connect_to_sqlite};
pub(crate) use usage::Usage;
