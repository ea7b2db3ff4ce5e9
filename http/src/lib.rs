//! What the control sockets and the metrics of both programs share.

mod listen;
pub mod metrics;

pub use listen::{connect, listen, remove_stale, serve_tcp, serve_unix};
