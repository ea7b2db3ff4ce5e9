//! Gq and Gq': the mappings, the server in virtual time, and the two commands on loopback.

mod annex_a;
mod commands;
mod faults;
mod fixture;
mod notices;
mod phones;
mod requests;
mod rx;
mod sdp;
mod serve;
mod service;
mod sessions;
