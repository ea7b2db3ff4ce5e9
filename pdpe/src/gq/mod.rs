//! Gq (3GPP TS 29.209) and Gq' (ETSI TS 183 017) as pure functions. An AAR is read into a
//! [`Request`], which turns one [`Call`] into the next, whose [`Grant`]s are the Rw rules.

mod authorize;
mod binding;
mod call;
mod filter;
mod grant;
mod read;
mod request;
pub(crate) mod results;
mod service;
pub(crate) mod token;
mod write;

use rwgate_diameter::{Fault, ResultCode};

pub(crate) use binding::unknown_end;
pub use call::Call;
pub use filter::FlowFilter;
pub use grant::{Class, Grant, Grants, Total, totals};
pub use request::{Action, Component, Flow, FlowId, MediaType, Request, UpDown};
pub use write::{af_request, termination};

/// Media components in a session.
pub const MAX_COMPONENTS: usize = 16;
/// Flows in a session.
pub const MAX_FLOWS: usize = 64;
/// Filters of one flow, over all the dialogues of a forked call.
pub const MAX_FILTERS: usize = 16;
/// Octets in a Flow-Description, a User-Name or an AF-Charging-Identifier.
pub const MAX_TEXT: usize = 256;

fn invalid(reason: impl Into<String>) -> Fault {
    Fault::new(ResultCode::INVALID_SERVICE_INFORMATION, reason)
}

fn over_limit(limit: usize, what: &str) -> Fault {
    Fault::new(ResultCode::INSUFFICIENT_RESOURCES, format!("at most {limit} {what}"))
}
