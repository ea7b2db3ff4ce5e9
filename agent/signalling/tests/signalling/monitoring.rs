//! Usage monitoring (3GPP TS 29.212 clauses 4.5.16 and 4.5.17).

use rwgate_diameter::Failure;
use rwgate_policy::enforce::Direction::{self, Downlink, Uplink};

use crate::gateway::Gateway;
use crate::gx::{everything, gateway};

const USAGE: &str = "Usage-Monitoring-Information";

fn grant(key: &str, level: u32, octets: &str) -> String {
    format!(
        " {USAGE}{{Monitoring-Key={key} Granted-Service-Unit{{{octets}}} Usage-Monitoring-Level={level}}} "
    )
}

fn used(key: &str, level: u32, up: u64, down: u64) -> String {
    let octets =
        format!("CC-Total-Octets={} CC-Input-Octets={up} CC-Output-Octets={down}", up + down);
    format!(
        "{USAGE}{{Monitoring-Key={key} Used-Service-Unit{{{octets}}} Usage-Monitoring-Level={level}}}"
    )
}

/// One IP packet of this size, and the time for the gateway to look.
fn pass(gateway: &mut Gateway, rule: &str, direction: Direction, octets: u64) {
    gateway.kernel.pass(rule, direction, octets - 28, gateway.now);
    gateway.wait(200);
}

#[test]
fn each_kind_of_threshold_causes_one_report_and_the_next_grant_counts_from_there() {
    for (octets, up, down) in [
        ("CC-Total-Octets=1000", 500, 500),
        ("CC-Input-Octets=1000", 1000, 5000),
        ("CC-Output-Octets=1000", 5000, 1000),
    ] {
        let mut gateway = gateway("");
        gateway.pull(&(everything("r", "") + &grant("all", 0, octets)));
        for _ in 0..2 {
            pass(&mut gateway, "r", Uplink, up - 100);
            pass(&mut gateway, "r", Downlink, down - 100);
            gateway.restart("");
            pass(&mut gateway, "r", Uplink, 50);
            assert!(gateway.requests.is_empty());
            gateway.kernel.pass("r", Uplink, 22, gateway.now);
            pass(&mut gateway, "r", Downlink, 100);
            let report = gateway.grant(&grant("all", 0, octets));
            assert_eq!(report.all("Event-Trigger"), "Event-Trigger=33");
            assert_eq!(report.all(USAGE), used("all", 0, up, down));
        }
    }
}

#[test]
fn a_key_counts_its_own_rules_also_those_that_have_gone_and_the_session_counts_all() {
    let mut gateway = gateway(
        "predefined = [{ name = 'p', filters = ['permit in ip from any to any'], monitoring_key = 'k' }]",
    );
    let rules = everything("a", "Monitoring-Key=k")
        + &everything("b", "")
        + "Charging-Rule-Install{Charging-Rule-Name=p}";
    let large = "CC-Total-Octets=1000000";
    let id = gateway.pull(&(rules + &grant("k", 1, large) + &grant("all", 0, large)));
    for (rule, octets) in [("a", 100), ("b", 200), ("p", 400)] {
        pass(&mut gateway, rule, Uplink, octets);
    }
    gateway.change(&id, "Charging-Rule-Remove{Charging-Rule-Name=a}");
    gateway.change(&id, &format!("{USAGE}{{Monitoring-Key=k Usage-Monitoring-Report=0}}"));
    assert_eq!(gateway.grant(&grant("k", 1, large)).all(USAGE), used("k", 1, 500, 0));
    pass(&mut gateway, "p", Downlink, 50);
    gateway.close(&id);
    let end = gateway.ccr();
    assert_eq!(
        (end.place(), end.all(USAGE)),
        ("3/2".into(), used("k", 1, 0, 50) + " " + &used("all", 0, 700, 50))
    );
}

#[test]
fn monitoring_stops_with_a_last_report_when_it_is_disabled_or_gets_no_new_grant() {
    for disables in [true, false] {
        let mut gateway = gateway("");
        let id = gateway.pull(&(everything("r", "") + &grant("all", 0, "CC-Total-Octets=1000")));
        let octets = if disables { 100 } else { 1000 };
        pass(&mut gateway, "r", Uplink, octets);
        if disables {
            gateway
                .change(&id, &format!("{USAGE}{{Monitoring-Key=all Usage-Monitoring-Support=0}}"));
        }
        assert_eq!(gateway.grant("").all(USAGE), used("all", 0, octets, 0));
        pass(&mut gateway, "r", Uplink, 5000);
        gateway.close(&id);
        assert_eq!(gateway.ccr().all(USAGE), "");
    }
}

#[test]
fn a_report_that_may_have_arrived_is_repeated_as_it_was_and_later_usage_follows_it() {
    let mut gateway = gateway("");
    let id = gateway.pull(&(everything("r", "") + &grant("all", 0, "CC-Total-Octets=1000")));
    pass(&mut gateway, "r", Uplink, 1000);
    let first = gateway.ccr();
    gateway.fail(&first, Failure::Timeout);
    pass(&mut gateway, "r", Uplink, 300);
    gateway.close(&id);
    gateway.restart("");
    gateway.wait(1000);
    let sent = [gateway.grant(""), gateway.grant("")].map(|ccr| (ccr.place(), ccr.all(USAGE)));
    assert_eq!(sent, [("2/1".into(), first.all(USAGE)), ("3/2".into(), used("all", 0, 300, 0))]);
}

#[test]
fn a_report_that_meets_a_passing_failure_is_repeated_as_a_copy_unless_its_own_server_refused_it() {
    for (result, is_copy) in [(3002, true), (5012, false)] {
        let mut gateway = gateway("");
        let grant = grant("all", 0, "CC-Total-Octets=1000 CC-Input-Octets=0");
        gateway.pull(&(everything("r", "") + &grant));
        pass(&mut gateway, "r", Uplink, 500);
        pass(&mut gateway, "r", Uplink, 500);
        let first = gateway.ccr();
        gateway.cca(&first, &format!("Result-Code={result}"));
        gateway.wait(1000);
        let again = gateway.ccr();
        assert_eq!(again.all(USAGE), used("all", 0, 1000, 0));
        assert_eq!(again.message.header().end_to_end == first.message.header().end_to_end, is_copy);
    }
}

#[test]
fn a_pcrf_that_asks_for_a_report_in_every_answer_gets_one() {
    let mut gateway = gateway("");
    let order = format!("{USAGE}{{Monitoring-Key=k Usage-Monitoring-Report=0}}");
    gateway.pull(&order);
    assert_eq!((gateway.grant(&order).all(USAGE), gateway.requests.len()), (used("k", 1, 0, 0), 0));
}
