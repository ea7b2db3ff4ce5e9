//! What the programs are told of the interfaces.

use std::collections::{BTreeSet, HashMap};

use aya::{
    Pod,
    maps::{self, Array, Map, MapData},
};
use rand::seq::IndexedRandom;
use rwgate_dataplane::layout::{InterfaceInfo, PORTS, Port, Receiver, ReceiverKey, Side};
use rwgate_lab::{
    ACCESS_PORT_MAC, Gateway, Ip, Mac, Mode, mac_text, seeded,
    steps::{Ends, install},
    until,
};

use crate::reports;

pub(crate) const VRRP_MAC: Mac = [0, 0, 0x5e, 0, 1, 7];

fn hash<K: Pod + Eq + std::hash::Hash, V: Pod>(gateway: &Gateway, name: &str) -> HashMap<K, V> {
    let map = Map::HashMap(MapData::from_pin(gateway.pinned.0.join(name)).unwrap());
    maps::HashMap::<_, K, V>::try_from(map).unwrap().iter().flatten().collect()
}

fn ports(gateway: &Gateway) -> Vec<Port> {
    let map = Map::Array(MapData::from_pin(gateway.pinned.0.join("ports")).unwrap());
    Array::<_, Port>::try_from(map).unwrap().iter().flatten().collect()
}

pub(crate) fn port(gateway: &Gateway, name: &str) -> Port {
    ports(gateway)[(gateway.lab.gateway.ifindex(name) % PORTS) as usize]
}

pub(crate) fn info(gateway: &Gateway, name: &str) -> Option<InterfaceInfo> {
    hash::<u32, _>(gateway, "interfaces").get(&gateway.lab.gateway.ifindex(name)).copied()
}

/// The index of the interface that gets such frames, and whether that is certain.
pub(crate) fn receiver(gateway: &Gateway, hook: &str, vlan: u16, mac: Mac) -> Option<(u32, bool)> {
    let mac = [0, 2, 4].map(|at| u16::from_ne_bytes([mac[at], mac[at + 1]]));
    let key = ReceiverKey { ifindex: gateway.lab.gateway.ifindex(hook), vlan, mac };
    let found: Receiver = *hash::<ReceiverKey, _>(gateway, "receivers").get(&key)?;
    Some((found.ifindex, found.is_certain))
}

#[test]
fn a_macvlans_address_is_the_hosts_while_it_is_up() {
    let gateway = Gateway::start(Mode::TC_KERNEL);
    let router = &gateway.lab.gateway;
    let own = info(&gateway, "acc0").unwrap();
    assert_eq!(own.addresses, Ip::BOTH.map(|ip| ip.access(1, 0).ip().into()));
    assert_eq!(
        receiver(&gateway, "acc0", 0, ACCESS_PORT_MAC),
        Some((router.ifindex("acc0"), true))
    );
    assert_eq!(info(&gateway, "lo").unwrap().side, Side::Unlisted);

    router.ip(&format!("link add vrrp link acc0 address {} up type macvlan", mac_text(VRRP_MAC)));
    let expected = Some((router.ifindex("vrrp"), true));
    until("its address is ours", || receiver(&gateway, "acc0", 0, VRRP_MAC) == expected);
    let upper = info(&gateway, "vrrp").unwrap();
    assert_eq!((upper.side, upper.is_above_hook), (Side::Access, true));
    router.ip("link set vrrp down");
    until("it is ours no more", || receiver(&gateway, "acc0", 0, VRRP_MAC).is_none());
}

#[test]
fn all_packets_arrive_while_the_egress_driver_cannot_send_xdp_frames() {
    let gateway = Gateway::start(Mode::XDP_DIRECT);
    let ends = Ends::new(&gateway, Ip::V4, 5000);
    gateway.push(install("s", &ends.filter()));
    for gro in ["on", "off", "on"] {
        gateway.lab.core.exec(&format!("ethtool -K eth0 gro {gro}"));
        until("the change is followed", || port(&gateway, "core0").sends_xdp == (gro == "on"));
        let line = reports::checked(&gateway, "not known to send");
        assert_eq!(line.as_deref(), (gro == "off").then_some("ok"));
        for _ in 0..100 {
            ends.up();
        }
    }
}

/// A line for each thing that the agent has worked out from the interfaces.
fn contents(gateway: &Gateway) -> BTreeSet<String> {
    let status = gateway.json("status");
    let listed = |field: &str| status[field].as_array().unwrap().iter();
    let infos = hash::<u32, InterfaceInfo>(gateway, "interfaces");
    let receivers = hash::<ReceiverKey, Receiver>(gateway, "receivers");
    (infos.iter().map(|entry| format!("{entry:?}")))
        .chain(receivers.iter().map(|entry| format!("{entry:?}")))
        .chain(ports(gateway).iter().map(|port| format!("{port:?}")))
        .chain(listed("interfaces").map(|interface| interface["name"].to_string()))
        .chain(listed("warnings").map(ToString::to_string))
        .collect()
}

#[test]
fn maps_that_followed_random_changes_equal_those_of_a_fresh_start() {
    let settings = "dataplane.access = ['acc*']\ndataplane.attach = 'tc'";
    let mut gateway = Gateway::with(Mode::TC_KERNEL, settings);
    let mut random = seeded();
    let names = ["acc1", "acc2", "acc3", "acc4", "other1", "other2", "other3"];
    for round in 0..4 {
        for step in 0..60 {
            let [a, b] = [(); 2].map(|()| names.choose(&mut random).unwrap());
            let changes = [
                format!("link add {a} up type veth peer name far{round}-{step}"),
                format!("link add {a} up type bridge"),
                format!("link add {a} link {b} up type macvlan"),
                format!("link set {a} master {b}"),
                format!("link set {a} master {b}"),
                format!("link set {a} nomaster"),
                format!("link set {a} name {b}"),
                format!("link set {a} down"),
                format!("link set {a} up"),
                format!("link set {a} address 02:00:00:00:{round:02}:{step:02}"),
                format!("address add 198.18.{}.{}/24 dev {a}", round + 10, step + 1),
                format!("link delete {a}"),
            ];
            // The kernel refuses many of them, which is as good as any other outcome.
            let words = changes.choose(&mut random).unwrap().split(' ');
            gateway.lab.gateway.command("ip").args(words).output().unwrap();
        }
        // Notices are taken in order, so the last one's effect shows that all were.
        let last = format!("acclast{round}");
        gateway.lab.gateway.ip(&format!("tuntap add mode tun name {last}"));
        until("the last change is followed", || reports::hook(&gateway, &last).is_some());
        let followed = contents(&gateway);
        gateway.stop();
        gateway.text("detach");
        gateway.launch();
        let fresh = contents(&gateway);
        let [stale, missing] =
            [followed.difference(&fresh), fresh.difference(&followed)].map(Vec::from_iter);
        assert!(followed == fresh, "round {round} left {stale:#?} and lacks {missing:#?}");
    }
}
