//! The host's interfaces: what the programs know of them, and how they are attached to them.

pub(crate) mod host;
pub(crate) mod links;
