//! Keeps a [`Stack`] true, by the kernel's notices.

use std::{fs, io, time::Duration};

use netlink_sys::protocols::{NETLINK_NETFILTER, NETLINK_ROUTE, NETLINK_XFRM};

use super::{
    Routes, Rules, Stack, ipsec,
    netfilter::{self, Chains},
};
use crate::{
    Error,
    error::During,
    kernel::netlink::{self, Netlink},
};

/// The most datagrams that are taken from one socket at a time.
const BATCH: usize = 1024;
const FOLLOWING: &str = "follow the routes, the IPsec policies and the NAT chains";

/// Notices have a socket of their own, so that losing some cannot spoil a listing.
struct Source {
    questions: Netlink,
    notices: Netlink,
}

/// What must be listed again.
#[derive(Clone, Copy, Default)]
#[expect(clippy::struct_excessive_bools, reason = "each goes stale by itself")]
struct Stale {
    routes: bool,
    rules: bool,
    policies: bool,
    chains: bool,
}

pub struct Watcher {
    route: Source,
    /// `None` where the kernel lacks them.
    xfrm: Option<Source>,
    netfilter: Option<Source>,
    nftables: Chains,
    stale: Stale,
    stack: Stack,
}

impl Source {
    fn open(protocol: isize, groups: &[u32]) -> io::Result<Self> {
        Ok(Self {
            notices: Netlink::subscribe(protocol, groups)?,
            questions: Netlink::open(protocol)?,
        })
    }

    fn open_if_supported(protocol: isize, groups: &[u32]) -> io::Result<Option<Self>> {
        match Self::open(protocol, groups) {
            Err(error) if error.raw_os_error() == Some(libc::EPROTONOSUPPORT) => Ok(None),
            opened => opened.map(Some),
        }
    }

    /// Tells whether notices were lost.
    fn take(&mut self, mut each: impl FnMut(u16, &[u8])) -> bool {
        let mut has_lost = false;
        for _ in 0..BATCH {
            match self.notices.take_notices(&mut each) {
                Ok(true) => {}
                Ok(false) => break,
                Err(_) => has_lost = true,
            }
        }
        has_lost
    }
}

impl Watcher {
    pub fn start() -> Result<Self, Error> {
        let start = || {
            let groups = [
                libc::RTNLGRP_IPV4_ROUTE,
                libc::RTNLGRP_IPV6_ROUTE,
                libc::RTNLGRP_IPV4_RULE,
                libc::RTNLGRP_IPV6_RULE,
            ];
            let mut watcher = Self {
                route: Source::open(NETLINK_ROUTE, &groups)?,
                xfrm: Source::open_if_supported(NETLINK_XFRM, &ipsec::GROUPS)?,
                netfilter: Source::open_if_supported(NETLINK_NETFILTER, &[netfilter::GROUP])?,
                nftables: Chains::default(),
                stale: Stale { routes: true, rules: true, policies: true, chains: true },
                stack: Stack::default(),
            };
            watcher.list_stale().map(|()| watcher)
        };
        start().during("read the routes, the IPsec policies and the NAT chains")
    }

    pub fn stack(&self) -> &Stack {
        &self.stack
    }

    /// Waits for notices, at most for `patience`. After success the stack is up to date.
    pub fn wait(&mut self, patience: Duration) -> Result<(), Error> {
        let sources = std::iter::once(&self.route).chain(&self.xfrm).chain(&self.netfilter);
        netlink::wait_for_any(sources.map(|source| &source.notices), patience).during(FOLLOWING)?;
        let stale = &mut self.stale;
        let routes = &mut self.stack.routes;
        let has_lost = self.route.take(|kind, body| match kind {
            libc::RTM_NEWROUTE | libc::RTM_DELROUTE if routes.may_displace(body) => {
                stale.routes = true;
            }
            libc::RTM_NEWROUTE => routes.add(body),
            libc::RTM_NEWRULE | libc::RTM_DELRULE => stale.rules = true,
            _ => {}
        });
        stale.routes |= has_lost;
        stale.rules |= has_lost;
        if let Some(xfrm) = &mut self.xfrm {
            let has_lost = xfrm.take(|_, _| stale.policies = true);
            stale.policies |= has_lost;
        }
        if let Some(source) = &mut self.netfilter {
            let has_lost = source.take(|kind, _| stale.chains |= netfilter::is_about_chains(kind));
            stale.chains |= has_lost;
        }
        self.list_stale().during(FOLLOWING)
    }

    fn list_stale(&mut self) -> io::Result<()> {
        if let Some(xfrm) = self.xfrm.as_mut().filter(|_| self.stale.policies) {
            self.stack.policies = ipsec::policies(&mut xfrm.questions)?;
        }
        if let Some(source) = self.netfilter.as_mut().filter(|_| self.stale.chains) {
            self.nftables = Chains::list(&mut source.questions)?;
        }
        if self.stale.rules {
            self.stack.rules = Rules::list(&mut self.route.questions)?;
        }
        if self.stale.routes {
            self.stack.routes = Routes::list(&mut self.route.questions)?;
        }
        self.stale = Stale::default();
        // No notice tells of these.
        let chains = self.nftables.with_legacy();
        self.stack.has_nat = chains.has_nat;
        self.stack.has_forward_filter = chains.has_forward_filter;
        self.stack.hashes_ports = ["ipv4", "ipv6"].map(|family| {
            let policy =
                fs::read_to_string(format!("/proc/sys/net/{family}/fib_multipath_hash_policy"));
            policy.is_ok_and(|policy| policy.trim() != "0")
        });
        Ok(())
    }
}
