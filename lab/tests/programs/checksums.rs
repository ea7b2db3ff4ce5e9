//! Translated packets against packets built from nothing.

use std::net::SocketAddr;

use rand::{Rng, seq::IndexedRandom};
use rwgate_dataplane::{Hook, layout::Direction};
use rwgate_lab::{Ip, Mode, Rig, packet::Packet, plain_rule, seeded};
use rwgate_policy::enforce::{self, Binding, Change, Enforcer, Flow, FlowEnd, Leg, MaskedTos};

#[test]
fn translation_gives_the_same_packet_as_full_recomputation() {
    let mut rng = seeded();
    let rig = Rig::new(Mode::XDP_DIRECT);
    let mut dataplane = rig.start([]);
    let programs = [Direction::Uplink, Direction::Downlink]
        .map(|direction| [Hook::Xdp, Hook::Tc].map(|hook| rig.pinned.program(hook, direction)));
    let anything =
        [enforce::Direction::Uplink, enforce::Direction::Downlink].map(|direction| Flow {
            direction,
            protocol: None,
            source: FlowEnd::default(),
            destination: FlowEnd::default(),
            tos: None,
        });
    let mut by_xdp = 0;
    for _ in 0..500 {
        let mut leg = |side: fn(Ip, u8, u16) -> SocketAddr| {
            let ip = *Ip::BOTH.choose(&mut rng).unwrap();
            Leg {
                endpoint: side(ip, 2, rng.random_range(1..=u16::MAX)),
                gateway: side(ip, 1, rng.random_range(20000..30000)),
            }
        };
        let legs = [leg(Ip::access), leg(Ip::core)];
        let mut rule = plain_rule(1, anything.to_vec());
        rule.bindings = vec![Binding::Pair { access: legs[0], core: legs[1] }];
        let mark = MaskedTos { value: rng.random(), mask: rng.random() };
        rule.mark = Some(mark);
        dataplane.stage(&Change { remove: Vec::new(), put: vec![rule] }).unwrap();
        dataplane.commit();
        for _ in 0..20 {
            let way = rng.random_range(0..2);
            let near = legs[way];
            let far = legs[1 - way];
            let is_tcp = rng.random();
            let data: Vec<u8> = (0..rng.random_range(0..200)).map(|_| rng.random()).collect();
            let build = |from, to| {
                if is_tcp {
                    Packet::tcp(from, to, 0x18, &data)
                } else {
                    Packet::udp(from, to, &data)
                }
            };
            let tos = rng.random();
            let ttl = rng.random_range(2..=255);
            let id = rng.random();
            let sent = Packet { tos, ttl, id, ..build(near.endpoint, near.gateway) };
            let frame = if way == 0 { sent.uplink() } else { sent.downlink() };
            let [xdp, tc] = programs[way].each_ref().map(|program| program.run(&frame).unwrap());
            assert!(tc.redirected, "{sent:?}");
            by_xdp += usize::from(xdp.redirected);
            for run in [xdp, tc].iter().filter(|run| run.redirected) {
                let bits = mark.mask & 0xfc;
                // An IPv6 packet has no id, so the gateway chooses one.
                let id = if near.endpoint.is_ipv4() {
                    id
                } else {
                    u16::from_be_bytes([run.frame[18], run.frame[19]])
                };
                let expected = Packet {
                    tos: tos & !bits | mark.value & bits,
                    ttl: ttl - 1,
                    id,
                    ..build(far.gateway, far.endpoint)
                };
                assert_eq!(run.frame[12..], expected.uplink()[12..], "{sent:?}");
            }
        }
    }
    assert!(by_xdp > 9000, "XDP translated only {by_xdp} of 10,000 itself");
}
