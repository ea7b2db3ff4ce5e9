//! The procedures of Rw and Gx, message by message, in virtual time.

mod admission;
mod answers;
mod bindings;
mod captures;
mod events;
mod gateway;
mod gx;
mod hostile;
#[path = "../../../policy/tests/policy/kernel.rs"]
mod kernel;
mod notation;
mod predefined;
mod pull;
mod push;
mod recovery;
mod results;
mod user_plane;
