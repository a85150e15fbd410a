//! Parse's installations and pushes.

pub(crate) mod installations;
pub(crate) mod push;
pub(crate) mod schedule;
