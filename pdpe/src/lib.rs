//! A small Rw policy server for demos, tests and load.
