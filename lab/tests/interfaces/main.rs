//! The agent among other programs, stacked devices, and interfaces that come late or by thousands.

mod foreign;
mod guest;
mod late;
mod maps;
mod others;
mod reports;
mod scale;
mod stacks;
mod warnings;
