//! A view of the network namespace, in which one change costs the same however much else there is.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
};

use foldhash::HashMap;

/// The kernel stacks devices no deeper than this.
pub(crate) const MAX_DEPTH: usize = 8;

/// What a driver does to frames before the programs see them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[expect(clippy::struct_excessive_bools, reason = "they are independent switches")]
pub struct Offloads {
    pub gro: bool,
    pub gro_list: bool,
    pub lro: bool,
    /// It takes 802.1Q tags off.
    pub vlan: bool,
    /// It takes 802.1ad tags off.
    pub service_vlan: bool,
}

/// What a driver can do for XDP at present.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct XdpSupport {
    /// It sends the frames that XDP redirects to it.
    pub sends: bool,
    /// It also sends those of several buffers.
    pub sends_buffers: bool,
    /// At this MTU it drops large frames under XDP, and will not give a program up.
    pub is_mtu_too_large: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[expect(clippy::struct_excessive_bools, reason = "they are independent facts")]
pub struct Interface {
    pub name: String,
    pub index: u32,
    /// `None` where packets arrive without an Ethernet header.
    pub mac: Option<[u8; 6]>,
    /// `veth`, `vlan` and so on. A NIC has none.
    pub kind: Option<String>,
    /// The interface that a VLAN device, a macvlan or the like takes its frames from.
    pub parent: Option<u32>,
    /// The parent's index and the tag of a VLAN device.
    pub vlan: Option<(u32, u16)>,
    /// The bridge, bond or the like that takes its frames. A VRF takes none.
    pub master: Option<u32>,
    /// The VRF that it is a member of.
    pub vrf: Option<u32>,
    /// It is a member of a bond that discards what it receives.
    pub is_backup: bool,
    /// It is a GRE tunnel with no one far end.
    pub is_multipoint: bool,
    pub is_up: bool,
    pub carrier: bool,
    pub mtu: u32,
    /// The kind of an egress qdisc that someone chose, as opposed to a default one.
    pub qdisc: Option<String>,
    pub offloads: Offloads,
    pub xdp: XdpSupport,
    /// The id of the XDP program that ran there when it last changed.
    pub xdp_program: Option<u32>,
}

impl Interface {
    pub fn is(&self, kind: &str) -> bool {
        self.kind.as_deref() == Some(kind)
    }
}

/// An address on an interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Address {
    pub index: u32,
    pub local: IpAddr,
    /// The far end of a point-to-point link, or else `local`.
    pub peer: IpAddr,
    pub prefix_length: u8,
    pub broadcast: Option<IpAddr>,
    /// It is primary, usable and not link-local, so ICMP errors may come from it.
    pub is_source: bool,
}

impl Address {
    /// The destinations that it makes the host's: itself, and its subnet's broadcast addresses.
    pub(crate) fn destinations(self) -> impl Iterator<Item = IpAddr> {
        let subnet = match (self.peer, self.prefix_length) {
            (IpAddr::V4(peer), length @ 1..31) => {
                Some(IpAddr::V4((peer.to_bits() | u32::MAX >> length).into()))
            }
            _ => None,
        };
        [Some(self.local), self.broadcast, subnet].into_iter().flatten()
    }

    fn is_same(&self, other: &Self) -> bool {
        self.local == other.local
            && self.peer == other.peer
            && self.prefix_length == other.prefix_length
    }
}

#[derive(Clone, Debug)]
pub enum Change {
    Interface(Interface),
    InterfaceGone(u32),
    Address(Address),
    AddressGone(Address),
    /// Someone changed the interface's clsact qdisc or its filters.
    Filters(u32),
    /// Notices were lost, and this is how things stand.
    Everything(Box<Host>),
}

/// The interfaces by index, by name, and by how they are stacked.
#[derive(Clone, Debug, Default)]
pub struct Interfaces {
    by_index: BTreeMap<u32, Interface>,
    by_name: HashMap<String, u32>,
    /// A parent, and a device on it.
    children: BTreeSet<(u32, u32)>,
    /// A master, and one of its ports or members.
    members: BTreeSet<(u32, u32)>,
}

fn paired_with(pairs: &BTreeSet<(u32, u32)>, index: u32) -> impl Iterator<Item = u32> {
    pairs.range((index, 0)..=(index, u32::MAX)).map(|&(_, other)| other)
}

impl Interfaces {
    pub fn iter(&self) -> impl Iterator<Item = &Interface> {
        self.by_index.values()
    }

    pub fn get(&self, index: u32) -> Option<&Interface> {
        self.by_index.get(&index)
    }

    /// Returns the version that it replaces.
    pub fn insert(&mut self, interface: Interface) -> Option<Interface> {
        let index = interface.index;
        let old = self.remove(index);
        self.by_name.insert(interface.name.clone(), index);
        self.children.extend(interface.parent.map(|parent| (parent, index)));
        self.members.extend(interface.master.map(|master| (master, index)));
        self.by_index.insert(index, interface);
        old
    }

    pub(crate) fn remove(&mut self, index: u32) -> Option<Interface> {
        let old = self.by_index.remove(&index)?;
        // Another interface may have taken the name first.
        if self.by_name.get(&old.name) == Some(&index) {
            self.by_name.remove(&old.name);
        }
        self.children.remove(&(old.parent.unwrap_or(0), index));
        self.members.remove(&(old.master.unwrap_or(0), index));
        Some(old)
    }

    pub fn master_of(&self, interface: &Interface) -> Option<&Interface> {
        self.get(interface.master?)
    }

    pub fn members_of(&self, index: u32) -> impl Iterator<Item = &Interface> {
        paired_with(&self.members, index).filter_map(|member| self.get(member))
    }

    /// The devices that take frames directly from this one.
    pub fn above(&self, interface: &Interface) -> impl Iterator<Item = &Interface> {
        let uppers = paired_with(&self.children, interface.index).chain(interface.master);
        uppers.filter_map(|upper| self.get(upper))
    }

    /// The devices that this one takes frames from directly.
    pub(crate) fn below(&self, interface: &Interface) -> impl Iterator<Item = &Interface> {
        let lowers = paired_with(&self.members, interface.index).chain(interface.parent);
        lowers.filter_map(|lower| self.get(lower))
    }
}

#[derive(Clone, Debug, Default)]
pub struct Host {
    pub interfaces: Interfaces,
    /// By interface, in the kernel's order.
    addresses: HashMap<u32, Vec<Address>>,
    /// How many addresses make each destination the host's.
    destinations: HashMap<IpAddr, usize>,
}

impl Host {
    pub fn interface(&self, name: &str) -> Option<&Interface> {
        self.interfaces.get(*self.interfaces.by_name.get(name)?)
    }

    /// The host's own addresses, and its subnets' broadcast addresses.
    pub fn destinations(&self) -> impl Iterator<Item = IpAddr> {
        self.destinations.keys().copied()
    }

    pub fn has_destination(&self, address: IpAddr) -> bool {
        self.destinations.contains_key(&address)
    }

    pub fn addresses_of(&self, index: u32) -> &[Address] {
        self.addresses.get(&index).map_or(&[], Vec::as_slice)
    }

    /// Returns the version that it replaces.
    pub fn add_address(&mut self, address: Address) -> Option<Address> {
        for destination in address.destinations() {
            *self.destinations.entry(destination).or_default() += 1;
        }
        let own = self.addresses.entry(address.index).or_default();
        let Some(known) = own.iter_mut().find(|known| known.is_same(&address)) else {
            own.push(address);
            return None;
        };
        let old = std::mem::replace(known, address);
        self.release(old);
        Some(old)
    }

    pub(crate) fn remove_address(&mut self, address: &Address) -> Option<Address> {
        let own = self.addresses.get_mut(&address.index)?;
        let old = own.remove(own.iter().position(|known| known.is_same(address))?);
        if own.is_empty() {
            self.addresses.remove(&address.index);
        }
        self.release(old);
        Some(old)
    }

    fn release(&mut self, address: Address) {
        for destination in address.destinations() {
            match self.destinations.get_mut(&destination) {
                Some(count @ 2..) => *count -= 1,
                _ => drop(self.destinations.remove(&destination)),
            }
        }
    }

    /// The changes that turn this view into `new`, and have every interface's hooks examined.
    pub(crate) fn changes_to(&self, new: &Self) -> Vec<Change> {
        let mut changes = Vec::new();
        let gone = self.interfaces.iter().filter(|old| new.interfaces.get(old.index).is_none());
        changes.extend(gone.map(|old| Change::InterfaceGone(old.index)));
        for (&index, addresses) in &self.addresses {
            let kept = new.addresses_of(index);
            let gone = addresses.iter().filter(|old| !kept.iter().any(|new| new.is_same(old)));
            changes.extend(gone.copied().map(Change::AddressGone));
        }
        changes.extend(new.addresses.values().flatten().copied().map(Change::Address));
        changes.extend(new.interfaces.iter().cloned().map(Change::Interface));
        changes.extend(new.interfaces.iter().map(|interface| Change::Filters(interface.index)));
        changes
    }
}
