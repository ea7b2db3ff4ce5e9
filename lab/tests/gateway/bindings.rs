//! NAPT.

use std::{collections::HashSet, net::SocketAddr};

use rwgate_dataplane::layout::Verdict;
use rwgate_lab::{ACCESS_PORT_MAC, Gateway, Ip, Mode, NAPT, SUBSCRIBER_MAC, packet::Packet, until};
use rwgate_pdpe::load::{Shape, Workload};

use crate::{
    steps::{
        EVERYTHING, Ends, FAMILY_PAIRS, abort, bind, binding, bound, install, modify, rule, step,
    },
    streams,
};

#[test]
fn a_pair_of_endpoints_talks_through_the_gateways_ports_with_gates_marks_and_counts() {
    for mode in Mode::each() {
        let gateway = Gateway::with(mode, NAPT);
        for (near, far) in FAMILY_PAIRS {
            let ends = Ends::across(&gateway, near, far, 5000);
            let id = format!("{near:?}{far:?}");
            let ports =
                bind(&gateway, &id, ends.near.address, ends.far.address, "qos = { dscp = 46 }");
            assert_eq!(
                (ports.access.ip(), ports.core.ip()),
                (near.access(1, 0).ip(), far.core(1, 0).ip())
            );
            (0..5).for_each(|_| ports.carries(&ends.near, &ends.far));
            ends.near.set_tos(1);
            let datagram = ends.near.reaches(ports.access, &ends.far);
            assert_eq!((datagram.tos, datagram.ttl), (46 << 2 | 1, 63));

            gateway.drops(
                Verdict::WrongSource,
                &gateway.lab.subscriber.udp(near.access(2, 5001)),
                ports.access,
            );
            gateway.drops(
                Verdict::WrongSource,
                &gateway.lab.core.udp(far.core(3, 6000)),
                ports.core,
            );
            gateway.drops(
                Verdict::NoBinding,
                &gateway.lab.core.udp(near.core(3, 6000)),
                ports.access,
            );
            gateway.push(modify(
                &id,
                "status = 'uplink'\nqos = { uplink = { max = '8 bit/s', burst = 1 } }",
            ));
            gateway.drops(Verdict::GateClosed, &ends.far, ports.core);
            ends.near.reaches(ports.access, &ends.far);
            gateway.drops(Verdict::RuleRate, &ends.near, ports.access);
            let usage = &gateway.session(&id)["rules"][0]["usage"];
            assert_eq!(
                [
                    &usage["traffic"]["uplink"]["packets"],
                    &usage["traffic"]["downlink"]["packets"],
                    &usage["refused"]
                ],
                [7, 5, 2]
            );
            gateway.push(abort(&id));
            gateway.drops(Verdict::NoBinding, &ends.far, ports.core);
        }
    }
}

#[test]
fn a_single_endpoint_appears_as_a_core_side_port() {
    for mode in Mode::each() {
        let gateway = Gateway::with(mode, NAPT);
        for ip in Ip::BOTH {
            let ends = Ends::new(&gateway, ip, 5000);
            let keys = format!(
                "binding = ['{}']\nfilters = ['permit both 17 from any to {}']",
                ends.near.address,
                ends.far.address.ip()
            );
            let public = gateway.push(install(&format!("{ip:?}"), &keys)).bindings[0].output[0];
            assert_eq!(ends.up().from, public);
            assert_eq!(ends.far.reaches(public, &ends.near).from, ends.far.address);
            gateway.drops(Verdict::Unmatched, &ends.far, ends.near.address);
            gateway.drops(Verdict::Unmatched, &ends.near, ip.core(3, 6000));
            gateway.drops(
                Verdict::Unmatched,
                &gateway.lab.subscriber.udp(ip.access(3, 5000)),
                ends.far.address,
            );
            gateway.drops(Verdict::WrongSource, &gateway.lab.core.udp(ip.core(3, 6000)), public);
        }
    }
}

#[test]
fn a_wildcarded_endpoint_gets_nothing_until_a_rar_fills_it_in_and_rtcp_takes_the_next_port() {
    for mode in Mode::each() {
        let gateway = Gateway::with(mode, NAPT);
        let [voice, rtcp] = [5004, 5005].map(|port| Ends::across(&gateway, Ip::V4, Ip::V6, port));
        let unknown: SocketAddr = "[::]:0".parse().unwrap();
        let rules = |far: [SocketAddr; 2]| {
            rule("r", &binding(voice.near.address, far[0]))
                + &rule("rtcp", &format!("usage = 'rtcp'\n{}", binding(rtcp.near.address, far[1])))
        };
        let offer = gateway.push(step("pir", "s", &rules([unknown; 2])));
        let ports = bound(&offer);
        let next = &offer.bindings[1].output;
        assert_eq!([ports.access.port() % 2, ports.core.port() % 2], [0, 0]);
        assert_eq!(
            [next[0].port(), next[1].port()],
            [ports.access.port() + 1, ports.core.port() + 1]
        );
        gateway.drops(Verdict::EndpointUnknown, &voice.near, ports.access);
        gateway.drops(Verdict::WrongSource, &voice.far, ports.core);
        let answer = gateway.push(step("rar", "s", &rules([voice.far.address, rtcp.far.address])));
        assert_eq!(bound(&answer), ports);
        ports.carries(&voice.near, &voice.far);
        assert_eq!(rtcp.far.reaches(next[1], &rtcp.near).from, next[0]);
    }
}

#[test]
fn two_parties_behind_one_gateway_meet_both_rules_gates_and_rates() {
    for mode in Mode::each() {
        let gateway = Gateway::with(mode, NAPT);
        let alice = gateway.lab.subscriber.udp(Ip::V4.access(2, 5000));
        let bob = gateway.lab.subscriber.udp(Ip::V6.access(3, 5000));
        let a = bind(&gateway, "a", alice.address, "0.0.0.0:0".parse().unwrap(), "");
        let b = bind(&gateway, "b", bob.address, a.core, "qos = { dscp = 34 }");
        gateway.push(modify("a", &binding(alice.address, b.core)));
        let heard = alice.reaches(a.access, &bob);
        assert_eq!((heard.from, heard.dscp()), (b.access, 34));
        assert_eq!(bob.reaches(b.access, &alice).from, a.access);
        for (session, status) in [("a", "downlink"), ("b", "uplink")] {
            gateway.push(modify(session, &format!("status = '{status}'")));
            gateway.drops(Verdict::GateClosed, &alice, a.access);
            bob.reaches(b.access, &alice);
            gateway.push(modify(session, "status = 'enabled'"));
        }
        gateway.push(modify("b", "qos = { downlink = { max = 0 } }"));
        let sent =
            || gateway.session("a")["rules"][0]["usage"]["traffic"]["uplink"]["packets"].take();
        let before = sent();
        gateway.drops(Verdict::RuleRate, &alice, a.access);
        assert_eq!(sent(), before, "what the second rule drops, the first does not count");
        gateway.push(modify("b", "qos = { uplink = { max = 0 } }"));
        gateway.drops(Verdict::RuleRate, &bob, b.access);

        // With one-sided bindings, each sends to the other's public port.
        let [carol, dave] =
            [2, 3].map(|host| gateway.lab.subscriber.udp(Ip::V4.access(host, 7000)));
        let [c, d] = [("c", &carol), ("d", &dave)].map(|(session, party)| {
            gateway.push(install(session, &format!("binding = ['{}']", party.address))).bindings[0]
                .output[0]
        });
        assert_eq!((carol.reaches(d, &dave).from, dave.reaches(c, &carol).from), (c, d));
    }
}

#[test]
fn bulk_tcp_crosses_a_binding_with_valid_checksums() {
    for mode in Mode::each() {
        let gateway = Gateway::with(mode, NAPT);
        let lab = &gateway.lab;
        streams::verify_checksums_and_merge(lab);
        for (port, (near, far)) in (8000..).zip(FAMILY_PAIRS) {
            let from = near.access(2, port);
            let listener = streams::listen(&lab.core, far.core(2, port));
            let ports = bind(
                &gateway,
                &port.to_string(),
                from,
                far.core(2, port),
                "filters = ['permit both 6 from any to any']",
            );
            let ends = streams::connect(&lab.subscriber, from, ports.access, &listener);
            assert_eq!(ends[1].peer_addr().unwrap(), ports.core);
            let data = streams::noise(5_000_000);
            streams::pour(&ends[0], &ends[1], &data);
            streams::pour(&ends[1], &ends[0], &data);
            streams::close(&ends);
        }
        assert_eq!(
            [&lab.core, &lab.subscriber].map(|host| streams::snmp(host, "Tcp", "InCsumErrors")),
            [0, 0]
        );
    }
}

#[test]
fn a_tagged_frame_is_translated_and_leaves_without_its_tags() {
    for mode in Mode::each() {
        let gateway = Gateway::with(mode, NAPT);
        let ends = Ends::across(&gateway, Ip::V4, Ip::V6, 5000);
        let wire = gateway.lab.subscriber.wire("eth0");
        let ports = bind(&gateway, "s", ends.near.address, ends.far.address, "");
        for tags in [&[7][..], &[7, 8]] {
            wire.send(&Packet::udp(ends.near.address, ports.access, b"tagged").frame(
                ACCESS_PORT_MAC,
                SUBSCRIBER_MAC,
                tags,
            ));
            assert_eq!(ends.far.receive().from, ports.core);
        }
    }
}

#[test]
fn an_exhausted_pool_refuses_and_disturbs_nothing() {
    for mode in Mode::each() {
        // The second address is only routed here.
        let gateway = Gateway::with(
            mode,
            "[napt]\naccess = ['198.18.0.1', '198.18.5.1']\ncore = ['198.19.0.1', '198.19.5.1']\nports = '20000-20003'",
        );
        let calls = [5000, 5002, 5004, 5006].map(|port| {
            let ends = Ends::new(&gateway, Ip::V4, port);
            (bind(&gateway, &port.to_string(), ends.near.address, ends.far.address, ""), ends)
        });
        assert_eq!(calls.iter().map(|(ports, _)| ports.core).collect::<HashSet<_>>().len(), 4);
        let answer =
            gateway.ask(install("fifth", &binding(Ip::V4.access(2, 9), Ip::V4.core(2, 9))));
        assert_eq!((answer.vendor, answer.result), (Some(13019), 5021));
        for (ports, ends) in &calls {
            ports.carries(&ends.near, &ends.far);
        }
        assert_eq!(gateway.json("status")["capacity"]["rules"]["used"], 4);
    }
}

#[test]
fn a_hundred_thousand_bindings_come_and_go_and_leak_nothing() {
    let gateway =
        Gateway::with(Mode::TC_DIRECT, &format!("{NAPT}ports = '20000-20199'\nrest = '1ms'"));
    let workload = Workload { shape: Shape::Trunk, bindings: true, ipv6: false };
    let cycle = |index| {
        let mut install = workload.install(index);
        install.rules[0].latch = Some(rwgate_pdpe::script::Latch::Latch);
        [install, Workload::abort(index)]
    };
    for thousands in 0..100 {
        let answers = gateway
            .server()
            .pipeline((thousands * 1000..(thousands + 1) * 1000).flat_map(cycle), 100)
            .unwrap();
        assert_eq!(
            answers.iter().find(|answer| !answer.is_success()).map(ToString::to_string),
            None
        );
    }
    assert_eq!(gateway.json("status")["capacity"]["port_pairs"]["used"], 0);
    until("every map entry is freed", || gateway.pinned.entries_in_use() == 0);
}

#[test]
fn the_hosts_sockets_and_the_pool_keep_out_of_each_others_way() {
    let mut gateway = Gateway::prepare(Mode::TC_KERNEL, &format!("{NAPT}ports = '40000-40999'"));
    gateway.lab.gateway.sysctl("ipv4/ip_local_port_range", "40000 41999");
    gateway.lab.gateway.sysctl("ipv4/ip_local_reserved_ports", "8080,40500");
    let squatter = gateway.lab.gateway.udp("[::]:40010".parse().unwrap());
    let refusal = String::from_utf8(gateway.run("run").stderr).unwrap();
    assert!(refusal.contains("udp socket on [::]:40010"), "{refusal}");
    drop(squatter);
    gateway.launch();
    gateway.push(install("s", EVERYTHING));
    for _ in 0..50 {
        assert!(gateway.lab.gateway.udp(Ip::V4.core(1, 0)).address.port() > 40999);
    }
    gateway.stop();
    gateway.text("detach");
    assert_eq!(
        gateway.lab.gateway.read("/proc/sys/net/ipv4/ip_local_reserved_ports"),
        "8080,40500\n"
    );
}
