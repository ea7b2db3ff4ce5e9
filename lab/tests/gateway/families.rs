//! What translation does to headers, fragments and checksums, within and between IP versions.

use rwgate_dataplane::layout::Verdict;
use rwgate_lab::{Gateway, Ip, Mode, NAPT, packet::Packet};

use crate::{
    steps::{Ends, FAMILY_PAIRS, bind},
    streams::noise,
};

#[test]
fn fragments_cross_a_binding_whatever_the_size_of_the_last() {
    for mode in Mode::each() {
        let gateway = Gateway::with(mode, NAPT);
        for (port, (near, far)) in (5000..).zip(FAMILY_PAIRS) {
            let ends = Ends::across(&gateway, near, far, port);
            let ports = bind(
                &gateway,
                &port.to_string(),
                ends.near.address,
                ends.far.address,
                "latch = 'latch'",
            );
            for data in [1473, 1474, 1475, 2960, 9000].map(noise) {
                ends.near.send(ports.access, &data);
                assert!(
                    ends.far.receive().payload == data,
                    "{} octets, {near:?} to {far:?}",
                    data.len()
                );
                ends.far.send(ports.core, &data);
                assert!(
                    ends.near.receive().payload == data,
                    "{} octets, {far:?} to {near:?}",
                    data.len()
                );
            }
        }
        assert_eq!(gateway.pinned.drops(), []);
    }
}

#[test]
fn a_packet_that_may_be_fragmented_is_cut_to_fit_the_next_hop() {
    for mode in Mode::each() {
        let gateway = Gateway::with(mode, NAPT);
        gateway.lab.gateway.ip("route replace 198.19.0.0/24 dev core0 mtu lock 600");
        let wire = gateway.lab.subscriber.wire("eth0");
        for (port, far, mtu) in [(5000, Ip::V4, 600), (5002, Ip::V6, 1280)] {
            let ends = Ends::across(&gateway, Ip::V4, far, port);
            let arrivals = gateway.lab.core.wire("eth0");
            let ports = bind(&gateway, &port.to_string(), ends.near.address, ends.far.address, "");
            for options in [vec![], vec![1; 12]] {
                let data = noise(1400);
                wire.send(
                    &Packet {
                        options,
                        id: rand::random(),
                        ..Packet::udp(ends.near.address, ports.access, &data)
                    }
                    .uplink(),
                );
                assert!(ends.far.receive().payload == data);
            }
            assert!(arrivals.drain().iter().all(|(frame, _)| frame.len() <= 14 + mtu));
        }
    }
}

#[test]
fn udp_without_a_checksum_stays_so_in_ipv4_and_gets_one_in_ipv6() {
    for mode in Mode::each() {
        let gateway = Gateway::with(mode, NAPT);
        let wire = gateway.lab.subscriber.wire("eth0");
        for (port, far) in [(5000, Ip::V4), (5002, Ip::V6)] {
            let ends = Ends::across(&gateway, Ip::V4, far, port);
            let arrivals = gateway.lab.core.wire("eth0");
            let ports = bind(&gateway, &port.to_string(), ends.near.address, ends.far.address, "");
            let unchecked = |data: &[u8]| {
                let mut packet = Packet::udp(ends.near.address, ports.access, data);
                packet.payload[6..8].fill(0);
                packet
            };
            for data in [9, 20, 504, 505, 1031].map(noise) {
                wire.send(&unchecked(&data).uplink());
                assert_eq!(ends.far.receive().payload, data);
                let checksum = arrivals.capture(|frame| {
                    frame
                        .strip_suffix(&data[..])
                        .map(|headers| headers[headers.len() - 2..].to_vec())
                });
                let expected =
                    Packet::udp(ports.core, ends.far.address, &data).payload[6..8].to_vec();
                assert_eq!(checksum, if far == Ip::V4 { vec![0, 0] } else { expected });
            }
            if far == Ip::V6 {
                gateway.pinned.expect(Verdict::Untranslatable, || {
                    wire.send(&unchecked(&[0; 100]).fragments(48)[0].uplink());
                });
            }
        }
    }
}

#[test]
fn options_and_extension_headers_are_left_behind_between_versions() {
    for mode in Mode::each() {
        let gateway = Gateway::with(mode, NAPT);
        let near = gateway.lab.subscriber.wire("eth0");
        let far = gateway.lab.core.wire("eth0");
        let ends = Ends::across(&gateway, Ip::V4, Ip::V6, 5000);
        let ports = bind(&gateway, "s", ends.near.address, ends.far.address, "");
        let down = |length| Packet::udp(ends.far.address, ports.core, &vec![9; length]);
        for _ in 0..3 {
            near.send(
                &Packet {
                    options: vec![1; 8],
                    ..Packet::udp(ends.near.address, ports.access, b"options")
                }
                .uplink(),
            );
            assert_eq!(ends.far.receive().payload, b"options");
        }
        // RFC 7915 clause 5.1: only what is larger than 1260 octets may not be fragmented.
        for (length, flags) in [(100, 0), (1232, 0), (1233, 0x40)] {
            far.send(&down(length).behind(60, &[0, 1, 4, 0, 0, 0, 0]).downlink());
            assert_eq!(ends.near.receive().payload.len(), length);
            assert_eq!(
                near.capture(|frame| (frame.len() == 42 + length).then(|| frame[20])),
                flags
            );
        }
        let routed_on = down(10).behind(43, &[&[2, 253, 1][..], &[0; 20]].concat());
        gateway.pinned.expect(Verdict::Untranslatable, || far.send(&routed_on.downlink()));
    }
}
