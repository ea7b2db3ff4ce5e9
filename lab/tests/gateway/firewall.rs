//! The deny list and firewall modes 0 to 3.

use std::io::Write;

use rwgate_dataplane::layout::Verdict;
use rwgate_lab::{Gateway, Ip, Mode, NAPT, packet::Packet, until};

use crate::{
    steps::{EVERYTHING, Ends, abort, bind, install, modify, rule, step},
    streams,
};

const RTP: &[u8] = b"\x80\x08\0\x01\0\0\0\xa0ssrc voice";

#[test]
fn the_deny_list_holds_in_every_mode_and_modes_0_and_1_add_nothing() {
    for mode in Mode::each() {
        let deny = "[firewall]\ndeny = ['deny in 17 from any to any 25', 'deny out ip from 198.19.0.3 to any', 'deny in ip from 198.18.0.2 to 198.19.0.7']";
        let mut gateway = Gateway::with(mode, &format!("{NAPT}{deny}"));
        let ends = Ends::new(&gateway, Ip::V4, 5000);
        let banned = gateway.lab.core.udp(Ip::V4.core(3, 6000));
        gateway.push(install("s", &format!("{EVERYTHING}\nprecedence = 0")));
        for firewall in ["stateful", "deep", "static", "dynamic"] {
            gateway.push(modify("s", &format!("firewall = '{firewall}'")));
            gateway.drops(Verdict::DenyList, &ends.near, Ip::V4.core(2, 25));
            gateway.drops(Verdict::DenyList, &banned, ends.near.address);
            if matches!(firewall, "static" | "dynamic") {
                ends.down();
                ends.up();
            }
        }
        let ports = bind(&gateway, "bound", ends.near.address, Ip::V6.core(2, 25), "");
        gateway.drops(Verdict::DenyList, &ends.near, ports.access);
        let ports = bind(&gateway, "both ends", ends.near.address, Ip::V4.core(7, 9), "");
        gateway.drops(Verdict::DenyList, &ends.near, ports.access);
        assert!(gateway.reload(NAPT).contains("reloaded"));
        banned.reaches(ends.near.address, &ends.near);
    }
}

#[test]
fn mode_2_admits_downlink_only_within_a_connection_that_the_access_side_opened() {
    for mode in Mode::each() {
        let gateway = Gateway::with(mode, NAPT);
        let lab = &gateway.lab;
        gateway.push(install("s", &format!("{EVERYTHING}\nfirewall = 'stateful'")));
        for ip in Ip::BOTH {
            let ends = Ends::new(&gateway, ip, 5000);
            gateway.drops(Verdict::NoConnection, &ends.far, ends.near.address);
            ends.up();
            ends.down();
            ends.far.send(ends.near.address, &[1; 4000]);
            assert_eq!(
                ends.near.receive().payload.len(),
                4000,
                "fragments belong to the connection"
            );
            gateway.drops(
                Verdict::NoConnection,
                &lab.core.udp(ip.core(2, 6001)),
                ends.near.address,
            );

            let outside = streams::listen(&lab.core, ip.core(2, 80));
            let inside = streams::listen(&lab.subscriber, ip.access(2, 80));
            let connection =
                streams::connect(&lab.subscriber, ip.access(2, 4000), ip.core(2, 80), &outside);
            streams::pour(&connection[1], &connection[0], &streams::noise(1_000_000));
            let intruder = Packet::tcp(ip.core(2, 80), ip.access(2, 4000), 2, b"").downlink();
            gateway.pinned.expect(Verdict::NoConnection, || lab.core.wire("eth0").send(&intruder));
            streams::close(&connection);
            let mut knocking = None;
            gateway.pinned.expect(Verdict::NoConnection, || {
                knocking = Some(streams::knock(&lab.core, ip.core(2, 0), ip.access(2, 80)));
            });
            inside.set_nonblocking(true).unwrap();
            assert!(inside.accept().is_err());
        }
        let ends = Ends::across(&gateway, Ip::V4, Ip::V6, 7000);
        let ports =
            bind(&gateway, "bound", ends.near.address, ends.far.address, "firewall = 'stateful'");
        gateway.drops(Verdict::NoConnection, &ends.far, ports.core);
        ports.carries(&ends.near, &ends.far);
    }
}

#[test]
fn connections_time_out_and_one_subscriber_cannot_fill_the_table_for_another() {
    for mode in Mode::each() {
        let gateway = Gateway::with(
            mode,
            "[dataplane]\nmax_connections = 16\n[firewall]\nconnections_per_session = 4\nudp_timeout = '2s'",
        );
        for host in [2, 3] {
            gateway.push(install(&host.to_string(), &format!("filters = ['permit both ip from 198.18.0.{host} to any']\nfirewall = 'stateful'")));
        }
        let greedy = Ends::new(&gateway, Ip::V4, 5000);
        let modest = gateway.lab.subscriber.udp(Ip::V4.access(3, 5000));
        greedy.up();
        (100..200).for_each(|port| greedy.near.send(Ip::V4.core(2, port), b""));
        until("the rest is refused", || gateway.pinned.packets(Verdict::ConnectionLimit) == 97);
        modest.reaches(greedy.far.address, &greedy.far);
        greedy.far.reaches(modest.address, &modest);
        until("the connections are swept", || gateway.pinned.dump("connections").is_empty());
        gateway.drops(Verdict::NoConnection, &greedy.far, greedy.near.address);
        until("the session has its room back", || {
            greedy.near.send(greedy.far.address, b"");
            !greedy.far.drain().is_empty()
        });
    }
}

#[test]
fn a_session_that_ends_takes_its_connections_with_it() {
    let gateway = Gateway::start(Mode::TC_KERNEL);
    gateway.push(install("s", &format!("{EVERYTHING}\nfirewall = 'stateful'")));
    Ends::new(&gateway, Ip::V4, 5000).up();
    assert_eq!(gateway.pinned.dump("connections").len(), 1);
    gateway.push(abort("s"));
    until("they are gone", || gateway.pinned.dump("connections").is_empty());
}

#[test]
fn mode_3_also_wants_the_payload_to_fit_the_rules_profile() {
    for mode in Mode::each() {
        let gateway = Gateway::with(
            mode,
            "[[firewall.profiles]]\nrule = 'webrtc*'\npayloads = ['stun', 'dtls']",
        );
        let lab = &gateway.lab;
        let ip = Ip::V4;
        let voice = Ends::new(&gateway, ip, 5000);
        let browser = Ends::new(&gateway, Ip::V6, 5002);
        let deep = |name, filters: &str| rule(name, &format!("{filters}\nfirewall = 'deep'"));
        gateway.push(step(
            "pir",
            "s",
            &(deep("webrtc-1", &browser.filter())
                + &deep("r", &format!("{EVERYTHING}\nprecedence = 4294967295"))),
        ));
        gateway.push(step("rar", "s", &rule("webrtc-1", "precedence = 1")));
        let stun = b"\0\x01\0\0\x21\x12\xa4\x42transaction!";
        let rtcp = b"\x80\xc9\0\x01ssrc";
        for (ends, fitting, unfit) in [
            (&voice, [RTP, rtcp], [&stun[..], b"\x80\x08 short"]),
            (&browser, [stun, b"\x16\xfe\xfd hello"], [RTP, b""]),
        ] {
            for (from, to) in [(&ends.near, &ends.far), (&ends.far, &ends.near)] {
                for payload in unfit {
                    gateway.pinned.expect(Verdict::Payload, || from.send(to.address, payload));
                }
                for payload in fitting {
                    from.send(to.address, payload);
                    assert_eq!(to.receive().payload, payload);
                }
            }
        }
        let listener = streams::listen(&lab.core, ip.core(2, 80));
        let connect =
            || streams::connect(&lab.subscriber, ip.access(2, 0), ip.core(2, 80), &listener);
        for greeting in
            [&b"GET / HTTP/1.1\r\n\r\n"[..], b"\x16\x03\x01\x02\0\x01\0\x01\xfc\x03\x03"]
        {
            let [client, server] = connect();
            streams::pour(&client, &server, greeting);
            streams::pour(&server, &client, &streams::noise(200_000));
            streams::pour(&client, &server, b"anything at all");
        }
        let [mut client, server] = connect();
        client.set_nodelay(true).unwrap();
        gateway
            .pinned
            .expect(Verdict::Payload, || client.write_all(b"SSH-2.0-OpenSSH\r\n").unwrap());
        // A later segment cannot pose as the start.
        gateway
            .pinned
            .expect(Verdict::Payload, || client.write_all(b"GET / HTTP/1.1\r\n\r\n").unwrap());
        server.set_nonblocking(true).unwrap();
        assert!(server.peek(&mut [0]).is_err());
    }
}
