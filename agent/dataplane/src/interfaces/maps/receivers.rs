//! Works out which MAC addresses are the host's on each hook, and whose IP layer gets their frames.
//!
//! A *chain* is a way up a stack of devices, from a hook to the device that gets the frame. A
//! change to one device touches only the chains through it, however many others its neighbours have.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashMap;
use rwgate_layout::{Receiver, ReceiverKey};

use crate::interfaces::{
    host::{Host, Interface, MAX_DEPTH},
    roles::Roles,
};

/// Interface indexes, from the hook upwards.
type Chain = Vec<u32>;

#[derive(Default)]
pub(super) struct Receivers {
    by_device: HashMap<u32, BTreeSet<Chain>>,
    keys: HashMap<Chain, Vec<ReceiverKey>>,
    /// The chains that claim each key, the shortest first.
    claims: HashMap<ReceiverKey, BTreeMap<(usize, Chain), Receiver>>,
}

pub(super) fn mac_words(mac: [u8; 6]) -> [u16; 3] {
    [0, 2, 4].map(|at| u16::from_ne_bytes([mac[at], mac[at + 1]]))
}

/// The interface whose programs see this one's frames under this one's index: itself, or its
/// bond, whose XDP program runs in the members' drivers.
pub(super) fn hook_of<'a>(
    host: &'a Host,
    roles: &Roles,
    interface: &'a Interface,
) -> Option<&'a Interface> {
    let bond = host.interfaces.master_of(interface).filter(|master| master.is("bond"));
    let mut candidates = std::iter::once(interface).chain(bond);
    candidates.find(|it| it.mac.is_some() && roles.get(it.index).hooked.is_some())
}

/// Every way from `start` by `step`, each beginning with `start`.
fn ways<'a, I: Iterator<Item = &'a Interface>>(
    start: &'a Interface,
    step: impl Fn(&'a Interface) -> I,
) -> Vec<Vec<&'a Interface>> {
    let mut ways = vec![vec![start]];
    let mut next = 0;
    while let Some(way) = ways.get(next).cloned() {
        if way.len() < MAX_DEPTH {
            ways.extend(step(way[way.len() - 1]).map(|device| [&way[..], &[device]].concat()));
        }
        next += 1;
    }
    ways
}

/// The frames that go up the whole chain and no further, if any do.
fn claim(chain: &[&Interface]) -> Option<(Vec<ReceiverKey>, Receiver)> {
    let top = chain.last()?;
    // A master takes all frames of its members, and a tap's leave the host.
    if top.master.is_some() || top.is("macvtap") || top.is("ipvtap") {
        return None;
    }
    let mut vlan = None;
    let mut is_certain = true;
    let mut macs = vec![top.mac?];
    for [lower, upper] in chain.array_windows() {
        let is_master = lower.master == Some(upper.index);
        if !upper.is_up || lower.is_backup {
            return None;
        }
        // A master also takes the frames for a member's own address.
        if is_master && upper.index == top.index {
            macs.extend(lower.mac);
        }
        is_certain &= match upper.vlan {
            // The key has no room for an inner tag.
            Some(_) => vlan.is_none(),
            None => upper.is("bond") || upper.is("macvlan"),
        };
        vlan = vlan.or(upper.vlan.map(|(_, tag)| tag));
    }
    macs.dedup();
    let key =
        |mac| ReceiverKey { ifindex: chain[0].index, vlan: vlan.unwrap_or(0), mac: mac_words(mac) };
    let receiver = Receiver { ifindex: top.index, is_certain, reserved: [0; 3] };
    Some((macs.into_iter().map(key).collect(), receiver))
}

impl Receivers {
    /// Where several devices share an address, as an ipvlan and its parent do, none is certain.
    pub(super) fn get(&self, key: &ReceiverKey) -> Option<Receiver> {
        let claims = self.claims.get(key)?;
        let first = *claims.values().next()?;
        Some(Receiver { is_certain: first.is_certain && claims.len() == 1, ..first })
    }

    /// Returns the keys whose receiver may have changed.
    pub(super) fn update(&mut self, host: &Host, roles: &Roles, index: u32) -> Vec<ReceiverKey> {
        let mut touched = Vec::new();
        for chain in self.by_device.remove(&index).unwrap_or_default() {
            touched.extend(self.remove(chain));
        }
        let Some(interface) = host.interfaces.get(index) else { return touched };
        let mut downwards = ways(interface, |device| host.interfaces.below(device));
        downwards.retain(|way| hook_of(host, roles, way[way.len() - 1]).is_some());
        if downwards.is_empty() {
            return touched;
        }
        for upwards in ways(interface, |device| host.interfaces.above(device)) {
            for way in &downwards {
                let chain: Vec<_> = way.iter().rev().chain(&upwards[1..]).copied().collect();
                if let Some((keys, receiver)) = claim(&chain) {
                    touched.extend(&keys);
                    self.insert(chain.iter().map(|device| device.index).collect(), keys, receiver);
                }
            }
        }
        touched
    }

    fn insert(&mut self, chain: Chain, keys: Vec<ReceiverKey>, receiver: Receiver) {
        for &device in &chain {
            self.by_device.entry(device).or_default().insert(chain.clone());
        }
        for &key in &keys {
            self.claims.entry(key).or_default().insert((chain.len(), chain.clone()), receiver);
        }
        self.keys.insert(chain, keys);
    }

    fn remove(&mut self, chain: Chain) -> Vec<ReceiverKey> {
        for device in &chain {
            if let Some(chains) = self.by_device.get_mut(device) {
                chains.remove(&chain);
            }
        }
        let keys = self.keys.remove(&chain).unwrap_or_default();
        let claimant = (chain.len(), chain);
        for key in &keys {
            if let Some(claims) = self.claims.get_mut(key) {
                claims.remove(&claimant);
                if claims.is_empty() {
                    self.claims.remove(key);
                }
            }
        }
        keys
    }
}
