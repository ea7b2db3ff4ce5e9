//! The whole chain in the namespace lab: application function, `rwgate-pdpe`, `rwgate`, packets.

mod application;
mod chain;
mod commands;
mod erlang;
mod ng;
mod phones;
mod sipp;
mod state;
