//! Joins, and downlink to groups.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use rwgate_dataplane::layout::Verdict;
use rwgate_lab::{
    Gateway, Ip, Mode, Udp,
    packet::{Packet, octets},
};

use crate::steps::{rule, step};

const ALLOWED: [&str; 2] = ["239.1.1.1", "ff3e::8000:1"];
const REFUSED: [&str; 2] = ["239.1.1.2", "ff3e::9000:1"];

fn group(text: &str) -> IpAddr {
    text.parse().unwrap()
}

fn watching(mode: Mode, settings: &str, keys: &str) -> Gateway {
    let gateway = Gateway::with(mode, settings);
    // MLD comes from a link-local address, with the same interface id as the subscriber's own.
    gateway
        .lab
        .subscriber
        .ip("address flush dev eth0 scope link\naddress add fe80::2/64 dev eth0 nodad");
    let own = "filters = ['permit in 17 from 198.18.0.2 to any 9', 'permit in 17 from 2001:db8:a::2 to any 9']";
    let streams = "filters = ['permit out 17 from any to 239.1.1.1', 'permit out 17 from any to ff3e::8000:0/112']";
    gateway.push(step(
        "pir",
        "s",
        &format!(
            "{keys}\nmulticast = ['239.1.1.1', 'ff3e::8000:0/112']{}{}",
            rule("own", own),
            rule("tv", streams)
        ),
    ));
    gateway
}

fn join(host: &rwgate_lab::Namespace, link: &str, group: IpAddr) -> Udp {
    let socket = host.udp(SocketAddr::new(group, 1234));
    let index = host.ifindex(link);
    let socket2 = socket2::SockRef::from(&socket.socket);
    match group {
        IpAddr::V4(group) => socket2
            .join_multicast_v4_n(&group, &socket2::InterfaceIndexOrAddress::Index(index))
            .unwrap(),
        IpAddr::V6(group) => socket2.join_multicast_v6(&group, index).unwrap(),
    }
    socket
}

#[test]
fn the_real_stacks_joins_pass_only_for_groups_in_the_sessions_list() {
    for mode in Mode::each() {
        for (igmp_version, family) in [("2", 0), ("3", 0), ("3", 1)] {
            let gateway = watching(mode, "", "");
            let subscriber = &gateway.lab.subscriber;
            subscriber.sysctl("ipv4/conf/eth0/force_igmp_version", igmp_version);
            // Bound to one protocol, a packet socket gets only what the programs let through.
            let router = gateway.lab.gateway.packet_socket("acc0", [0x0800, 0x86dd][family]);
            let allowed = group(ALLOWED[family]);
            let refused = group(REFUSED[family]);
            let mut sockets = Vec::new();
            gateway
                .pinned
                .expect(Verdict::JoinRefused, || sockets.push(join(subscriber, "eth0", refused)));
            sockets.push(join(subscriber, "eth0", allowed));
            router.capture(|frame| {
                let asks_for = |group| {
                    let group = octets(group);
                    let at = frame.windows(group.len()).rposition(|found| found == group);
                    // A record of type 0 asks for nothing.
                    at.is_some_and(|at| frame[at - 4] != 0)
                };
                assert!(!asks_for(refused), "{frame:02x?}");
                asks_for(allowed).then_some(())
            });
        }
    }
}

#[test]
fn a_report_loses_only_its_refused_records_and_another_host_may_not_join() {
    for mode in Mode::each() {
        let gateway = watching(mode, "", "");
        let wire = gateway.lab.subscriber.wire("eth0");
        let record = |kind: u8, text| [vec![kind, 0, 0, 0], octets(group(text))].concat();
        let report = |family: usize, host: u8, records: &[Vec<u8>]| {
            let count = u32::try_from(records.len()).unwrap();
            if family == 0 {
                let igmp = Packet::icmp(
                    Ip::V4.access(host, 0).ip(),
                    Ipv4Addr::new(224, 0, 0, 22).into(),
                    [0x22, 0],
                    count,
                    &records.concat(),
                );
                return Packet { protocol: 2, ttl: 1, ..igmp };
            }
            let source = Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, host.into());
            Packet {
                ttl: 1,
                ..Packet::icmp(source.into(), group("ff02::16"), [143, 0], count, &records.concat())
            }
        };
        for family in [0, 1] {
            let router = gateway.lab.gateway.packet_socket("acc0", [0x0800, 0x86dd][family]);
            let allowed = ALLOWED[family];
            let refused = REFUSED[family];
            let mixed =
                report(family, 2, &[record(2, refused), record(2, allowed), record(3, refused)]);
            gateway.pinned.expect(Verdict::JoinRefused, || wire.send(&mixed.uplink()));
            let weeded =
                report(family, 2, &[record(0, refused), record(2, allowed), record(3, refused)])
                    .uplink();
            router.capture(|frame| (frame == weeded).then_some(()));
            gateway.pinned.expect(Verdict::JoinRefused, || {
                wire.send(&report(family, 3, &[record(4, allowed)]).uplink());
            });
        }
    }
}

#[test]
fn a_downlink_rule_admits_its_group_and_its_path_carries_it_to_the_subscriber() {
    for mode in Mode::each() {
        let routed = watching(mode, "", "");
        let on_path = watching(
            mode,
            "[[path]]\nlogical_access_id = 'line'\ninterface = 'acc0'",
            "logical_access = 'line'",
        );
        for (family, ip) in [0, 1].into_iter().zip(Ip::BOTH) {
            // Without a path it is the kernel's to route, for which a socket on the gateway stands in.
            for (gateway, host, link) in [
                (&routed, &routed.lab.gateway, "core0"),
                (&on_path, &on_path.lab.subscriber, "eth0"),
            ] {
                let viewer = join(host, link, group(ALLOWED[family]));
                let source = gateway.lab.core.udp(ip.core(2, 1234));
                let hops = socket2::SockRef::from(&source.socket);
                if ip == Ip::V4 {
                    hops.set_multicast_ttl_v4(8)
                } else {
                    hops.set_multicast_hops_v6(8)
                }
                .unwrap();
                source.reaches(viewer.address, &viewer);
                gateway.drops(
                    Verdict::Unmatched,
                    &source,
                    SocketAddr::new(group(REFUSED[family]), 1234),
                );
            }
        }
    }
}
