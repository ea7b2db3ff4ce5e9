//! Who may send an ICMP error, how much of it, and where our own go.

use std::net::{IpAddr, SocketAddr};

use etherparse::{NetSlice, SlicedPacket, TransportSlice};
use rwgate_dataplane::layout::Verdict;
use rwgate_lab::{
    Gateway, Ip, Mode, NAPT, Wire,
    packet::Packet,
    steps::{Ends, bind, install},
    until,
};

use crate::site::all_of;

/// The source, the type and code, and the four octets after the checksum, of an ICMP error.
pub(crate) fn error_in(frame: &[u8]) -> Option<(IpAddr, [u8; 2], u32)> {
    let packet = SlicedPacket::from_ethernet(frame).ok()?;
    let (source, message) = match (packet.net?, packet.transport?) {
        (NetSlice::Ipv4(ip), TransportSlice::Icmpv4(icmp)) => {
            (ip.header().source_addr().into(), icmp.slice())
        }
        (NetSlice::Ipv6(ip), TransportSlice::Icmpv6(icmp)) if icmp.type_u8() < 128 => {
            (ip.header().source_addr().into(), icmp.slice())
        }
        _ => return None,
    };
    Some((source, [message[0], message[1]], u32::from_be_bytes(message[4..8].try_into().ok()?)))
}

fn too_big(ip: Ip) -> [u8; 2] {
    if ip == Ip::V4 { [3, 4] } else { [2, 0] }
}

/// An error from `sender` about a datagram, `length` octets long in all.
fn about(ip: Ip, sender: SocketAddr, [from, to]: [SocketAddr; 2], length: usize) -> Packet {
    let quote = Packet::udp(from, to, &vec![0; length - 2 * ip.header() - 16]).bytes();
    Packet::icmp(sender.ip(), from.ip(), too_big(ip), 1400, &quote)
}

fn errors_waiting(wire: &Wire) -> usize {
    wire.drain().iter().filter(|(frame, _)| error_in(frame).is_some()).count()
}

#[test]
fn only_a_host_of_the_session_reports_from_the_access_side_and_no_faster_than_its_rule() {
    for mode in Mode::each() {
        let gateway = Gateway::start(mode);
        let inside = gateway.lab.subscriber.wire("eth0");
        let outside = gateway.lab.core.wire("eth0");
        for ip in Ip::BOTH {
            let ends = Ends::new(&gateway, ip, 5000);
            gateway.push(install(
                &format!("{ip:?}"),
                &format!("{}\nqos = {{ max = '8 kbit/s' }}", all_of(ends.near.address)),
            ));
            ends.up();
            let quoted = [ends.far.address, ends.near.address];
            gateway.pinned.expect(Verdict::Unmatched, || {
                inside.send(&about(ip, ip.access(3, 0), quoted, 576).uplink());
            });
            assert_eq!(errors_waiting(&outside), 0);

            let start = std::time::Instant::now();
            let judged = || {
                gateway.pinned.packets(Verdict::IcmpRate)
                    + gateway.pinned.packets(Verdict::Forwarded)
            };
            let before = judged();
            (0..100).for_each(|_| inside.send(&about(ip, ends.near.address, quoted, 576).uplink()));
            until("all are judged", || judged() >= before + 100);
            outside.capture(error_in);
            let octets = 576 * errors_waiting(&outside) as u128;
            assert!(octets <= start.elapsed().as_millis(), "{octets} further octets");
        }
    }
}

#[test]
fn a_long_error_about_a_permitted_flow_is_delivered() {
    for mode in Mode::each() {
        let gateway = Gateway::with(mode, NAPT);
        let inside = gateway.lab.subscriber.wire("eth0");
        let outside = gateway.lab.core.wire("eth0");
        for ip in Ip::BOTH {
            let ends = Ends::new(&gateway, ip, 5000);
            gateway.push(install(&format!("plain{ip:?}"), &ends.filter()));
            let ports =
                bind(&gateway, &format!("bound{ip:?}"), ends.near.address, ends.far.address, "");
            for from in [ends.near.address, ports.core] {
                outside.send(&about(ip, ip.core(3, 0), [from, ends.far.address], 1420).downlink());
                let (_, kind, mtu) = inside.capture(error_in);
                assert_eq!((kind, mtu), (too_big(ip), 1400));
            }
        }
    }
}

#[test]
fn our_own_errors_come_from_the_gateway_and_reach_the_sender_whatever_the_rules_for_its_interface()
{
    for mode in Mode::each() {
        let mut gateway = Gateway::prepare(mode, NAPT);
        for (family, far, default) in
            [("-4", "198.19.0.2", "0.0.0.0/0"), ("-6", "2001:db8:c::2", "::/0")]
        {
            gateway
                .lab
                .gateway
                .exec(&format!("ip {family} route add {default} via {far} mtu 1400 table 100"));
            gateway.lab.gateway.exec(&format!("ip {family} rule add iif acc0 lookup 100"));
        }
        gateway.launch();
        assert!(gateway.text("check").contains("mtu 1400"));
        let wire = gateway.lab.subscriber.wire("eth0");
        for ip in Ip::BOTH {
            let pair = Ends::new(&gateway, ip, 5000);
            let single = Ends::new(&gateway, ip, 5002);
            let ports =
                bind(&gateway, &format!("pair{ip:?}"), pair.near.address, pair.far.address, "");
            gateway.push(install(
                &format!("single{ip:?}"),
                &format!("binding = ['{}']", single.near.address),
            ));
            let own = ip.access(1, 0).ip();
            for (from, to) in
                [(pair.near.address, ports.access), (single.near.address, single.far.address)]
            {
                wire.send(
                    &Packet { fragment: 0x4000, ..Packet::udp(from, to, &[0; 1400]) }.uplink(),
                );
                assert_eq!(wire.capture(error_in), (own, too_big(ip), 1400));
                wire.send(&Packet { ttl: 1, ..Packet::udp(from, to, b"") }.uplink());
                assert_eq!(
                    wire.capture(error_in),
                    (own, if ip == Ip::V4 { [11, 0] } else { [3, 0] }, 0)
                );
            }
        }
    }
}

#[test]
fn the_mtu_of_the_default_route_does_not_limit_a_binding_towards_the_subscriber() {
    for mode in Mode::each() {
        let mut gateway = Gateway::prepare(mode, NAPT);
        gateway.lab.gateway.ip("route add default via 198.19.0.2 mtu 1300");
        gateway.launch();
        let ends = Ends::new(&gateway, Ip::V4, 5000);
        let ports = bind(&gateway, "s", ends.near.address, ends.far.address, "");
        ends.far.send(ports.core, &[7; 1450]);
        assert_eq!(ends.near.receive().payload, [7; 1450]);
    }
}
