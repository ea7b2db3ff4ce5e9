//! How deep a bucket is for TCP, and for other traffic.

use std::time::Duration;

use rwgate_lab::{
    Gateway, Mode,
    steps::{install, modify, rule, step},
};

use crate::{
    probe::{Probe, SLOW, to_port},
    traffic::Stream,
};

#[test]
fn only_tcp_gets_the_deeper_default_burst_and_a_stated_burst_is_the_same_for_all() {
    for probe in Probe::each("") {
        let mut port = 5000;
        for (qos, expected) in [
            (format!("max = {SLOW}"), [3, 9]),
            (format!("committed = {SLOW}"), [3, 9]),
            (format!("max = {SLOW}, burst = 3000"), [3, 0]),
            (format!("committed = {SLOW}, committed_burst = 5000"), [5, 0]),
            (format!("committed = {SLOW}, excess_burst = 2000"), [5, 0]),
        ] {
            for level in ["rule", "bearer", "session"] {
                port += 1;
                let filter = to_port(port);
                let keys = match level {
                    "rule" => rule("r", &format!("{filter}\nqos = {{ {qos} }}")),
                    "bearer" => {
                        format!("bearer = 'b'\nqos = {{ bearer = 'b', {qos} }}")
                            + &rule("r", &filter)
                    }
                    _ => format!("qos = {{ {qos} }}") + &rule("r", &filter),
                };
                probe.gateway.push(step("pir", &port.to_string(), &keys));
                assert_eq!([probe.udp(port), probe.tcp(port)], expected, "a {level} with {qos}");
            }
        }
    }
}

#[test]
fn the_debt_of_tcp_survives_a_modification_and_shuts_no_other_traffic_out() {
    for probe in Probe::each("").take(2) {
        let keys = format!("{}\nqos = {{ max = {SLOW} }}", to_port(5000));
        probe.gateway.push(install("s", &keys));
        assert_eq!(probe.tcp(5000), 12);
        probe.gateway.push(modify("s", "qos = { max = '16 bit/s' }"));
        assert_eq!(probe.tcp(5000), 0);
        // The 12,000 octets owed are now above the plain burst, and within TCP's.
        probe.gateway.push(modify("s", "qos = { max = '400 kbit/s' }"));
        assert!(probe.udp(5000) >= 8);
    }
}

#[test]
fn a_sessions_debt_is_kept_in_octets_when_its_limit_and_its_rules_change_together() {
    let probe = Probe::each("").next().unwrap();
    let limit = |max: &str| format!("qos = {{ max = {max} }}");
    probe.gateway.push(step("pir", "s", &(limit(SLOW) + &rule("r", &to_port(5000)))));
    assert_eq!(probe.udp(5000), 3);
    let top_up = format!("remove = ['r']\n{}", limit("'20 Mbit/s'")) + &rule("new", &to_port(5000));
    probe.gateway.push(step("rar", "s", &top_up));
    assert_eq!(probe.udp(5000), 20);
}

#[test]
#[ignore = "needs a quiet machine, and prints the figures of docs/rates.md"]
fn figures_of_a_udp_flood_are_within_one_percent_of_the_rate_and_its_burst() {
    for mode in Mode::each() {
        for megabits in [2, 20, 100] {
            let gateway = Gateway::start(mode);
            let flood = Stream::new(&gateway, 5000);
            let keys = format!("{}\nqos = {{ max = '{megabits} Mbit/s' }}", flood.filter());
            gateway.push(install("s", &keys));
            let start = std::time::Instant::now();
            flood.flood(megabits * 2, Duration::from_secs(3));
            let allowed = f64::from(megabits) * 1e6 * (start.elapsed().as_secs_f64() + 0.1);
            let share = 100.0 * flood.bits_arrived() / allowed;
            println!("{mode:?}, {megabits} Mbit/s: {share:.2}%");
            assert!((99.0..101.0).contains(&share));
        }
    }
}
