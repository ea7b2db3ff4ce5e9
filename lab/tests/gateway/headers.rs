//! Fragments, options, extension headers and VLAN tags.

use rwgate_dataplane::layout::Verdict;
use rwgate_lab::{ACCESS_PORT_MAC, Gateway, Ip, Mode, SUBSCRIBER_MAC, packet::Packet};

use crate::{
    steps::{EVERYTHING, Ends, install},
    streams::noise,
};

/// An options header that holds only padding.
const PADDING: [u8; 7] = [0, 1, 4, 0, 0, 0, 0];

#[test]
fn a_datagram_with_a_tiny_last_fragment_is_delivered() {
    for mode in Mode::each() {
        let gateway = Gateway::start(mode);
        for ip in Ip::BOTH {
            let ends = Ends::new(&gateway, ip, 5000);
            gateway.push(install(
                &format!("{ip:?}"),
                &format!("{}\nqos = {{ dscp = 46 }}", ends.filter()),
            ));
            for data in [1441, 1453, 1473, 1474, 1475, 9000].map(noise) {
                for (from, to) in [(&ends.near, &ends.far), (&ends.far, &ends.near)] {
                    from.send(to.address, &data);
                    let datagram = to.receive();
                    assert!(
                        datagram.payload == data && datagram.dscp() == 46,
                        "{} octets",
                        data.len()
                    );
                }
            }
        }
        assert_eq!(gateway.pinned.drops(), []);
    }
}

#[test]
fn a_later_fragment_never_passes_a_port_filter_unchecked() {
    for mode in Mode::each() {
        let gateway = Gateway::start(mode);
        let wire = gateway.lab.subscriber.wire("eth0");
        for ip in Ip::BOTH {
            let ends = Ends::new(&gateway, ip, 5000);
            gateway.push(install(&format!("{ip:?}"), &ends.filter()));
            let [first, later] =
                Packet::udp(ends.near.address, ends.far.address, &[7; 100]).fragments(48);
            gateway.pinned.expect(Verdict::OrphanFragment, || wire.send(&later.uplink()));
            wire.send(&first.uplink());
            wire.send(&later.uplink());
            assert_eq!(ends.far.receive().payload, [7; 100]);

            let [first, later] =
                Packet::udp(ends.near.address, ip.core(2, 9), &[7; 100]).fragments(48);
            gateway.pinned.expect(Verdict::Unmatched, || wire.send(&first.uplink()));
            gateway.pinned.expect(Verdict::OrphanFragment, || wire.send(&later.uplink()));
            for fragment in
                Packet::tcp(ends.near.address, ends.far.address, 2, &[7; 100]).fragments(8)
            {
                gateway.pinned.expect(Verdict::Malformed, || wire.send(&fragment.uplink()));
            }
        }
        // A filter that names no port needs none.
        gateway.push(install("all", EVERYTHING));
        let ends = Ends::new(&gateway, Ip::V6, 7000);
        let fragments = Packet::udp(ends.near.address, ends.far.address, &[8; 100]).fragments(48);
        fragments.iter().rev().for_each(|fragment| wire.send(&fragment.uplink()));
        assert_eq!(ends.far.receive().payload, [8; 100]);
    }
}

#[test]
fn ports_are_found_behind_options_and_extension_headers() {
    for mode in Mode::each() {
        let gateway = Gateway::start(mode);
        let wire = gateway.lab.subscriber.wire("eth0");
        let arrivals = gateway.lab.core.wire("eth0");
        gateway.push(install("s", "filters = ['permit in ip from any to any 6000']"));
        let chain = |packet: Packet, length| {
            (0..length).fold(packet, |packet: Packet, _| packet.behind(60, &PADDING))
        };
        let wrap: [(Ip, &dyn Fn(Packet) -> Packet); 7] = [
            (Ip::V4, &|packet| Packet { options: vec![1; 40], ..packet }),
            (Ip::V6, &|packet| packet.behind(0, &PADDING)),
            (Ip::V6, &|packet| packet.behind(43, &[&[2, 253, 0][..], &[0; 20]].concat())),
            (Ip::V6, &|packet| packet.behind(51, &[&[4][..], &[0; 22]].concat())),
            (Ip::V6, &|packet| packet.behind(44, &[0, 0, 0, 0, 0, 0, 1])),
            (Ip::V6, &|packet| packet.behind(60, &[&[100, 1, 255][..], &[0; 804]].concat())),
            (Ip::V6, &|packet| chain(packet, 8)),
        ];
        for (ip, wrap) in wrap {
            let data = noise(16);
            let to = |port| wrap(Packet::udp(ip.access(2, 5000), ip.core(2, port), &data)).uplink();
            gateway.pinned.expect(Verdict::Unmatched, || wire.send(&to(6001)));
            wire.send(&to(6000));
            arrivals.capture(|frame| frame.ends_with(&data).then_some(()));
        }
        let permitted = Packet::udp(Ip::V6.access(2, 5000), Ip::V6.core(2, 6000), b"");
        gateway
            .pinned
            .expect(Verdict::HeaderChain, || wire.send(&chain(permitted.clone(), 9).uplink()));
        // GRE and ESP have no ports, whatever their payload looks like.
        for protocol in [47, 50] {
            gateway.pinned.expect(Verdict::Unmatched, || {
                wire.send(&Packet { protocol, ..permitted.clone() }.uplink());
            });
        }
        gateway.pinned.expect(Verdict::Malformed, || wire.send(&permitted.uplink()[..60]));
    }
}

#[test]
fn a_tagged_frame_gets_the_verdict_of_an_untagged_one() {
    for mode in Mode::each() {
        let gateway = Gateway::start(mode);
        let wire = gateway.lab.subscriber.wire("eth0");
        for ip in Ip::BOTH {
            let ends = Ends::new(&gateway, ip, 5000);
            gateway.push(install(
                &format!("{ip:?}"),
                &format!("{}\nqos = {{ dscp = 46 }}", ends.filter()),
            ));
            let send = |to, tags: &[u16]| {
                wire.send(&Packet::udp(ends.near.address, to, b"").frame(
                    ACCESS_PORT_MAC,
                    SUBSCRIBER_MAC,
                    tags,
                ));
            };
            for tags in [&[7][..], &[7, 8]] {
                gateway.pinned.expect(Verdict::Forwarded, || send(ends.far.address, tags));
                gateway.pinned.expect(Verdict::Unmatched, || send(ip.core(2, 9), tags));
            }
            // The stack forwards VLAN 0 without a VLAN device, so these must arrive.
            for tags in [&[0][..], &[0, 0]] {
                send(ends.far.address, tags);
                assert_eq!(ends.far.receive().dscp(), 46);
            }
            gateway.pinned.expect(Verdict::HeaderChain, || send(ends.far.address, &[0, 0, 0]));
            assert_eq!(ends.far.drain(), [], "the gateway has no VLAN 7 to forward from");
        }
    }
}

#[test]
fn octets_behind_the_ip_packet_do_not_travel_for_free() {
    for mode in Mode::each() {
        let gateway = Gateway::start(mode);
        let wire = gateway.lab.subscriber.wire("eth0");
        let ends = Ends::new(&gateway, Ip::V4, 5000);
        gateway.push(install("s", &ends.filter()));
        let frame = Packet::udp(ends.near.address, ends.far.address, b"paid").uplink();
        let arrivals = gateway.lab.core.wire("eth0");
        for _ in 0..5 {
            wire.send(&[frame.clone(), vec![7; 1400]].concat());
            assert_eq!(
                arrivals.capture(|got| got.get(42..)?.starts_with(b"paid").then_some(got.len())),
                frame.len()
            );
        }
    }
}
