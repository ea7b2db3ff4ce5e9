//! The table of sessions, and the containers that the engine keeps beside it.

pub(crate) mod keys_by_hash;
pub(crate) mod recent;
pub(crate) mod table;
