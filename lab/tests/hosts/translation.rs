//! Packets that a binding must pass although they are unusual, and those that it must not.

use rwgate_dataplane::layout::Verdict;
use rwgate_lab::{
    Gateway, Ip, Mode, NAPT,
    packet::Packet,
    steps::{Ends, bind},
    streams,
};

use crate::site::receive_in_batches;

const RTP: &[u8] = b"\x80\x08 twenty octets of voice";
const RTCP: &[u8] = b"\x80\xc9 a receiver's report";

#[test]
fn rtp_takes_the_latch_over_from_its_own_hosts_rtcp_and_from_no_one_else() {
    for mode in Mode::each() {
        let gateway = Gateway::with(mode, NAPT);
        let [voice, reports, late] =
            [4100, 4101, 4102].map(|port| gateway.lab.subscriber.udp(Ip::V4.access(2, port)));
        let stranger = gateway.lab.subscriber.udp(Ip::V4.access(3, 4100));
        let far = gateway.lab.core.udp(Ip::V4.core(2, 6000));
        let ports = bind(&gateway, "s", Ip::V4.access(9, 4000), far.address, "latch = 'latch'");
        // So far it could be floor control, whose every packet looks like RTCP.
        reports.send(ports.access, RTCP);
        assert_eq!(far.receive().payload, RTCP);
        far.reaches(ports.core, &reports);
        gateway.pinned.expect(Verdict::WrongSource, || stranger.send(ports.access, RTP));
        gateway.pinned.expect(Verdict::WrongSource, || late.send(ports.access, RTCP));

        voice.send(ports.access, RTP);
        assert_eq!(far.receive().payload, RTP);
        far.reaches(ports.core, &voice);
        gateway.pinned.expect(Verdict::WrongSource, || late.send(ports.access, RTP));

        // With RTP and RTCP on one port, the first RTP makes the latch final.
        let ports = bind(&gateway, "muxed", Ip::V4.access(9, 4002), far.address, "latch = 'latch'");
        for payload in [RTCP, RTP] {
            voice.send(ports.access, payload);
            assert_eq!(far.receive().payload, payload);
        }
        gateway.pinned.expect(Verdict::WrongSource, || late.send(ports.access, RTP));
    }
}

#[test]
fn ipv6_within_its_minimum_mtu_is_fragmented_for_a_smaller_ipv4_link() {
    for mode in Mode::each() {
        let gateway = Gateway::with(mode, NAPT);
        gateway.lab.gateway.ip("link set core0 mtu 1000");
        let ends = Ends::across(&gateway, Ip::V6, Ip::V4, 5000);
        let ports = bind(&gateway, "s", ends.near.address, ends.far.address, "");
        let wire = gateway.lab.subscriber.wire("eth0");
        let data = streams::noise(1200);
        let packet = Packet::udp(ends.near.address, ports.access, &data);
        for packet in [packet.clone(), packet.behind(60, &[0, 1, 4, 0, 0, 0, 0])] {
            wire.send(&packet.uplink());
            assert!(ends.far.receive().payload == data);
        }
        // Under TC a socket's checksum is unfinished. The longer datagram comes in fragments.
        for data in [data, streams::noise(3000)] {
            ends.near.send(ports.access, &data);
            assert!(ends.far.receive().payload == data);
        }
        assert_eq!(gateway.pinned.drops(), []);
    }
}

#[test]
fn fragments_that_arrive_together_keep_one_id_when_some_are_cut_again() {
    for mode in Mode::each() {
        let gateway = Gateway::with(mode, NAPT);
        gateway.lab.gateway.ip("link set core0 mtu 1000");
        gateway.lab.subscriber.exec("ethtool -K eth0 tso off");
        receive_in_batches(&gateway);
        for (port, near) in (5000..).zip(Ip::BOTH) {
            let ends = Ends::across(&gateway, near, Ip::V4, port);
            let ports = bind(&gateway, &port.to_string(), ends.near.address, ends.far.address, "");
            let data = streams::noise(3000);
            ends.near.send(ports.access, &data);
            assert!(ends.far.receive().payload == data);
        }
    }
}

#[test]
fn a_wrong_header_checksum_or_a_source_route_does_not_vanish_in_translation() {
    for mode in Mode::each() {
        let gateway = Gateway::with(mode, NAPT);
        let ends = Ends::across(&gateway, Ip::V4, Ip::V6, 5000);
        let ports = bind(&gateway, "s", ends.near.address, ends.far.address, "");
        let wire = gateway.lab.subscriber.wire("eth0");
        let with = |options: &[u8]| {
            Packet {
                options: options.into(),
                ..Packet::udp(ends.near.address, ports.access, b"data")
            }
            .uplink()
        };
        for options in [&[][..], &[1; 4]] {
            let mut damaged = with(options);
            damaged[24] ^= 1;
            gateway.pinned.expect(Verdict::Malformed, || wire.send(&damaged));
        }
        for kind in [131, 137] {
            gateway.pinned.expect(Verdict::Untranslatable, || {
                wire.send(&with(&[1, kind, 7, 4, 198, 19, 0, 9]));
            });
        }
        assert_eq!(ends.far.drain(), []);
        wire.send(&with(&[1, 131, 7, 8, 198, 19, 0, 9]));
        assert_eq!(ends.far.receive().payload, b"data");
    }
}
