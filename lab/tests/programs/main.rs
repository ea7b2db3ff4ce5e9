//! Seeded tests of the loaded programs, through `test_run` and without the agent.

mod checksums;
mod fast_path;
mod linear_scan;
mod mutation;
mod transactions;
mod verifier;
