//! ICMP errors: those about permitted flows, those about translated ones, and our own.

use std::{io::ErrorKind, net::SocketAddr};

use etherparse::{LaxSlicedPacket, SlicedPacket, TransportSlice};
use nix::sys::socket::{setsockopt, sockopt};
use rwgate_dataplane::layout::Verdict;
use rwgate_lab::{
    Gateway, Ip, Mode, NAPT, Udp, Wire,
    packet::{Packet, octets},
    until,
};

use crate::{
    steps::{Ends, FAMILY_PAIRS, bind, install, modify},
    streams,
};

fn port_unreachable(ip: Ip) -> [u8; 2] {
    if ip == Ip::V4 { [3, 3] } else { [1, 4] }
}

/// The error's type and code, the four octets after its checksum, and its quote.
struct Error([u8; 2], u32, Vec<u8>);

/// Waits for an ICMP error, and verifies its checksum.
#[track_caller]
fn next_error(wire: &Wire) -> Error {
    wire.capture(|frame| {
        let packet = SlicedPacket::from_ethernet(frame).ok()?;
        let (message, source, destination) = match (packet.transport?, packet.net?) {
            (TransportSlice::Icmpv4(icmp), etherparse::NetSlice::Ipv4(ip)) => (
                icmp.slice(),
                ip.header().source_addr().into(),
                ip.header().destination_addr().into(),
            ),
            (TransportSlice::Icmpv6(icmp), etherparse::NetSlice::Ipv6(ip))
                if icmp.type_u8() < 128 =>
            {
                (
                    icmp.slice(),
                    ip.header().source_addr().into(),
                    ip.header().destination_addr().into(),
                )
            }
            _ => return None,
        };
        let error = Error(
            [message[0], message[1]],
            u32::from_be_bytes(message[4..8].try_into().unwrap()),
            message[8..].into(),
        );
        assert_eq!(
            Packet::icmp(source, destination, error.0, error.1, &error.2).payload,
            message,
            "the checksum is wrong"
        );
        Some(error)
    })
}

impl Error {
    #[track_caller]
    fn quotes(&self, from: SocketAddr, to: SocketAddr) {
        let ip = LaxSlicedPacket::from_ip(&self.2).unwrap();
        let transport = ip.ip_payload().unwrap().payload;
        let headers = &self.2[..self.2.len() - transport.len()];
        assert!(
            headers.ends_with(&[octets(from.ip()), octets(to.ip())].concat()),
            "{headers:02x?}"
        );
        assert_eq!(transport[..4], [from.port().to_be_bytes(), to.port().to_be_bytes()].concat());
    }
}

/// The real stack tells a connected socket of an error only if the quote is its own packet.
#[track_caller]
fn is_refused(socket: &Udp, to: SocketAddr) {
    socket.socket.connect(to).unwrap();
    socket.socket.send(b"anyone there?").unwrap();
    assert_eq!(socket.socket.recv(&mut [0]).unwrap_err().kind(), ErrorKind::ConnectionRefused);
}

#[test]
fn an_error_passes_only_if_it_quotes_a_permitted_flow() {
    for mode in Mode::each() {
        let gateway = Gateway::start(mode);
        let wire = gateway.lab.core.wire("eth0");
        for ip in Ip::BOTH {
            let near = gateway.lab.subscriber.udp(ip.access(2, 5000));
            let closed = ip.core(2, 9);
            let id = format!("{ip:?}");
            gateway.push(install(
                &id,
                &format!("filters = ['permit in 17 from {} to any 9']", near.address.ip()),
            ));
            is_refused(&near, closed);
            let about = |to, told: SocketAddr| {
                Packet::icmp(
                    closed.ip(),
                    told.ip(),
                    port_unreachable(ip),
                    0,
                    &Packet::udp(near.address, to, b"").bytes(),
                )
            };
            gateway.pinned.expect(Verdict::Unmatched, || {
                wire.send(&about(ip.core(2, 10), near.address).downlink());
            });
            gateway.pinned.expect(Verdict::Unmatched, || {
                wire.send(&about(closed, ip.access(3, 0)).downlink());
            });
            let flood = about(closed, near.address).downlink();
            until("a flood of errors is limited", || {
                (0..100).for_each(|_| wire.send(&flood));
                gateway.pinned.packets(Verdict::IcmpRate) != 0
            });
            gateway.push(modify(&id, "status = 'disabled'"));
            gateway.pinned.expect(Verdict::Unmatched, || wire.send(&flood));
        }
    }
}

#[test]
fn an_error_about_a_translated_packet_reaches_its_real_sender() {
    for mode in Mode::each() {
        let gateway = Gateway::with(mode, NAPT);
        let lab = &gateway.lab;
        for (port, (near, far)) in (5000..).zip(FAMILY_PAIRS) {
            let a = near.access(2, port);
            let c = far.core(2, port);
            let ports = bind(&gateway, &port.to_string(), a, c, "");
            let subscriber = lab.subscriber.udp(a);
            is_refused(&subscriber, ports.access);
            // Closing it is not enough: a process that another test is starting may hold a copy.
            subscriber.socket.connect(near.core(2, 9)).unwrap();
            is_refused(&lab.core.udp(c), ports.core);

            // A router in the core quotes no more of a TCP segment than it must.
            let outside = lab.core.wire("eth0");
            let inside = lab.subscriber.wire("eth0");
            let ports = bind(
                &gateway,
                &format!("tcp{port}"),
                a,
                c,
                "filters = ['permit both 6 from any to any']",
            );
            let (kind, mtu) = if far == Ip::V4 { ([3, 4], 1300) } else { ([2, 0], 1320) };
            let too_big = |to| {
                let segment = Packet::tcp(ports.core, to, 0x10, &[0; 1400]).bytes();
                Packet::icmp(
                    far.core(3, 0).ip(),
                    ports.core.ip(),
                    kind,
                    mtu,
                    &segment[..far.header() + 8],
                )
                .downlink()
            };
            gateway
                .pinned
                .expect(Verdict::WrongSource, || outside.send(&too_big(far.core(3, port))));
            outside.send(&too_big(c));
            let error = next_error(&inside);
            assert_eq!(
                (error.0, error.1),
                if near == Ip::V4 { ([3, 4], 1300) } else { ([2, 0], 1320) }
            );
            error.quotes(a, ports.access);
            assert_eq!(error.2[near.header() + 4..], [0, 0, 0, 1], "the sequence number");
        }
        let near = lab.subscriber.udp(Ip::V4.access(2, 7000));
        let closed = Ip::V4.core(2, 9);
        gateway.push(install("single", &format!("binding = ['{}']", near.address)));
        is_refused(&near, closed);
    }
}

#[test]
fn the_sender_is_told_when_the_ttl_ends_or_the_packet_does_not_fit() {
    for mode in Mode::each() {
        let gateway = Gateway::with(mode, NAPT);
        let lab = &gateway.lab;
        lab.gateway.ip("route replace 198.19.0.0/24 dev core0 mtu lock 1380\nroute add 2001:db8:c::2 dev core0 mtu lock 1400");
        // The gateway's own checksum is then finished by software, as a NIC would.
        lab.gateway.exec("ethtool -K acc0 tx off");
        for (port, (near, far)) in (5000..).zip(FAMILY_PAIRS) {
            let ends = Ends::across(&gateway, near, far, port);
            let wire = lab.subscriber.wire("eth0");
            let ports = bind(&gateway, &port.to_string(), ends.near.address, ends.far.address, "");
            let set_ttl = |ttl| match near {
                Ip::V4 => setsockopt(&ends.near.socket, sockopt::Ipv4Ttl, &ttl).unwrap(),
                Ip::V6 => setsockopt(&ends.near.socket, sockopt::Ipv6Ttl, &ttl).unwrap(),
            };
            set_ttl(1);
            gateway.drops(Verdict::TtlExceeded, &ends.near, ports.access);
            let error = next_error(&wire);
            assert_eq!(error.0, if near == Ip::V4 { [11, 0] } else { [3, 0] });
            error.quotes(ends.near.address, ports.access);

            let sized = |data| {
                Packet {
                    fragment: 0x4000,
                    ..Packet::udp(ends.near.address, ports.access, &vec![5; data])
                }
                .uplink()
            };
            wire.send(&sized(1352));
            assert_eq!(ends.far.receive().payload.len(), 1352);
            gateway.pinned.expect(Verdict::TooBig, || wire.send(&sized(1353)));
            let error = next_error(&wire);
            assert_eq!(
                (error.0, error.1),
                if near == Ip::V4 { ([3, 4], 1380) } else { ([2, 0], 1400) }
            );
            error.quotes(ends.near.address, ports.access);
        }
        // An untranslated packet is the kernel's to complain of, in either mode.
        gateway.push(install("plain", "filters = ['permit in 17 from any to any 9']"));
        let wire = lab.subscriber.wire("eth0");
        wire.send(
            &Packet { ttl: 1, ..Packet::udp(Ip::V4.access(2, 9), Ip::V4.core(2, 9), b"") }.uplink(),
        );
        assert_eq!(next_error(&wire).0, [11, 0]);
        assert_eq!(streams::snmp(&lab.subscriber, "Icmp", "InCsumErrors"), 0);
    }
}

#[test]
fn an_error_is_no_way_past_a_bindings_filters_the_deny_list_or_a_closed_gate() {
    for mode in Mode::each() {
        let gateway = Gateway::with(
            mode,
            &format!("{NAPT}[firewall]\ndeny = ['deny out ip from 198.19.0.9 to any']"),
        );
        let wire = gateway.lab.core.wire("eth0");
        let near = Ip::V4.access(2, 5000);
        let far = Ip::V4.core(2, 6000);
        let keys =
            format!("binding = ['{near}']\nfilters = ['permit in 17 from any to 198.19.0.2']");
        let public = gateway.push(install("s", &keys)).bindings[0].output[0];
        let error = |sender, quoted_to, length| {
            let quote = Packet::udp(public, quoted_to, &vec![0; length]).bytes();
            Packet::icmp(Ip::V4.core(sender, 0).ip(), public.ip(), [3, 3], 0, &quote).downlink()
        };
        gateway.pinned.expect(Verdict::Forwarded, || wire.send(&error(3, far, 0)));
        gateway
            .pinned
            .expect(Verdict::WrongSource, || wire.send(&error(3, Ip::V4.core(3, 6000), 0)));
        gateway.pinned.expect(Verdict::DenyList, || wire.send(&error(9, far, 0)));

        gateway.push(install("plain", "filters = ['permit in 17 from 198.18.0.3 to any']"));
        let quote = Packet::udp(Ip::V4.access(3, 1), far, &[0; 8]).bytes();
        let listed =
            Packet::icmp(Ip::V4.core(9, 0).ip(), Ip::V4.access(3, 0).ip(), [3, 3], 0, &quote);
        gateway.pinned.expect(Verdict::DenyList, || wire.send(&listed.downlink()));
    }
}
