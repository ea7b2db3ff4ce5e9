//! The table of sessions, and the containers that the engine keeps beside it.

pub(crate) mod digests;
pub(crate) mod keys_by_hash;
pub(crate) mod recent;
mod slot;
pub(crate) mod table;
