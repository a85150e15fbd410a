//! All that differs between SQLite and Postgres, so that each statement is written once.

mod batch;
mod connection;
mod database;

pub(crate) use batch::Batch;
pub(crate) use connection::{Connection, Param, Row, corrupt};
pub(crate) use database::Database;
