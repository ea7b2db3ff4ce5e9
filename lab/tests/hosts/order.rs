//! A flow stays in order, whichever way each of its packets needs.

use std::time::{Duration, Instant};

use rwgate_dataplane::layout::Verdict;
use rwgate_lab::{
    Gateway, Ip, Mode, NAPT,
    steps::{EVERYTHING, Ends, bind, install},
    until,
};

use crate::site::{direct_modes, receive_in_batches};

/// Sends numbered datagrams of these sizes in turn for a while, and checks their order.
#[track_caller]
fn stays_in_order(ends: &Ends, to: std::net::SocketAddr, sizes: &[usize], time: Duration) {
    let start = Instant::now();
    while start.elapsed() < time {
        for (number, size) in (0..6).zip(sizes.iter().cycle()) {
            ends.near.send(to, &vec![number; *size]);
        }
        let arrived: Vec<_> = (0..6).map(|_| ends.far.receive().payload[0]).collect();
        assert_eq!(arrived, [0, 1, 2, 3, 4, 5]);
    }
}

/// One CPU sends, since the receiver's queues are by CPU.
fn start(mode: Mode, mtu: u32) -> (Gateway, Ends, [std::net::SocketAddr; 2]) {
    let mut gateway = Gateway::prepare(mode, NAPT);
    let lab = &gateway.lab;
    for (namespace, link) in [
        (&lab.subscriber, "eth0"),
        (&lab.gateway, "acc0"),
        (&lab.gateway, "core0"),
        (&lab.core, "eth0"),
    ] {
        namespace.ip(&format!("link set {link} mtu {mtu}"));
    }
    gateway.launch();
    receive_in_batches(&gateway);
    let ends = Ends::new(&gateway, Ip::V4, 5000);
    gateway.push(install("plain", EVERYTHING));
    let ports = bind(&gateway, "bound", ends.near.address, ends.far.address, "");
    ends.up();
    let mut cpus = nix::sched::CpuSet::new();
    cpus.set(nix::sched::sched_getcpu().unwrap()).unwrap();
    nix::sched::sched_setaffinity(nix::unistd::Pid::from_raw(0), &cpus).unwrap();
    let destinations = [ends.far.address, ports.access];
    (gateway, ends, destinations)
}

#[test]
fn keeping_a_neighbour_fresh_takes_no_packet_out_of_its_flow() {
    for mode in direct_modes().filter(|mode| mode.is_xdp()) {
        let (gateway, ends, destinations) = start(mode, 1500);
        for to in destinations {
            gateway.lab.gateway.ip("neigh change 198.19.0.2 dev core0 nud stale");
            stays_in_order(&ends, to, &[100], Duration::from_millis(1200));
            until("the kernel probes the neighbour", || {
                ends.near.reaches(to, &ends.far);
                !gateway.lab.gateway.ip("neigh show 198.19.0.2").contains("STALE")
            });
        }
    }
}

#[test]
fn jumbo_frames_and_small_ones_go_the_same_way() {
    for mode in direct_modes() {
        let (gateway, ends, destinations) = start(mode, 9000);
        for to in destinations {
            stays_in_order(&ends, to, &[8000, 100], Duration::from_millis(300));
        }
        assert_eq!(gateway.pinned.packets(Verdict::Split), 0);
    }
}

#[test]
fn whole_packets_do_not_overtake_the_fragments_before_them() {
    for mode in direct_modes() {
        let (_gateway, ends, destinations) = start(mode, 1500);
        for to in destinations {
            stays_in_order(&ends, to, &[2000, 100], Duration::from_millis(300));
        }
    }
}
