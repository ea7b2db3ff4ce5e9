//! The settings that say how multipath routes spread. The kernel announces no change of them.

use std::fs;

/// Arrays are by family. A setting that the kernel lacks is empty.
#[derive(Default, PartialEq, Eq)]
pub(super) struct Multipath {
    policy: [String; 2],
    fields: [String; 2],
    seed: String,
    /// A path whose neighbour does not answer is passed over.
    pub(super) heeds_neighbours: bool,
}

fn setting(family: &str, name: &str) -> String {
    let text = fs::read_to_string(format!("/proc/sys/net/{family}/fib_multipath_{name}"));
    text.unwrap_or_default().trim().into()
}

fn is_on(setting: &str) -> bool {
    !matches!(setting, "" | "0")
}

impl Multipath {
    pub(super) fn read() -> Self {
        let both = |name| ["ipv4", "ipv6"].map(|family| setting(family, name));
        Self {
            policy: both("hash_policy"),
            fields: both("hash_fields"),
            seed: setting("ipv4", "hash_seed"),
            heeds_neighbours: is_on(&setting("ipv4", "use_neigh")),
        }
    }

    pub(super) fn hashes_ports(&self) -> [bool; 2] {
        self.policy.each_ref().map(|policy| is_on(policy))
    }
}
