//! The gateway's own traffic, its neighbours, and interfaces that come and go.

use std::{
    fs::File,
    io::{Read, Write},
    os::fd::AsRawFd,
};

use rwgate_dataplane::layout::Verdict;
use rwgate_lab::{Gateway, Ip, Mode, NAPT, Namespace, packet::Packet, until};

use crate::{
    steps::{EVERYTHING, Ends, bind, install},
    streams,
};

#[test]
fn no_policy_locks_the_operator_out() {
    for mode in Mode::each() {
        let deny = "[firewall]\ndeny = ['deny both ip from any to any']";
        let gateway = Gateway::with(mode, &format!("{NAPT}{deny}"));
        let lab = &gateway.lab;
        gateway.push(install("shut", &format!("{EVERYTHING}\nstatus = 'disabled'")));
        for ip in Ip::BOTH {
            // This needs ARP or neighbour discovery too, and crosses to the gateway's far address.
            let ssh = streams::listen(&lab.gateway, ip.core(1, 22));
            let [client, server] =
                streams::connect(&lab.subscriber, ip.access(2, 0), ip.core(1, 22), &ssh);
            streams::pour(&client, &server, &streams::noise(100_000));
            let own = lab.gateway.udp(ip.core(1, 500));
            let far = lab.core.udp(ip.core(2, 500));
            far.send(own.address, &[1; 5000]);
            assert_eq!(own.receive().payload.len(), 5000);
            gateway.drops(Verdict::DenyList, &far, ip.core(1, 20000));
        }
        let wire = lab.subscriber.wire("eth0");
        let dhcp = lab.gateway.udp("0.0.0.0:67".parse().unwrap());
        let discover = Packet::udp(
            "0.0.0.0:68".parse().unwrap(),
            "255.255.255.255:67".parse().unwrap(),
            b"discover",
        );
        wire.send(&discover.frame([0xff; 6], rwgate_lab::SUBSCRIBER_MAC, &[]));
        assert_eq!(dhcp.receive().payload, b"discover");
        for (ip, group) in [(Ip::V4, "224.0.0.5"), (Ip::V6, "ff02::5"), (Ip::V4, "198.18.0.255")] {
            let ospf = Packet::raw(ip.access(2, 0).ip(), group.parse().unwrap(), 89, vec![0; 24]);
            gateway.pinned.expect(Verdict::Host, || wire.send(&ospf.uplink()));
        }
        assert_eq!(gateway.pinned.drops(), [(Verdict::DenyList, 2)]);
    }
}

#[test]
fn a_dhcp_offer_reaches_the_gateways_client_but_is_no_way_through() {
    for mode in Mode::each() {
        let gateway = Gateway::start(mode);
        let client = gateway.lab.gateway.packet_socket("core0", 0x0800);
        let subscriber = gateway.lab.subscriber.udp(Ip::V4.access(2, 68));
        gateway.lab.core.udp(Ip::V4.core(2, 67)).send(subscriber.address, b"offer");
        let ttl = client.capture(|frame| frame.ends_with(b"offer").then(|| frame[22]));
        assert_eq!(ttl, 1, "even a device that unhides it must not forward it");
        gateway.push(install("s", EVERYTHING));
        gateway.lab.core.udp(Ip::V4.core(2, 67)).reaches(subscriber.address, &subscriber);
    }
}

#[test]
fn the_first_packet_finds_its_neighbour_and_stale_entries_are_refreshed() {
    for mode in Mode::each() {
        let gateway = Gateway::with(mode, NAPT);
        let router = &gateway.lab.gateway;
        gateway.push(install("s", EVERYTHING));
        for ip in Ip::BOTH {
            let ends = Ends::new(&gateway, ip, 5000);
            let bound = bind(&gateway, &format!("{ip:?}"), ends.near.address, ends.far.address, "");
            for to in [ends.far.address, bound.access] {
                router.ip("neigh flush all");
                ends.near.reaches(to, &ends.far);
                let neighbour = format!("{} dev core0", ends.far.address.ip());
                router.ip(&format!("neigh change {neighbour} nud stale"));
                until("the kernel probes the neighbour", || {
                    ends.near.reaches(to, &ends.far);
                    !router.ip(&format!("neigh show {neighbour}")).contains("STALE")
                });
            }
        }
    }
}

#[test]
fn interfaces_and_addresses_that_go_and_come_back_are_followed() {
    for mode in Mode::each() {
        let gateway = Gateway::start(mode);
        let lab = &gateway.lab;
        gateway.push(install("s", "filters = ['permit both 17 from any 5000 to any 6000']"));
        lab.gateway.ip("link delete acc0");
        until("the loss is noticed", || {
            gateway.json("status")["problems"].to_string().contains("acc0")
        });
        lab.wire_access();
        until("the new interface is enforced", || {
            gateway.json("status")["problems"].as_array().unwrap().is_empty()
        });
        let ends = Ends::new(&gateway, Ip::V4, 5000);
        ends.up();
        gateway.drops(Verdict::Unmatched, &ends.near, Ip::V4.core(2, 9));

        lab.gateway.ip("address add 198.19.7.7/32 dev lo");
        let own = lab.gateway.udp("198.19.7.7:9".parse().unwrap());
        until("the new address is the host's", || {
            ends.near.send(own.address, b"");
            !own.drain().is_empty()
        });
        lab.gateway.ip("address delete 198.19.7.7/32 dev lo");
        until("it is the host's no more", || {
            gateway
                .pinned
                .dump("local_addresses")
                .iter()
                .all(|entry| entry["key"]["address"]["octets"][2] != 7)
        });
        gateway.drops(Verdict::Unmatched, &ends.near, own.address);
    }
}

/// What is written to the file arrives on the interface, as a bare IP packet.
fn tun(namespace: &Namespace, name: &str) -> File {
    let file =
        namespace.run(|| File::options().read(true).write(true).open("/dev/net/tun")).unwrap();
    let mut request = [0_u8; 40];
    request[..name.len()].copy_from_slice(name.as_bytes());
    request[16..18]
        .copy_from_slice(&i16::try_from(libc::IFF_TUN | libc::IFF_NO_PI).unwrap().to_ne_bytes());
    // SAFETY: the array has the size and the layout of an `ifreq`.
    assert_eq!(unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, request.as_mut_ptr()) }, 0);
    file
}

#[test]
fn a_new_interface_without_ethernet_is_enforced_when_a_wildcard_names_it() {
    for mode in Mode::each().filter(|mode| !mode.is_xdp()) {
        let gateway = Gateway::with(mode, &format!("{NAPT}[dataplane]\naccess = ['ppp*']"));
        let mut link = tun(&gateway.lab.gateway, "ppp0");
        gateway.lab.gateway.sysctl("ipv6/conf/ppp0/disable_ipv6", "1");
        gateway.lab.gateway.ip("link set ppp0 up\nroute add 198.18.9.9 dev ppp0");
        until("it is enforced", || gateway.text("status").contains("ppp0"));
        let near = "198.18.9.9:5000".parse().unwrap();
        let far = gateway.lab.core.udp(Ip::V4.core(2, 6000));
        let mut send =
            |to, data: &[u8]| link.write_all(&Packet::udp(near, to, data).bytes()).unwrap();
        gateway.pinned.expect(Verdict::Unmatched, || send(far.address, b"shut"));
        gateway.push(install(
            "plain",
            "filters = ['permit in 17 from any to any 6000']\nqos = { dscp = 46 }",
        ));
        send(far.address, b"plain");
        assert_eq!(far.receive().dscp(), 46);
        let bound = bind(&gateway, "bound", near, far.address, "");
        send(bound.access, b"bound");
        assert_eq!(far.receive().from, bound.core);
        gateway.pinned.expect(Verdict::Forwarded, || far.send(bound.core, b"back"));
        let mut packet = [0; 100];
        let length = link.read(&mut packet).unwrap();
        assert_eq!(packet[12..length], Packet::udp(bound.access, near, b"back").bytes()[12..]);
    }
}
