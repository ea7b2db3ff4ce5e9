//! Which packets a guaranteed rate takes past a shared bucket that others have emptied.

use rwgate_lab::steps::{abort, rule, step};

use crate::probe::{Probe, SLOW, to_port};

const DATA: u16 = 5000;
const VOICE: u16 = 5002;
const VIDEO: u16 = 5004;

fn plain(port: u16) -> String {
    rule(&port.to_string(), &to_port(port))
}

/// Its guarantee holds 12 packets.
fn guaranteed(port: u16, keys: &str) -> String {
    rule(&port.to_string(), &format!("{}\n{keys}\nqos = {{ guaranteed = {SLOW} }}", to_port(port)))
}

fn limit(packets: u32) -> String {
    format!("max = {SLOW}, burst = {packets}000")
}

fn on_bearer(qos: &str) -> String {
    format!("bearer = 'b'\nqos = {{ bearer = 'b', {qos} }}")
}

#[test]
fn guaranteed_traffic_passes_an_empty_shared_bucket_up_to_its_guarantee_and_the_limit() {
    for probe in Probe::each("") {
        let rules = plain(DATA) + &guaranteed(VOICE, "") + &guaranteed(VIDEO, "");
        for shared in [format!("qos = {{ {} }}", limit(15)), on_bearer(&limit(15))] {
            probe.gateway.push(step("pir", "s", &(shared.clone() + &rules)));
            assert_eq!(probe.udp(DATA), 15);
            assert_eq!(probe.udp(VOICE), 12, "beyond its guarantee it is like any other");
            assert_eq!(probe.udp(VIDEO), 3, "the guarantees together keep to the limit");
            probe.gateway.push(abort("s"));
        }
    }
}

#[test]
fn guaranteed_traffic_counts_against_the_limit_and_may_use_what_is_free_of_it() {
    for probe in Probe::each("") {
        let keys = format!("qos = {{ {} }}{}{}", limit(25), plain(DATA), guaranteed(VOICE, ""));
        probe.gateway.push(step("pir", "s", &keys));
        assert_eq!([probe.udp(VOICE), probe.udp(DATA)], [20, 5]);
    }
}

#[test]
fn the_rules_of_a_bearer_share_its_guarantee() {
    for probe in Probe::each("") {
        let bearer = on_bearer(&format!("guaranteed = {SLOW}"));
        probe.gateway.push(step("pir", "s", &(bearer + &plain(VOICE) + &plain(VIDEO))));
        probe.gateway.push(step("rar", "s", &format!("qos = {{ {} }}{}", limit(15), plain(DATA))));
        assert_eq!([DATA, VOICE, VIDEO].map(|port| probe.udp(port)), [15, 12, 0]);
    }
}

#[test]
fn a_downgraded_rule_has_no_guarantee() {
    for probe in Probe::each("[admission]\nuplink = '1 bit/s'").take(1) {
        let voice = guaranteed(VOICE, "downgradable = true");
        let keys = format!("qos = {{ {} }}{}{voice}", limit(15), plain(DATA));
        probe.gateway.push(step("pir", "s", &keys));
        assert_eq!([probe.udp(DATA), probe.udp(VOICE)], [15, 0]);
    }
}

#[test]
fn a_guarantee_keeps_its_level_through_a_restart_and_leaves_nothing_behind() {
    for mut probe in Probe::each("").take(1) {
        let idle = probe.gateway.pinned.entries_in_use();
        let rules = plain(DATA) + &guaranteed(VOICE, "");
        probe.gateway.push(step("pir", "s", &(on_bearer(&limit(15)) + &rules)));
        probe.gateway.push(step("rar", "s", &format!("qos = {{ {} }}", limit(15))));
        assert_eq!([probe.udp(DATA), probe.udp(VOICE)], [15, 12]);
        probe.gateway.kill();
        probe.gateway.launch();
        assert_eq!(probe.udp(VOICE), 0);
        probe.gateway.push(abort("s"));
        rwgate_lab::until("every slot is free", || probe.gateway.pinned.entries_in_use() == idle);
    }
}
