//! What the programs must know of the gateway's interfaces and addresses.

use std::{mem::offset_of, net::IpAddr, sync::atomic::Ordering};

use aya::maps::{HashMap, MapData};
use rwgate_layout::{HostAddress, LOCAL_HINTS, Local, PORTS, Port, Runtime, local_hint};

use crate::{
    Attachment, Config, Error, Hook,
    error::During,
    kernel::{
        maps::{self, Maps},
        shared::SharedArray,
    },
};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Interface {
    pub name: String,
    pub index: u32,
    /// `None` where packets arrive without an Ethernet header.
    pub mac: Option<[u8; 6]>,
    /// `veth`, `vlan` and so on. A NIC has none.
    pub kind: Option<String>,
    /// The parent's index and the tag of a VLAN device.
    pub vlan: Option<(u32, u16)>,
    pub carrier: bool,
    /// It may have been made anew since the last view, even if its index is the same.
    pub is_new: bool,
}

/// A view of the network namespace.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Host {
    pub interfaces: Vec<Interface>,
    /// The host's own addresses, and its subnets' broadcast addresses.
    pub addresses: Vec<IpAddr>,
}

impl Host {
    pub fn interface(&self, name: &str) -> Option<&Interface> {
        self.interfaces.iter().find(|interface| interface.name == name)
    }
}

pub(crate) struct HostMaps {
    local_addresses: HashMap<MapData, HostAddress, Local>,
    runtime: SharedArray<Runtime>,
    ports: SharedArray<Port>,
}

impl HostMaps {
    pub(crate) fn new(maps: &Maps) -> Result<Self, Error> {
        let local_addresses = maps::hash(&maps.local_addresses)?;
        Ok(Self { local_addresses, runtime: maps.runtime()?, ports: maps.ports()? })
    }

    pub(crate) fn follow_addresses(&mut self, config: &Config, host: &Host) -> Result<(), Error> {
        const ACTION: &str = "record the host's addresses (there is room for 16384)";
        let mut wanted = foldhash::HashMap::<HostAddress, Local>::default();
        for &address in &host.addresses {
            wanted.entry(HostAddress::new(address)).or_default().assigned = true;
        }
        for &address in &config.pool_addresses {
            wanted.entry(HostAddress::new(address)).or_default().in_pool = true;
        }
        let mut hints = vec![false; LOCAL_HINTS];
        for key in wanted.keys() {
            hints[local_hint(&key.address)] = true;
        }
        for (index, hint) in hints.into_iter().enumerate() {
            self.runtime
                .flag_at(0, offset_of!(Runtime, maybe_local) + index)
                .store(hint, Ordering::Relaxed);
        }
        for (key, local) in
            self.local_addresses.iter().collect::<Result<Vec<_>, _>>().during(ACTION)?
        {
            match wanted.get(&key) {
                None => self.local_addresses.remove(&key).during(ACTION)?,
                Some(same) if *same == local => drop(wanted.remove(&key)),
                Some(_) => {}
            }
        }
        wanted
            .into_iter()
            .try_for_each(|(key, local)| self.local_addresses.insert(key, local, 0))
            .during(ACTION)
    }

    /// Of two interfaces that fall on one entry, TC does the other's redirects.
    pub(crate) fn follow_ports(&self, attachments: &[Attachment], host: &Host) {
        let mut ports = vec![Port::default(); PORTS as usize];
        for attachment in attachments.iter().filter(|attachment| attachment.hook == Hook::Xdp) {
            let Some(mac) = host.interface(&attachment.name).and_then(|interface| interface.mac)
            else {
                continue;
            };
            let mac = [0, 2, 4].map(|at| u16::from_ne_bytes([mac[at], mac[at + 1]]));
            ports[(attachment.index % PORTS) as usize] = Port {
                ifindex: attachment.index,
                receiver: attachment.index,
                mac,
                side: if attachment.direction == rwgate_layout::Direction::Uplink {
                    rwgate_layout::Side::Access
                } else {
                    rwgate_layout::Side::Core
                },
                sends_xdp: true,
                sends_xdp_buffers: true,
                ..Port::default()
            };
        }
        for (index, port) in (0..).zip(ports) {
            self.ports.set(index, port);
        }
    }
}
