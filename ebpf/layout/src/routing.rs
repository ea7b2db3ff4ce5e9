//! What the stack would do that the kernel's route look-up for eBPF does not tell.

record! {
    /// The agent keeps this true. Arrays are by family.
    pub struct Routing {
        /// The agent moves this on while it lives. Past it, the rest may be out of date.
        pub trusted_until_ns: u64,
        /// Netfilter may translate addresses.
        pub has_nat: [bool; 2],
        /// Routes depend on something that only the stack knows, such as a firewall mark.
        pub needs_stack: [bool; 2],
        /// Routes depend on the DSCP.
        pub by_dscp: [bool; 2],
        pub has_ipsec: bool,
        /// One of the classifier's tables for IPsec and route MTUs has filters.
        pub has_exceptions: bool,
        /// The operator filters what the stack forwards, and may count on direct packets not to meet that.
        pub has_forward_filter: bool,
        pub reserved: [u8; 7],
    }
}

/// Entries in the `slow_flows` map.
pub const SLOW_FLOWS: u32 = 1024;
