//! Finds out whether netfilter translates addresses, and whether it filters what is forwarded.

use std::{fs, io, path::Path};

use crate::kernel::netlink::{Attributes, Netlink};

const NFTABLES: u16 = 10 << 8;
const GET_CHAIN: u16 = NFTABLES | 4;
/// The messages up to this one are about tables, chains and rules. The rest are about sets.
const DELETE_RULE: u16 = NFTABLES | 8;
pub(super) const GROUP: u32 = 7;
const CHAIN_TABLE: u16 = 1;
const CHAIN_HOOK: u16 = 4;
const CHAIN_RULES: u16 = 6;
const CHAIN_TYPE: u16 = 7;
const HOOK_NUMBER: u16 = 1;
/// The guard's table, which lets every enforced interface forward.
const OWN_TABLE: &str = "rwgate";

#[derive(Clone, Copy, Default)]
pub(super) struct Chains {
    /// By family.
    pub(super) has_nat: [bool; 2],
    pub(super) has_forward_filter: bool,
}

pub(super) fn is_about_chains(notice: u16) -> bool {
    (NFTABLES..=DELETE_RULE).contains(&notice)
}

impl Chains {
    /// Those of nftables, and of iptables on top of it.
    pub(super) fn list(netfilter: &mut Netlink) -> io::Result<Self> {
        let mut chains = Self::default();
        match netfilter.list(GET_CHAIN, &[0; 4], |body| chains.add(body)) {
            // The kernel has no nftables.
            Err(error) if error.raw_os_error() == Some(libc::EINVAL) => Ok(chains),
            listed => listed.map(|_| chains),
        }
    }

    fn add(&mut self, body: &[u8]) -> Option<()> {
        let attributes = Attributes(body.get(4..)?);
        let families = match i32::from(body[0]) {
            libc::NFPROTO_IPV4 => 0..1,
            libc::NFPROTO_IPV6 => 1..2,
            libc::NFPROTO_INET => 0..2,
            _ => return None,
        };
        if attributes.text(CHAIN_TYPE)? == "nat" && attributes.array(CHAIN_RULES) != Some([0; 4]) {
            self.has_nat[families].fill(true);
        }
        let hook = i32::from_be_bytes(attributes.nested(CHAIN_HOOK).array(HOOK_NUMBER)?);
        self.has_forward_filter |=
            hook == libc::NF_INET_FORWARD && attributes.text(CHAIN_TABLE)? != OWN_TABLE;
        Some(())
    }

    /// Adds the tables of legacy iptables, which sends no notices.
    pub(super) fn with_legacy(self) -> Self {
        let [v4, v6] = self.has_nat;
        Self {
            has_nat: [v4 || has_legacy("ip", "nat"), v6 || has_legacy("ip6", "nat")],
            has_forward_filter: self.has_forward_filter
                || has_legacy("ip", "filter")
                || has_legacy("ip6", "filter"),
        }
    }
}

/// Only root may read the list of tables, so any other user goes by the table's module.
fn has_legacy(family: &str, table: &str) -> bool {
    match fs::read_to_string(format!("/proc/thread-self/net/{family}_tables_names")) {
        Ok(tables) => tables.lines().any(|name| name == table),
        Err(error) if error.kind() == io::ErrorKind::NotFound => false,
        Err(_) => Path::new(&format!("/sys/module/{family}table_{table}/initstate")).exists(),
    }
}
