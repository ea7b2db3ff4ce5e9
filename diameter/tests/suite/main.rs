//! Everything that runs on any kernel, in one binary.

mod admission;
mod captures;
mod codec;
mod failover;
mod fixture;
mod liveness;
mod node;
mod requests;
mod tls;
