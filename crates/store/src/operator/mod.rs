//! What operators ask of the store.

pub(crate) mod activity;
pub(crate) mod inspection;
pub(crate) mod transfer;
