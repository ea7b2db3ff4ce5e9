//! The host's interfaces: what the programs know of them, and how they are attached to them.

pub(crate) mod follow;
pub(crate) mod hooks;
pub(crate) mod host;
pub(crate) mod look;
pub(crate) mod maps;
pub(crate) mod roles;
