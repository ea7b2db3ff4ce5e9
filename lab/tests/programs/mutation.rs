//! Damaged packets through the loaded programs.

use etherparse::{LaxSlicedPacket, TransportSlice};
use rand::{Rng, seq::IndexedRandom};
use rwgate_dataplane::{
    Hook,
    layout::{Direction, Verdict},
};
use rwgate_lab::{
    ACCESS_PORT_MAC, Ip, Mode, Rig, SUBSCRIBER_MAC, packet::Packet, plain_rule, seeded,
};
use rwgate_policy::enforce::{self, Binding, Flow, FlowEnd, Leg, PortRange};

/// No single damaged octet turns another port into this one.
const PERMITTED: u16 = 0x5151;
const FORBIDDEN: u16 = 0x2626;

fn seeds() -> Vec<Vec<u8>> {
    let mut packets = Vec::new();
    for ip in Ip::BOTH {
        let from = ip.access(2, 5000);
        for to in [ip.core(2, PERMITTED), ip.core(2, FORBIDDEN), ip.access(1, 20000)] {
            let udp = Packet::udp(from, to, &[0x80; 64]);
            let kind = if ip == Ip::V4 { [3, 3] } else { [1, 4] };
            packets.push(Packet::icmp(
                from.ip(),
                to.ip(),
                kind,
                0,
                &Packet::udp(to, from, b"quoted").bytes(),
            ));
            packets.extend(udp.fragments(24));
            packets.extend([
                Packet::tcp(from, to, 2, b""),
                Packet { ttl: 1, ..udp.clone() },
                udp.clone(),
            ]);
            packets.push(match ip {
                Ip::V4 => Packet { options: vec![1; 8], ..udp },
                Ip::V6 => udp.behind(60, &[0, 1, 4, 0, 0, 0, 0]).behind(0, &[0, 1, 4, 0, 0, 0, 0]),
            });
        }
    }
    let report =
        vec![0x22, 0, 0, 0, 0, 0, 0, 2, 4, 0, 0, 0, 239, 1, 1, 1, 4, 0, 0, 0, 224, 0, 0, 251];
    packets.push(Packet::raw(Ip::V4.access(2, 0).ip(), [224, 0, 0, 22].into(), 2, report));
    packets
        .iter()
        .flat_map(|packet| [packet.uplink(), packet.frame(ACCESS_PORT_MAC, SUBSCRIBER_MAC, &[7])])
        .collect()
}

/// Whether an independent parser sees a transit packet for the forbidden port.
fn is_forbidden(frame: &[u8]) -> bool {
    let Ok(packet) = LaxSlicedPacket::from_ethernet(frame) else { return false };
    let to = match &packet.net {
        Some(etherparse::LaxNetSlice::Ipv4(ip)) => ip.header().destination_addr().into(),
        Some(etherparse::LaxNetSlice::Ipv6(ip)) => ip.header().destination_addr().into(),
        _ => return false,
    };
    let port = match packet.transport {
        Some(TransportSlice::Udp(udp)) => udp.destination_port(),
        Some(TransportSlice::Tcp(tcp)) => tcp.destination_port(),
        _ => return false,
    };
    Ip::BOTH.iter().any(|ip| ip.core(2, FORBIDDEN) == std::net::SocketAddr::new(to, port))
}

#[test]
fn no_mutated_packet_reaches_a_forbidden_port_or_upsets_a_program() {
    let mut rng = seeded();
    let rig = Rig::new(Mode::XDP_DIRECT);
    let destination =
        FlowEnd { network: None, ports: vec![PortRange { first: PERMITTED, last: PERMITTED }] };
    let flow = Flow {
        direction: enforce::Direction::Uplink,
        protocol: None,
        source: FlowEnd::default(),
        destination,
        tos: None,
    };
    let mut rules = vec![plain_rule(1, vec![flow])];
    for (id, near, far) in [(2, Ip::V4, Ip::V6), (3, Ip::V6, Ip::V4)] {
        let access = Leg { endpoint: near.access(2, 5000), gateway: near.access(1, 20000) };
        let core = Leg { endpoint: far.core(2, 6000), gateway: far.core(1, 20002) };
        rules.push(enforce::EnforcedRule {
            bindings: vec![Binding::Pair { access, core }],
            ..plain_rule(id, Vec::new())
        });
    }
    let _dataplane = rig.start(rules);
    let [xdp, tc] = [Hook::Xdp, Hook::Tc].map(|hook| rig.pinned.program(hook, Direction::Uplink));
    let seeds = seeds();
    let mut forbidden = 0;
    for _ in 0..100_000 {
        let mut frame = seeds.choose(&mut rng).unwrap().clone();
        for _ in 0..rng.random_range(1..4) {
            let at = rng.random_range(12..frame.len());
            match rng.random_range(0..8) {
                0 => frame.truncate(at.max(14)),
                1 => frame[at] = *[0, 6, 17, 43, 44, 51, 60, 255].choose(&mut rng).unwrap(),
                2 | 3 => frame[at] = rng.random(),
                _ => frame[at] ^= 1 << rng.random_range(0..8),
            }
        }
        let by_xdp = xdp.run(&frame);
        let by_tc = tc.run(&frame);
        if is_forbidden(&frame) {
            forbidden += 1;
            assert!(
                by_xdp.is_none_or(|run| !run.redirected) && by_tc.is_none_or(|run| !run.passed),
                "{frame:02x?}"
            );
        }
    }
    assert!(forbidden > 5000, "only {forbidden} packets were still for the forbidden port");
    assert_eq!(rig.pinned.packets(Verdict::Internal), 0);
    assert!(
        rig.pinned.packets(Verdict::Malformed) > 1000
            && rig.pinned.packets(Verdict::Forwarded) > 1000
    );
}
