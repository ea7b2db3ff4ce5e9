//! Everything that runs on any kernel, in one binary.

mod captures;
mod codec;
