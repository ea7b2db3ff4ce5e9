//! What runs in the guest.

/// One run of one test program.
#[derive(Clone)]
pub(super) struct Suite {
    /// The name of cargo's test target.
    pub(super) target: &'static str,
    /// For `RWGATE_MODES`.
    pub(super) modes: &'static str,
    /// Parts of the tests' names. Without any, all run.
    pub(super) filters: String,
}

/// Between them, these take both hooks and both ways of forwarding.
const MODES: &str = "tc-kernel,xdp-direct";

fn suite(target: &'static str, filters: &str) -> Suite {
    Suite { target, modes: MODES, filters: filters.into() }
}

pub(super) fn all() -> Vec<Suite> {
    vec![
        suite("sctp", ""),
        suite("interop", "sctp:: vlan::"),
        suite("programs", ""),
        suite("gateway", ""),
    ]
}

/// What the host cannot run, and what most depends on the kernel's version.
pub(super) fn brief() -> Vec<Suite> {
    vec![suite("sctp", ""), suite("interop", "sctp:: vlan::"), suite("programs", "verifier")]
}
