//! The session model and the engine that decides on it.

pub mod enforce;
