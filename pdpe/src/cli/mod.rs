//! One file for each subcommand, and what they share.

mod connection;
mod load;
mod output;
mod play;

pub(crate) use load::Load;
pub(crate) use play::Play;
