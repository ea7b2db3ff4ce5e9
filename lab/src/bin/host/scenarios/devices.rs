//! Real drivers, and the devices that are stacked on them.

use std::{net::SocketAddr, time::Duration};

use rwgate_lab::{Ip, mac_text, packet::Packet};

use crate::{
    flow::{
        FORBIDDEN, Flow, MARK, PERIOD, PERMITTED, assert_enforced, assert_none_passes, collect,
        soon, under_stream,
    },
    host::Host,
    link::{Link, TAP},
};

pub(super) fn virtio_net_enforces_with_native_xdp_on_every_queue(host: &mut Host) {
    const FLOWS: u16 = 32;
    host.enforce("auto");
    let links = &host.links;
    for name in ["acc0", "core0"] {
        assert_eq!(host.hook_of(name), "xdp");
        assert!(host.run(&format!("ip link show {name}")).contains(" xdp "), "it is not native");
    }
    Flow::pair(links, PERMITTED).iter().for_each(Flow::assert_passes_marked);
    let flows = |first: u16| -> Vec<_> {
        (first..first + FLOWS).map(|port| Flow::new(links, &links.access, Ip::V4, port)).collect()
    };
    let redirects = || -> Vec<u64> {
        let counters = host.run("ethtool -S acc0 | grep -E 'rx(_queue_)?[0-9]+_xdp_redirects'");
        counters.lines().filter_map(|line| line.rsplit(' ').next()?.parse().ok()).collect()
    };
    let before = redirects();
    // The tap spreads new flows over the queues by their hash.
    flows(PERMITTED + 1).iter().for_each(Flow::assert_passes_marked);
    let after = redirects();
    let busy = before.iter().zip(&after).filter(|(before, after)| after > before).count();
    assert_eq!(busy, 2, "redirects by queue went from {before:?} to {after:?}");
    assert_none_passes(&flows(FORBIDDEN), || {});
}

pub(super) fn a_hot_plugged_nic_is_closed_until_it_is_enforced(host: &mut Host) {
    host.enforce("auto");
    let links = &host.links;
    let is_missed = || host.status()["problems"].to_string().contains("late0");
    assert!(is_missed());
    assert_none_passes(&[Flow::new(links, &links.late, Ip::V4, FORBIDDEN)], || {
        // A held agent keeps open the moment between the NIC's coming and the attaching.
        let resume = "systemctl kill --signal CONT rwgate; systemctl service-watchdogs yes";
        host.afterwards(resume);
        host.run("systemctl service-watchdogs no; systemctl kill --signal STOP rwgate");
        host.machine().plug_in(&links.late);
        soon("ifupdown has brought the NIC up", || links.late.reaches_the_host());
        assert_none_passes(&[Flow::new(links, &links.late, Ip::V4, FORBIDDEN + 1)], || {});
        host.run("systemctl kill --signal CONT rwgate");
        assert_eq!(host.hook_of("late0"), "xdp");
    });
    assert_enforced(links, &links.late);
    assert!(!is_missed());
}

/// This machine's kernel may lack VLAN devices, so the subscriber's frames are made by hand.
pub(super) fn a_vlan_device_is_enforced(host: &mut Host) {
    const VLAN: u16 = 100;
    host.enforce("auto");
    let trunk = &host.links.spare;
    let core = &host.links.core;
    let subscriber = SocketAddr::new(trunk.address(Ip::V4, 9), 5000);
    host.afterwards("ip link delete accvlan; ip link set spare0 down");
    host.run(&format!(
        "ip link set spare0 up
         ip link add accvlan link spare0 up type vlan id {VLAN}
         ip address add {}/24 dev accvlan
         ip neighbour add {} lladdr {} dev accvlan",
        trunk.address(Ip::V4, 1),
        subscriber.ip(),
        mac_text(trunk.mac(2)),
    ));
    assert_eq!(host.hook_of("accvlan"), "tc");
    let wire = trunk.namespace.wire(TAP);
    let [forbidden, permitted] = [FORBIDDEN, PERMITTED]
        .map(|port| core.namespace.udp(SocketAddr::new(core.address(Ip::V4, 2), port)));
    let mut uplink = Vec::new();
    let mut downlink = Vec::new();
    soon("ten permitted packets have crossed each way", || {
        for far in [&forbidden, &permitted] {
            let packet = Packet::udp(subscriber, far.address, b"up");
            wire.send(&packet.frame(trunk.mac(1), trunk.mac(2), &[VLAN]));
            far.send(subscriber, b"down");
        }
        uplink.extend(permitted.drain());
        downlink.extend(wire.drain().into_iter().filter(|(frame, _)| frame.ends_with(b"down")));
        uplink.len() >= 10 && downlink.len() >= 10
    });
    assert!(uplink.iter().all(|datagram| datagram.dscp() == MARK));
    assert_eq!(forbidden.drain(), []);
    for (frame, tag) in downlink {
        let source_port = u16::from_be_bytes([frame[34], frame[35]]);
        assert_eq!((tag, source_port, frame[15] >> 2), (Some(VLAN), PERMITTED, MARK));
    }
}

/// Makes an empty bond, and adds its member once the programs are on it. Returns its hook.
fn bond(host: &Host, member: &str, link: &Link) -> String {
    host.afterwards("ip link delete accbond");
    // Otherwise udev would make an address up, which the subscriber's static neighbour is not.
    let mac = mac_text(link.mac(1));
    host.run(&format!("ip link add accbond address {mac} type bond mode active-backup miimon 100"));
    let hook = host.hook_of("accbond");
    host.run(&format!(
        "ip link set {member} master accbond
         ip link set accbond up
         ip address add {}/24 dev accbond",
        link.address(Ip::V4, 1)
    ));
    assert_enforced(&host.links, link);
    hook
}

pub(super) fn under_auto_an_empty_bond_accepts_a_nic_without_xdp(host: &mut Host) {
    host.enforce("auto");
    assert_eq!(bond(host, "old0", &host.links.old), "tc");
}

pub(super) fn under_xdp_a_bond_takes_the_fast_path(host: &mut Host) {
    const PACKETS: usize = 200;
    host.enforce("xdp");
    let links = &host.links;
    assert_eq!(bond(host, "spare0", &links.spare), "xdp");
    let flow = Flow::new(links, &links.spare, Ip::V4, PERMITTED);
    flow.assert_passes_marked();
    let handed = || host.status()["passed"]["handed_to_tc"]["packets"].as_u64().expect("a count");
    for (from, to) in flow.directions() {
        let before = handed();
        for _ in 0..PACKETS / 10 {
            for _ in 0..10 {
                from.send(to.address, b"by the fast path");
            }
            assert!(collect(to, 10).iter().all(|datagram| datagram.dscp() == MARK));
        }
        let handed = handed() - before;
        assert!(handed < 20, "{handed} of {PACKETS} packets from {} went to TC", from.address);
    }
}

/// Linux 6.1 loses the TC program with the qdisc. Later kernels hold it by a link of its own.
pub(super) fn deleting_the_clsact_qdisc_opens_nothing_for_long(host: &mut Host) {
    /// The agent looks once a second, and the emulated CPU needs a moment to attach.
    const LONGEST_GAP: Duration = Duration::from_secs(2);
    host.enforce("auto");
    let links = &host.links;
    host.afterwards(
        "ip address flush accold; ip link set accold down; ip link set accold name old0",
    );
    host.run(&format!(
        "ip link set old0 down
         ip link set old0 name accold
         ip link set accold up
         ip address add {}/24 dev accold",
        links.old.address(Ip::V4, 1)
    ));
    assert_eq!(host.hook_of("accold"), "tc");
    assert_enforced(links, &links.old);
    let forbidden = [Flow::new(links, &links.old, Ip::V4, FORBIDDEN)];
    if !host.is_linux_6_1() {
        let add_and_delete = "tc qdisc add dev accold clsact; tc qdisc del dev accold clsact";
        return assert_none_passes(&forbidden, || drop(host.run(add_and_delete)));
    }
    let logged = host.log().len();
    under_stream(&forbidden, || {
        host.run("tc qdisc del dev accold clsact");
        let has_filter = "tc filter show dev accold ingress | grep rwgate";
        soon("the filter is back", || host.succeeds(has_filter));
    });
    let gap = PERIOD * u32::try_from(forbidden[0].arrivals()).expect("the stream is bounded");
    assert!(gap <= LONGEST_GAP, "forbidden packets passed for {gap:?}");
    soon("the repair is logged", || host.log()[logged..].contains("again"));
    assert_enforced(links, &links.old);
}
