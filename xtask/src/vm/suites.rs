//! What runs in the guest.

/// One run of one test program.
#[derive(Clone)]
pub(super) struct Suite {
    /// The name of cargo's test target.
    pub(super) target: &'static str,
    /// For `RWGATE_MODES`.
    pub(super) modes: &'static str,
    /// For the test harness.
    pub(super) arguments: String,
}

/// Between them, these take both hooks and both ways of forwarding.
const MODES: &str = "tc-kernel,xdp-direct";

fn suite(target: &'static str, arguments: &str) -> Suite {
    Suite { target, modes: MODES, arguments: arguments.into() }
}

pub(super) fn all() -> Vec<Suite> {
    vec![
        suite("sctp", "--ignored"),
        suite("interop", "--ignored"),
        suite("programs", ""),
        suite("gateway", "--include-ignored"),
    ]
}

/// What the host cannot run, and what most depends on the kernel's version.
pub(super) fn brief() -> Vec<Suite> {
    vec![suite("sctp", "--ignored"), suite("interop", "--ignored"), suite("programs", "verifier")]
}
