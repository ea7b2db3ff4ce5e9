//! The few routes and rules that the programs' route look-up does not follow as the stack does.

use std::{collections::BTreeSet, io, net::IpAddr};

use ipnetwork::IpNetwork;
use rwgate_layout::Family;

use super::ipsec::whole;
use crate::{
    Host,
    kernel::netlink::{Attributes, Netlink, attribute},
};

/// The size of `rtmsg` and of `fib_rule_hdr`.
const HEADER: usize = 12;
const METRIC_LOCKS: u16 = 1;
const METRIC_MTU: u16 = 2;
const ROUTE_NEXT_HOP_ID: u16 = 30;
const RULE_INTERFACE: u16 = 3;
const RULE_MARK: u16 = 10;
const RULE_TUNNEL_ID: u16 = 12;
const RULE_MARK_MASK: u16 = 16;
const RULE_VRF: u16 = 19;
const RULE_DSCP: u16 = 25;
/// The attributes of a rule that select by the IP header's addresses or by an interface, or that
/// select nothing: `FRA_DST`, `SRC`, `IIFNAME`, `GOTO`, `PRIORITY`, both `SUPPRESS`, `TABLE`,
/// `OIFNAME`, `PAD`, `L3MDEV` and `PROTOCOL`. The marks count too, since the look-up sees none.
const PLAIN_RULE: [u16; 14] =
    [1, 2, 3, 4, 6, 13, 14, 15, 17, 18, 19, 21, RULE_MARK, RULE_MARK_MASK];
/// Past this many, a route's MTU is taken to hold for its whole family.
const MOST_MTU_ROUTES: usize = 1024;

/// Arrays are by family.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Rules {
    /// By a firewall mark, or by something else that is not in the packet.
    pub by_mark: [bool; 2],
    pub by_dscp: [bool; 2],
    /// By the interface that a packet came in on, or by its VRF.
    pub by_interface: [bool; 2],
    pub(super) by_source: [bool; 2],
    /// By the ports, or by anything that is not known here.
    pub(super) by_more: [bool; 2],
}

/// A route with an MTU that is not locked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct MtuRoute {
    pub destination: IpNetwork,
    pub mtu: u32,
    /// 0 if it has several.
    pub(super) interface: u32,
}

/// The flags stay set until the routes are next listed.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Routes {
    with_mtu: BTreeSet<MtuRoute>,
    pub has_multipath: [bool; 2],
    pub has_dscp: [bool; 2],
    /// A route is only for some sources.
    pub(super) has_sources: [bool; 2],
    /// One of the routes that encapsulate.
    pub encapsulating: Option<IpNetwork>,
}

fn family(body: &[u8]) -> Option<Family> {
    match i32::from(*body.first()?) {
        libc::AF_INET => Some(Family::V4),
        libc::AF_INET6 => Some(Family::V6),
        _ => None,
    }
}

impl Rules {
    pub(super) fn list(route: &mut Netlink) -> io::Result<Self> {
        let mut rules = Self::default();
        route.list(libc::RTM_GETRULE, &[0; HEADER], |body| {
            let attributes = Attributes(body.get(HEADER..)?);
            let family = family(body)? as usize;
            let has = |kind| attributes.bytes(kind).is_some();
            rules.by_mark[family] |=
                [RULE_MARK, RULE_MARK_MASK, RULE_TUNNEL_ID].into_iter().any(has);
            rules.by_interface[family] |= has(RULE_INTERFACE) || has(RULE_VRF);
            rules.by_source[family] |= body[2] != 0;
            rules.by_more[family] |= attributes.iter().any(|(kind, _)| !PLAIN_RULE.contains(&kind));
            rules.by_dscp[family] |= body[3] != 0 || has(RULE_DSCP);
            None::<()>
        })?;
        Ok(rules)
    }
}

fn destination(body: &[u8]) -> Option<IpNetwork> {
    let attributes = Attributes(body.get(HEADER..)?);
    let address = match (family(body)?, attributes.bytes(libc::RTA_DST)) {
        (family, None) => whole(family).ip(),
        (Family::V4, Some(octets)) => IpAddr::from(<[u8; 4]>::try_from(octets).ok()?),
        (Family::V6, Some(octets)) => IpAddr::from(<[u8; 16]>::try_from(octets).ok()?),
    };
    IpNetwork::new(address, body[1]).ok()
}

/// The index of the interface by which the host itself sends from `local` to `remote`.
pub fn interface_towards(remote: IpAddr, local: Option<IpAddr>) -> io::Result<u32> {
    let octets = |address: IpAddr| match address {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    };
    let (family, bits) = if remote.is_ipv4() { (libc::AF_INET, 32) } else { (libc::AF_INET6, 128) };
    let mut request = vec![0; HEADER];
    request[..2].copy_from_slice(&[u8::try_from(family).map_err(io::Error::other)?, bits]);
    request.extend(attribute(libc::RTA_DST, &octets(remote)));
    if let Some(local) = local.filter(|local| local.is_ipv4() == remote.is_ipv4()) {
        request[2] = bits;
        request.extend(attribute(libc::RTA_SRC, &octets(local)));
    }
    let mut route = Netlink::open(netlink_sys::protocols::NETLINK_ROUTE)?;
    let interface = |body: &[u8]| Attributes(body.get(HEADER..)?).u32(libc::RTA_OIF);
    route
        .get(libc::RTM_GETROUTE, &request, interface)?
        .ok_or(io::ErrorKind::NetworkUnreachable.into())
}

impl Routes {
    pub(super) fn list(route: &mut Netlink) -> io::Result<Self> {
        let mut routes = Self::default();
        route.list(libc::RTM_GETROUTE, &[0; HEADER], |body| {
            routes.add(body);
            None::<()>
        })?;
        Ok(routes)
    }

    pub(super) fn add(&mut self, body: &[u8]) {
        let Some(destination) = destination(body) else { return };
        let flags = u32::from_ne_bytes([body[8], body[9], body[10], body[11]]);
        // Routes that discard count here, since they keep some packets from another's next hop.
        let family = Family::of(destination.ip());
        self.has_sources[family as usize] |= body[2] != 0;
        self.has_dscp[family as usize] |= body[3] != 0;
        // A cloned route is what one destination has learnt of its path, which the look-up knows.
        if body[7] != libc::RTN_UNICAST || flags & libc::RTM_F_CLONED != 0 {
            return;
        }
        let attributes = Attributes(&body[HEADER..]);
        let has = |kind| attributes.bytes(kind).is_some();
        let is_group = has(ROUTE_NEXT_HOP_ID) && !has(libc::RTA_OIF);
        self.has_multipath[family as usize] |= has(libc::RTA_MULTIPATH) || is_group;
        if has(libc::RTA_ENCAP) {
            self.encapsulating.get_or_insert(destination);
        }
        let metrics = attributes.nested(libc::RTA_METRICS);
        let is_locked = metrics.u32(METRIC_LOCKS).is_some_and(|locks| locks & 1 << METRIC_MTU != 0);
        let Some(mtu) = metrics.u32(METRIC_MTU).filter(|&mtu| mtu != 0 && !is_locked) else {
            return;
        };
        self.with_mtu.insert(if self.with_mtu.len() < MOST_MTU_ROUTES {
            MtuRoute { destination, mtu, interface: attributes.u32(libc::RTA_OIF).unwrap_or(0) }
        } else {
            MtuRoute { destination: whole(family), mtu, interface: 0 }
        });
    }

    /// A group of next hops may grow without a notice about the routes that use it.
    pub(super) fn add_next_hop(&mut self, body: &[u8]) {
        const NEXT_HOP_HEADER: usize = 8;
        const GROUP: u16 = 2;
        const MEMBER: usize = 8;
        let members = Attributes(body.get(NEXT_HOP_HEADER..).unwrap_or_default()).bytes(GROUP);
        if members.is_some_and(|members| members.len() > MEMBER) {
            self.has_multipath = [true; 2];
        }
    }

    /// Whether a notice about this route may mean that one of those noted here has gone.
    pub(super) fn may_displace(&self, body: &[u8]) -> bool {
        destination(body).is_some_and(|destination| {
            let first = MtuRoute { destination, mtu: 0, interface: 0 };
            let next = self.with_mtu.range(first..).next();
            next.is_some_and(|route| route.destination == destination)
                || self.encapsulating == Some(destination)
        })
    }

    pub fn have_mtus(&self) -> bool {
        !self.with_mtu.is_empty()
    }

    /// The routes whose MTU is not their interface's. A route goes with its interface, unannounced.
    pub fn below_their_links<'a>(&'a self, host: &'a Host) -> impl Iterator<Item = &'a MtuRoute> {
        self.with_mtu.iter().filter(|route| {
            route.interface == 0
                || host.interfaces.get(route.interface).is_some_and(|link| route.mtu < link.mtu)
        })
    }
}
