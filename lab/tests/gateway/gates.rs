//! Which packets pass, and with which mark.

use rwgate_dataplane::layout::Verdict;
use rwgate_lab::{Gateway, Ip, Mode, packet::Packet, until};
use rwgate_pdpe::load::{Load, Shape, Workload};

use crate::steps::{EVERYTHING, Ends, abort, between, install, modify, rule, step};

#[test]
fn a_call_is_reserved_committed_held_and_aborted_and_rtcp_stays_open_until_the_end() {
    for mode in Mode::each() {
        let gateway = Gateway::start(mode);
        for ip in Ip::BOTH {
            let voice = Ends::new(&gateway, ip, 5004);
            let rtcp = Ends::new(&gateway, ip, 5005);
            let id = format!("{ip:?}");
            let up_is = |reason| gateway.drops(reason, &voice.near, voice.far.address);
            let down_is = |reason| gateway.drops(reason, &voice.far, voice.near.address);
            up_is(Verdict::Unmatched);
            let media = rule("r", &format!("{}\nstatus = 'disabled'", voice.filter()));
            let reports =
                rule("rtcp", &format!("{}\nstatus = 'disabled'\nusage = 'rtcp'", rtcp.filter()));
            gateway.push(step("pir", &id, &(media + &reports)));
            for (status, up, down) in [
                ("disabled", 0, 0),
                ("enabled", 1, 1),
                ("uplink", 1, 0),
                ("downlink", 0, 1),
                ("disabled", 0, 0),
            ] {
                gateway.push(modify(&id, &format!("status = '{status}'")));
                if up == 1 {
                    assert_eq!(voice.up().ttl, 63);
                } else {
                    up_is(Verdict::GateClosed);
                }
                if down == 1 {
                    assert_eq!(voice.down().ttl, 63);
                } else {
                    down_is(Verdict::GateClosed);
                }
                rtcp.up();
                rtcp.down();
            }
            let counted = &gateway.session(&id)["rules"][0]["usage"]["traffic"]["uplink"];
            assert_eq!(
                [&counted["packets"], &counted["gate_drops"]],
                [2, 3],
                "each packet counts once"
            );
            assert_eq!(counted["octets"], 2 * (ip.header() + 28));
            gateway.push(modify(&id, "status = 'removed'"));
            up_is(Verdict::Unmatched);
            rtcp.up();
            gateway.push(abort(&id));
            gateway.drops(Verdict::Unmatched, &rtcp.near, rtcp.far.address);
            assert!(
                [voice.near, voice.far, rtcp.far].iter().all(|socket| socket.drain().is_empty())
            );
        }
    }
}

#[test]
fn the_first_match_across_sessions_decides_even_when_its_gate_is_closed() {
    for mode in Mode::each() {
        let predefined = "[[predefined]]\nname = 'all'\nprecedence = 0\ndscp = 1\nfilters = ['permit both ip from any to any']";
        let gateway = Gateway::with(mode, predefined);
        let ends = Ends::new(&gateway, Ip::V4, 5000);
        gateway.push(step("pir", "static", "activate = ['all']"));
        assert_eq!(ends.up().dscp(), 1);
        gateway.push(install("unranked", &format!("{EVERYTHING}\nqos = {{ dscp = 2 }}")));
        assert_eq!(ends.up().dscp(), 2, "dynamic comes before predefined");
        gateway.push(install("wide", "filters = ['permit in ip from 198.18.0.0/16 to any']\nprecedence = 9\nqos = { dscp = 3 }"));
        gateway.push(install(
            "exact",
            &format!("{}\nprecedence = 9\nstatus = 'disabled'", ends.filter()),
        ));
        assert_eq!(ends.up().dscp(), 3, "of equals, the older wins");
        gateway.push(modify("exact", "precedence = 8"));
        gateway.drops(Verdict::GateClosed, &ends.near, ends.far.address);
        gateway.push(abort("exact"));
        assert_eq!(ends.up().dscp(), 3);
    }
}

#[test]
fn every_form_of_filter_takes_its_packets_and_no_others() {
    for mode in Mode::each() {
        let gateway = Gateway::start(mode);
        let wire = gateway.lab.core.wire("eth0");
        let v4 = Ip::V4;
        let v6 = Ip::V6;
        let udp = |ip: Ip, host, from, to| Packet::udp(ip.core(host, from), ip.access(2, to), b"");
        let tcp = |ip: Ip, from, to| Packet::tcp(ip.core(2, from), ip.access(2, to), 2, b"");
        let other = |protocol, packet| Packet { protocol, ..packet };
        let cases = [
            (
                "permit out ip from 198.19.0.2 5060 to 198.18.0.2 5060",
                vec![udp(v4, 2, 5060, 5060), tcp(v4, 5060, 5060), other(132, tcp(v4, 5060, 5060))],
                vec![udp(v4, 2, 5060, 5061), other(47, tcp(v4, 5060, 5060))],
            ),
            (
                "permit out udp from 198.19.0.2/32 to 198.18.0.2 6131-6131",
                vec![udp(v4, 2, 1, 6131)],
                vec![udp(v4, 3, 1, 6131), udp(v4, 2, 1, 6132), tcp(v4, 1, 6131)],
            ),
            (
                "permit out 6 from 2001:DB8:C::1/64 to any 80,443,8000-8080",
                [80, 443, 8000, 8080].map(|port| tcp(v6, 1, port)).into(),
                vec![tcp(v6, 1, 81), tcp(v6, 1, 8081), tcp(v4, 1, 80)],
            ),
            (
                "permit out  17 from 0.0.0.0/0 to any ",
                vec![udp(v4, 3, 1, 2)],
                vec![udp(v6, 3, 1, 2)],
            ),
            (
                "permit out ip from any to any",
                vec![udp(v4, 2, 1, 2), other(50, udp(v6, 2, 1, 2))],
                vec![],
            ),
            ("permit in ip from any to any", vec![], vec![udp(v4, 2, 1, 2)]),
        ];
        gateway.push(install("s", EVERYTHING));
        for (filter, taken, left) in cases {
            gateway.push(modify("s", &format!("filters = ['{filter}']")));
            let arrivals = gateway.lab.subscriber.wire("eth0");
            for packet in left {
                gateway.pinned.expect(Verdict::Unmatched, || wire.send(&packet.downlink()));
            }
            for packet in taken {
                wire.send(&packet.downlink());
                arrivals.capture(|frame| frame.ends_with(&packet.payload).then_some(()));
            }
        }
    }
}

#[test]
fn marks_follow_the_class_or_the_tos_and_never_touch_ecn() {
    for mode in Mode::each() {
        let gateway = Gateway::with(mode, "[qos]\nrw = { 7 = 'CS2' }");
        for ip in Ip::BOTH {
            let ends = Ends::new(&gateway, ip, 5000);
            let id = format!("{ip:?}");
            ends.near.set_tos(0b1010_0010);
            gateway.push(install(&id, &ends.filter()));
            assert_eq!(ends.up().tos, 0b1010_0010, "with neither, the class is left alone");
            for (qos, dscp) in [
                ("class = 1", 46),
                ("class = 2", 34),
                ("class = 7", 16),
                ("class = 9", 0),
                ("dscp = 5", 5),
            ] {
                gateway.push(modify(&id, &format!("qos = {{ {qos} }}")));
                assert_eq!((ends.up().tos, ends.down().tos), (dscp << 2 | 2, dscp << 2), "{qos}");
            }
            gateway.push(modify(&id, "qos = { tos = [0x1d, 0x1f] }"));
            assert_eq!(ends.up().tos, 0b1011_1110);
        }
    }
}

#[test]
fn a_refused_request_changes_no_packets_fate() {
    for mode in Mode::each() {
        let gateway = Gateway::with(mode, "[dataplane]\nmax_rules = 2");
        let old = Ends::new(&gateway, Ip::V4, 5000);
        let new = Ends::new(&gateway, Ip::V4, 5002);
        gateway.push(install("s", &old.filter()));
        let good = format!("remove = ['r']{}", rule("new", &new.filter()));
        let too_many = rule("second", EVERYTHING) + &rule("third", EVERYTHING);
        for (bad, result, cause) in [
            (
                rule("bad", "filters = ['permit in ip from 198.18.0.0 255.255.255.0 to any']"),
                5004,
                "255.255.255.0",
            ),
            (rule("bad", "filters = ['deny in ip from any to any']"), 5062, "deny"),
            (rule("bad", ""), 5005, "filter"),
            (rule("bad", "binding = ['198.18.0.2:5000']"), 5021, "napt"),
            (too_many, 4041, "dataplane.max_rules"),
        ] {
            let answer = gateway.ask(step("rar", "s", &format!("{good}{bad}")));
            assert!(
                answer.result == result && answer.error_message.as_ref().unwrap().contains(cause),
                "{answer}"
            );
            old.up();
            gateway.drops(Verdict::Unmatched, &new.near, new.far.address);
        }
        assert_eq!(gateway.ask(abort("unknown")).result, 5002);
        assert_eq!(gateway.pinned.dump("rules").len(), 1);
    }
}

#[test]
fn with_unmatched_pass_only_rules_drop() {
    for mode in Mode::each() {
        let gateway = Gateway::with(mode, "[dataplane]\nunmatched = 'pass'");
        let ends = Ends::new(&gateway, Ip::V6, 5000);
        ends.up();
        assert_eq!(gateway.pinned.packets(Verdict::UnmatchedPassed), 1);
        gateway.push(install("s", &format!("{}\nstatus = 'disabled'", ends.filter())));
        gateway.drops(Verdict::GateClosed, &ends.near, ends.far.address);
    }
}

#[test]
fn kernel_forwarding_passes_through_netfilter_and_direct_does_not() {
    for mode in Mode::each() {
        let gateway = Gateway::start(mode);
        gateway
            .lab
            .gateway
            .nft("table inet t { chain c { type filter hook forward priority 0; counter; }; }");
        // Until then, a packet whose neighbour is not yet known would take the stack.
        until("the agent knows of the chain", || {
            gateway.pinned.lookup("routing", 0)["has_forward_filter"] == true
        });
        gateway.push(install("s", EVERYTHING));
        for ends in Ip::BOTH.map(|ip| Ends::new(&gateway, ip, 5000)) {
            (0..100).for_each(|_| drop(ends.up()));
        }
        let direct = mode.forward == rwgate_dataplane::Forward::Direct;
        let rules = gateway.lab.gateway.nft("list ruleset");
        assert!(rules.contains(if direct { "packets 0 " } else { "packets 200 " }), "{rules}");
        let handed_over = gateway.pinned.packets(Verdict::HandedToTc);
        // Before Linux 6.3, a veth cannot say that it sends XDP's frames.
        let core = gateway.pinned.lookup("ports", gateway.lab.gateway.ifindex("core0"));
        let can_send = core["sends_xdp"] == true;
        assert!(can_send || !mode.is_xdp() || rwgate_lab::is_kernel_before([6, 3]));
        assert_eq!(
            mode == Mode::XDP_DIRECT && can_send,
            (1..100).contains(&handed_over),
            "{handed_over} went from XDP to TC"
        );
    }
}

#[test]
fn a_hundred_thousand_rules_between_two_hosts_install_and_each_takes_its_own_packet() {
    const RULES: u32 = 100_000;
    let mut gateway = Gateway::with(Mode::XDP_DIRECT, "[dataplane]\nmax_rules = 100_000");
    let workload = Workload { shape: Shape::Trunk, ..Workload::default() };
    let report = Load { client: gateway.server(), workload, window: 1024 }
        .install(0..RULES, |_, _| {})
        .unwrap();
    assert_eq!(report.succeeded, RULES, "{report:?}");
    for (round, attach) in [(1, "xdp"), (2, "tc")] {
        gateway.stop();
        gateway.configure(&format!("[dataplane]\nmax_rules = 100_000\nattach = '{attach}'"));
        gateway.launch();
        let wire = gateway.lab.subscriber.packet_socket("eth0", 0);
        for index in 0..RULES {
            let flow = workload.flow(index);
            wire.send(&Packet::udp(flow.access, flow.core, b"").uplink());
            if index % 100 == 99 {
                let expected = u64::from((round - 1) * RULES + index + 1);
                until("every packet is forwarded", || {
                    gateway.pinned.packets(Verdict::Forwarded) >= expected
                });
            }
        }
        let counters = gateway.pinned.counters();
        assert_eq!(
            counters.iter().filter(|rule| rule.uplink.packets == u64::from(round)).count(),
            RULES as usize
        );
        let stray = gateway.lab.subscriber.udp(Ip::V4.access(2, 1023));
        gateway.drops(Verdict::Unmatched, &stray, Ip::V4.core(2, 1024));
    }
    assert_eq!(gateway.json("sessions").as_array().unwrap().len(), RULES as usize);
}

#[test]
fn a_lifetime_ends_in_the_kernel_while_the_agent_is_down() {
    for mode in Mode::each() {
        let mut gateway = Gateway::start(mode);
        let brief = Ends::new(&gateway, Ip::V4, 5000);
        let lasting = Ends::new(&gateway, Ip::V4, 5002);
        gateway.push(step(
            "pir",
            "lasting",
            &format!("lifetime = '1s'{}", rule("r", &lasting.filter())),
        ));
        gateway.push(step("rar", "lasting", "lifetime = '1h'"));
        gateway.push(step(
            "pir",
            "brief",
            &format!(
                "lifetime = '2s'{}",
                rule("r", &between("17", brief.near.address, brief.far.address))
            ),
        ));
        brief.up();
        gateway.kill();
        until("the gate closes", || {
            brief.near.send(brief.far.address, b"");
            gateway.pinned.packets(Verdict::Expired) != 0
        });
        lasting.up();
        gateway.launch();
        let ccr = std::iter::repeat_with(|| gateway.server().next_ccr().unwrap())
            .find(|ccr| ccr.termination_cause.is_some())
            .unwrap();
        assert_eq!((&*ccr.session_id, ccr.termination_cause), ("pd.lab.example;brief", Some(6)));
    }
}
