//! Reads rtnetlink's messages about links, addresses and qdiscs.

use std::net::IpAddr;

use netlink_packet_route::{
    address::AddressMessageBuffer, link::LinkMessageBuffer, tc::TcMessageBuffer,
};

use crate::{
    interfaces::host::{Address, Interface},
    kernel::netlink::{Attributes, text},
};

// From <linux/if_link.h> and <linux/if_tunnel.h>.
const IFLA_VLAN_ID: u16 = 1;
const IFLA_BOND_SLAVE_STATE: u16 = 1;
const IFLA_GRE_REMOTE: u16 = 7;
const IFLA_XDP_PROG_ID: u16 = 4;

/// The kinds whose `IFLA_LINK` names the source of their frames. A veth's names its other end.
const STACKED: [&str; 6] = ["vlan", "macvlan", "macvtap", "ipvlan", "ipvtap", "macsec"];

pub(super) struct Link {
    pub(super) interface: Interface,
    /// The name as the kernel has it, which need not be UTF-8.
    pub(super) raw_name: Vec<u8>,
}

fn ip(bytes: &[u8]) -> Option<IpAddr> {
    let v4 = <[u8; 4]>::try_from(bytes).map(IpAddr::from);
    v4.or_else(|_| <[u8; 16]>::try_from(bytes).map(IpAddr::from)).ok()
}

/// The interface that a message is about. A bridge also sends such messages, in a family of its
/// own, in which "deleted" only means that a port has left.
pub(super) fn link_index(body: &[u8]) -> Option<u32> {
    let message = LinkMessageBuffer::new_checked(body).ok()?;
    (i32::from(message.interface_family()) == libc::AF_UNSPEC).then(|| message.link_index())
}

pub(super) fn link(body: &[u8]) -> Option<Link> {
    let message = LinkMessageBuffer::new_checked(body).ok()?;
    let has = |flag: libc::c_int| message.flags() & flag.cast_unsigned() != 0;
    let attributes = Attributes(message.payload());
    let raw_name = attributes.bytes(libc::IFLA_IFNAME)?;
    let info = attributes.nested(libc::IFLA_LINKINFO);
    let data = info.nested(libc::IFLA_INFO_DATA);
    let kind = info.text(libc::IFLA_INFO_KIND);
    let is_among = |kinds: &[&str]| kind.as_deref().is_some_and(|kind| kinds.contains(&kind));
    let master_kind = info.text(libc::IFLA_INFO_SLAVE_KIND).unwrap_or_default();
    let member_state = info.nested(libc::IFLA_INFO_SLAVE_DATA).array(IFLA_BOND_SLAVE_STATE);
    let is_parent_here = attributes.bytes(libc::IFLA_LINK_NETNSID).is_none();
    let parent = attributes.u32(libc::IFLA_LINK).filter(|_| is_among(&STACKED) && is_parent_here);
    let tag = data.array(IFLA_VLAN_ID).filter(|_| is_among(&["vlan"])).map(u16::from_ne_bytes);
    let remote = data.bytes(IFLA_GRE_REMOTE).and_then(ip);
    let is_ethernet = message.link_layer_type() == libc::ARPHRD_ETHER;
    let interface = Interface {
        name: text(raw_name),
        index: message.link_index(),
        mac: attributes.array(libc::IFLA_ADDRESS).filter(|_| is_ethernet),
        parent,
        vlan: parent.zip(tag),
        master: attributes.u32(libc::IFLA_MASTER).filter(|_| master_kind != "vrf"),
        vrf: attributes.u32(libc::IFLA_MASTER).filter(|_| master_kind == "vrf"),
        is_backup: master_kind == "bond" && member_state != Some([0]),
        is_multipoint: is_among(&["gre", "ip6gre"])
            && remote.is_none_or(|remote| remote.is_unspecified() || remote.is_multicast()),
        is_up: has(libc::IFF_UP),
        carrier: has(libc::IFF_UP) && has(libc::IFF_LOWER_UP),
        mtu: attributes.u32(libc::IFLA_MTU).unwrap_or(0),
        qdisc: attributes.text(libc::IFLA_QDISC),
        xdp_program: attributes.nested(libc::IFLA_XDP).u32(IFLA_XDP_PROG_ID),
        kind,
        ..Interface::default()
    };
    Some(Link { interface, raw_name: raw_name.into() })
}

pub(super) fn address(body: &[u8]) -> Option<Address> {
    const NO_SOURCE: u32 = libc::IFA_F_SECONDARY
        | libc::IFA_F_TENTATIVE
        | libc::IFA_F_DADFAILED
        | libc::IFA_F_DEPRECATED;
    let message = AddressMessageBuffer::new_checked(body).ok()?;
    let attributes = Attributes(message.payload());
    let peer = attributes.bytes(libc::IFA_ADDRESS).and_then(ip);
    let local = attributes.bytes(libc::IFA_LOCAL).and_then(ip).or(peer)?;
    let is_link_local = match local {
        IpAddr::V4(local) => local.is_link_local(),
        IpAddr::V6(local) => local.is_unicast_link_local(),
    };
    Some(Address {
        index: message.index(),
        local,
        peer: peer.unwrap_or(local),
        prefix_length: message.prefix_len(),
        broadcast: attributes.bytes(libc::IFA_BROADCAST).and_then(ip),
        is_source: u32::from(message.flags()) & NO_SOURCE == 0
            && message.scope() < libc::RT_SCOPE_LINK
            && !is_link_local,
    })
}

/// The interface of a qdisc or a filter, and whether that belongs to clsact and not to the queues.
pub(super) fn tc_place(body: &[u8]) -> Option<(u32, bool)> {
    let message = TcMessageBuffer::new_checked(body).ok()?;
    let is_clsact = message.parent() >> 16 == 0xffff && message.parent() != u32::MAX;
    Some((message.index().cast_unsigned(), is_clsact))
}

/// The interface and the kind of an egress qdisc that is not a root.
pub(super) fn child_qdisc(body: &[u8]) -> Option<(u32, String)> {
    let message = TcMessageBuffer::new_checked(body).ok()?;
    let kind = Attributes(message.payload()).text(libc::TCA_KIND)?;
    (message.parent() >> 16 != 0xffff).then(|| (message.index().cast_unsigned(), kind))
}
