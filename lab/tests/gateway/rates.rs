//! Policing. The senders are timed only to know how much the buckets could have admitted.

use std::{
    thread,
    time::{Duration, Instant},
};

use nix::{
    sched::{CpuSet, sched_getaffinity, sched_setaffinity},
    sys::socket::{setsockopt, sockopt},
    unistd::Pid,
};
use rwgate_dataplane::layout::Verdict;
use rwgate_lab::{Gateway, Ip, Mode, Udp, until};

use crate::{
    steps::{EVERYTHING, Ends, install, modify, rule, step},
    streams,
};

/// The shortest and the longest that the flood can have lasted, in seconds.
type Span = [f64; 2];

/// Calls `send` from two CPUs at once for `seconds`, and then `tail` times more, which empties
/// a bucket that filled while the machine was busy elsewhere.
fn flood(seconds: u64, tail: u32, send: impl Fn() + Sync) -> Span {
    let allowed = sched_getaffinity(Pid::from_raw(0)).unwrap();
    let cpus: Vec<_> =
        (0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu).unwrap()).take(2).collect();
    assert_eq!(cpus.len(), 2, "CANNOT RUN: this test needs two CPUs");
    let before_first = Instant::now();
    send();
    let after_first = Instant::now();
    thread::scope(|scope| {
        for cpu in cpus {
            let send = &send;
            scope.spawn(move || {
                let mut only = CpuSet::new();
                only.set(cpu).unwrap();
                sched_setaffinity(Pid::from_raw(0), &only).unwrap();
                while after_first.elapsed() < Duration::from_secs(seconds) {
                    send();
                }
            });
        }
    });
    let shortest = after_first.elapsed();
    (0..tail).for_each(|_| send());
    [shortest, before_first.elapsed()].map(|span| span.as_secs_f64())
}

#[track_caller]
fn assert_within_3_percent(
    octets: u64,
    burst: u64,
    [shortest, longest]: Span,
    bits_per_second: u64,
) {
    #[expect(clippy::cast_precision_loss, reason = "the figures are compared within a tolerance")]
    let seconds = ((octets - burst) * 8) as f64 / bits_per_second as f64;
    println!(
        "{bits_per_second} bit/s: {seconds:.3} s worth passed in {shortest:.3} to {longest:.3} s"
    );
    assert!((0.97 * shortest..=1.03 * longest).contains(&seconds));
}

/// Waits until the programs have seen every packet, and returns how many arrived.
fn arrived(gateway: &Gateway, receiver: &Udp) -> u64 {
    thread::sleep(Duration::from_millis(50));
    let mut count = 0;
    until("all that was forwarded has arrived", || {
        count += receiver.drain().len() as u64;
        count == gateway.pinned.packets(Verdict::Forwarded)
    });
    count
}

#[test]
fn twenty_megabits_under_a_flood_from_two_cpus_are_twenty() {
    for mode in Mode::each() {
        let gateway = Gateway::start(mode);
        let ends = Ends::new(&gateway, Ip::V6, 5000);
        gateway.push(install(
            "s",
            &format!("{}\nqos = {{ max = '20 Mbit/s', burst = 1_250_000 }}", ends.filter()),
        ));
        resolve_neighbours(&gateway, Ip::V6);
        let span = flood(2, 1100, || ends.near.send(ends.far.address, &[0; 1202]));
        assert_within_3_percent(arrived(&gateway, &ends.far) * 1250, 1_250_000, span, 20_000_000);
    }
}

/// A burst would overflow the queue of a neighbour that is not yet known.
fn resolve_neighbours(gateway: &Gateway, ip: Ip) {
    let lab = &gateway.lab;
    for (host, own, other) in [
        (&lab.subscriber, ip.access(1, 7), ip.access(2, 7)),
        (&lab.core, ip.core(1, 7), ip.core(2, 7)),
    ] {
        let own = lab.gateway.udp(own);
        let other = host.udp(other);
        own.reaches(other.address, &other);
        other.reaches(own.address, &own);
    }
}

#[test]
fn a_flood_against_eight_kilobits_still_leaves_them_their_rate() {
    for mode in Mode::each() {
        let gateway = Gateway::start(mode);
        let ends = Ends::new(&gateway, Ip::V4, 5000);
        gateway.push(install(
            "s",
            &format!("{}\nqos = {{ max = '8 kbit/s', burst = 560 }}", ends.filter()),
        ));
        let span = flood(3, 30, || ends.near.send(ends.far.address, b""));
        assert_within_3_percent(arrived(&gateway, &ends.far) * 28, 560, span, 8000);
    }
}

#[test]
fn gigabit_rates_are_exact_with_merged_frames() {
    const SEGMENTS: u64 = 45;
    for bits in [600_000_000, 4_000_000_000] {
        let gateway = Gateway::start(Mode::TC_DIRECT);
        let sender = gateway.lab.subscriber.udp(Ip::V4.access(2, 5000));
        let to = Ip::V4.core(2, 6000);
        let burst = bits / 16;
        gateway.push(install(
            "s",
            &format!("{EVERYTHING}\nqos = {{ max = {bits}, burst = {burst} }}"),
        ));
        resolve_neighbours(&gateway, Ip::V4);
        gateway.lab.core.nft("table ip t { chain c { type filter hook input priority 0; udp dport 6000 counter drop; }; }");
        setsockopt(&sender.socket, sockopt::UdpGsoSegment, &1400).unwrap();
        let frame = vec![0; 1400 * 45];
        let span = flood(2, (burst / 60_000).try_into().unwrap(), || sender.send(to, &frame));
        let counted = gateway.lab.core.nft("list ruleset");
        let frames: u64 =
            counted.split_once("packets ").unwrap().1.split(' ').next().unwrap().parse().unwrap();
        assert_eq!(frames * SEGMENTS, gateway.pinned.packets(Verdict::Forwarded));
        assert_within_3_percent(frames * SEGMENTS * 1428, burst, span, bits);
    }
}

/// Sends packets of 1000 octets, and returns the DSCP of each that arrived.
fn burst(gateway: &Gateway, ends: &Ends, packets: u64) -> Vec<u8> {
    let judged = || {
        gateway.pinned.packets(Verdict::Forwarded)
            + gateway.pinned.drops().iter().map(|drop| drop.1).sum::<u64>()
    };
    let before = judged();
    let forwarded = gateway.pinned.packets(Verdict::Forwarded);
    (0..packets).for_each(|_| ends.near.send(ends.far.address, &[0; 972]));
    until("every packet is judged", || judged() == before + packets);
    (forwarded..gateway.pinned.packets(Verdict::Forwarded))
        .map(|_| ends.far.receive().dscp())
        .collect()
}

#[test]
fn traffic_descriptors_colour_a_burst_green_then_yellow_then_drop_it() {
    for mode in Mode::each() {
        let gateway = Gateway::start(mode);
        // At one octet a second, no bucket refills while the test runs.
        let committed = "committed = '8 bit/s', committed_burst = 3000";
        for (port, qos, expected) in [
            (
                5000,
                format!("dscp = 10, {committed}, excess_burst = 2000"),
                vec![10, 10, 10, 12, 12],
            ),
            (
                5002,
                format!("dscp = 36, {committed}, max = '8 bit/s', burst = 4000"),
                vec![36, 36, 36, 38],
            ),
            (
                5004,
                format!(
                    "dscp = 46, {committed}, excess_burst = 9000, max = '8 bit/s', burst = 5000"
                ),
                vec![46; 5],
            ),
            (5006, format!("dscp = 10, {committed}"), vec![10; 3]),
            (5008, "max = '8 bit/s'".into(), vec![0; 3]),
            (5010, "max = '8 bit/s', burst = 100".into(), vec![0]),
            (5012, "max = 0".into(), vec![]),
        ] {
            let ends = Ends::new(&gateway, Ip::V4, port);
            gateway
                .push(install(&port.to_string(), &format!("{}\nqos = {{ {qos} }}", ends.filter())));
            assert_eq!(burst(&gateway, &ends, 10), expected, "{qos}");
        }
    }
}

#[test]
fn a_packet_is_charged_to_its_rule_its_bearer_and_its_session_or_to_none() {
    for mode in Mode::each() {
        let gateway = Gateway::start(mode);
        let [a, b, c] = [5000, 5002, 5004].map(|port| Ends::new(&gateway, Ip::V4, port));
        let limit = |octets: u32| format!("max = '8 bit/s', burst = {octets}");
        let own = |ends: &Ends, octets| format!("{}\nqos = {{ {} }}", ends.filter(), limit(octets));
        let on_bearer = format!("bearer = 'b'\nqos = {{ bearer = 'b', {} }}", limit(5000));
        gateway.push(step(
            "pir",
            "s",
            &format!("{on_bearer}{}{}", rule("a", &own(&a, 3000)), rule("b", &own(&b, 4000))),
        ));
        gateway.push(step(
            "rar",
            "s",
            &format!("qos = {{ class = 1, {} }}{}", limit(9000), rule("c", &own(&c, 6000))),
        ));
        assert_eq!(
            burst(&gateway, &a, 10),
            [46; 3],
            "the rule's own limit, and the session's class"
        );
        assert_eq!(
            burst(&gateway, &b, 10).len(),
            2,
            "the bearer paid only for what the rule admitted"
        );
        assert_eq!(
            burst(&gateway, &c, 10).len(),
            4,
            "the session paid only for what the bearer admitted"
        );
        assert_eq!(
            gateway.pinned.drops(),
            [(Verdict::RuleRate, 7), (Verdict::BearerRate, 8), (Verdict::SessionRate, 6)]
        );
        gateway.push(step("rar", "s", "qos = { max = '1 Gbit/s', burst = 1_000_000 }"));
        assert_eq!(
            burst(&gateway, &c, 10).len(),
            2,
            "the rule was refunded what the session refused"
        );
    }
}

#[test]
fn a_modification_neither_refills_a_bucket_nor_leaves_a_faster_rule_in_debt() {
    for mode in Mode::each() {
        let gateway = Gateway::start(mode);
        let ends = Ends::new(&gateway, Ip::V4, 5000);
        gateway.push(install(
            "s",
            &format!("{}\nqos = {{ max = '8 bit/s', burst = 5000 }}", ends.filter()),
        ));
        assert_eq!(burst(&gateway, &ends, 3).len(), 3);
        gateway.push(modify("s", "qos = { max = '16 bit/s', dscp = 9 }"));
        assert_eq!(burst(&gateway, &ends, 5), [9, 9]);
        gateway.push(modify("s", "qos = { max = '1 Gbit/s', burst = 100_000 }"));
        assert_eq!(burst(&gateway, &ends, 50).len(), 50);
    }
}

#[test]
fn bulk_tcp_keeps_to_its_rate_with_frames_larger_than_the_burst() {
    const OCTETS: u32 = 400_000;
    for mode in Mode::each() {
        let gateway = Gateway::start(mode);
        let lab = &gateway.lab;
        streams::verify_checksums_and_merge(lab);
        gateway.push(install(
            "s",
            &format!("{EVERYTHING}\nqos = {{ max = '4 Mbit/s', burst = 50_000, dscp = 10 }}"),
        ));
        for ip in Ip::BOTH {
            let listener = streams::listen(&lab.core, ip.core(2, 80));
            let [client, server] =
                streams::connect(&lab.subscriber, ip.access(2, 0), ip.core(2, 80), &listener);
            // The burst is 50,000 octets, and a merged frame up to 65,000.
            let start = Instant::now();
            streams::pour(&client, &server, &streams::noise(OCTETS as usize));
            assert!(
                f64::from(OCTETS - 120_000) * 8.0 / start.elapsed().as_secs_f64() < 4e6,
                "the limit did not hold"
            );
        }
        assert_eq!(streams::snmp(&lab.core, "Tcp", "InCsumErrors"), 0);
    }
}
