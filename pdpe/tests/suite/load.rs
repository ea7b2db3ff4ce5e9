use std::collections::HashSet;
use std::net::SocketAddr;

use ipnetwork::IpNetwork;
use rwgate_diameter::command;
use rwgate_pdpe::load::{Flow, Load, Shape, Workload};

use crate::client::refuse;
use crate::gateway::{Gateway, succeed};

fn workloads() -> impl Iterator<Item = Workload> {
    let shapes = [Shape::Subscribers, Shape::Trunk, Shape::Mixed].into_iter();
    shapes.flat_map(|shape| [false, true].map(|ipv6| Workload { shape, ipv6, bindings: false }))
}

/// Whether "ADDRESS [PORTS]" covers `end`.
fn covers(text: &str, end: SocketAddr) -> bool {
    let (address, ports) = text.split_once(' ').unwrap_or((text, "0-65535"));
    let (low, high) = ports.split_once('-').unwrap_or((ports, ports));
    (address == "any" || address.parse::<IpNetwork>().unwrap().contains(end.ip()))
        && (low.parse().unwrap()..=high.parse().unwrap()).contains(&end.port())
}

fn takes_uplink(filter: &str, flow: Flow) -> bool {
    let (head, ends) = filter.split_once(" from ").unwrap();
    let (from, to) = ends.split_once(" to ").unwrap();
    ["permit in 17", "permit in ip"].contains(&head)
        && covers(from, flow.access)
        && covers(to, flow.core)
}

#[test]
fn each_flow_is_taken_by_the_first_rule_of_its_own_session() {
    for workload in workloads() {
        let steps: Vec<_> = (0..40).map(|index| workload.install(index)).collect();
        for (index, own) in (0..).zip(&steps) {
            let flow = workload.flow(index);
            let rules = steps.iter().flat_map(|step| &step.rules);
            let matching =
                rules.filter(|rule| rule.filters.iter().any(|it| takes_uplink(it, flow)));
            assert_eq!(matching.min_by_key(|rule| rule.precedence), own.rules.first());
        }
    }
}

#[test]
fn flows_are_distinct_and_stay_in_the_ranges_for_testing() {
    let ranges = ["198.18.0.0/15", "100.64.0.0/10", "2001:db8::/32"]
        .map(|it| it.parse::<IpNetwork>().unwrap());
    for workload in workloads() {
        let numbers = (0..70_000).chain(Workload::MAX_SESSIONS..Workload::MAX_SESSIONS + 10_000);
        let flows: HashSet<_> = numbers.map(|index| workload.flow(index)).collect();
        assert_eq!(flows.len(), 80_000, "{workload:?}");
        let mut ends = flows.iter().flat_map(|flow| [flow.access.ip(), flow.core.ip()]);
        assert!(ends.all(|end| ranges.iter().any(|range| range.contains(end))));
    }
}

#[test]
fn churn_installs_modifies_and_aborts_in_turn_and_spares_the_installed_sessions() {
    let (gateway, client) = Gateway::with_client(succeed);
    let load = Load { client: &client, workload: Workload::default(), window: 8 };
    let report = load.churn(10, 1000, 29, |_, _| {}).unwrap();
    assert_eq!((report.requests, report.succeeded), (30, 30));
    for (round, three) in gateway.all().chunks(3).enumerate() {
        let seen: Vec<_> =
            three.iter().map(|it| (it.command(), it.session_id().unwrap())).collect();
        let [spare, installed] = [10 + round, round].map(|n| format!("pd.lab.example;load-{n}"));
        let expected = [
            (command::POLICY_INSTALL, &*spare),
            (command::RE_AUTH, &installed),
            (command::ABORT_SESSION, &spare),
        ];
        assert_eq!(seen, expected);
    }
}

#[test]
fn refusals_are_counted_by_result_and_do_not_count_towards_the_rate() {
    let (_gateway, client) = Gateway::with_client(refuse);
    let load = Load { client: &client, workload: Workload::default(), window: 8 };
    let report = load.install(0..20, |_, _| {}).unwrap();
    assert_eq!(report.failures["10415/5062 FILTER_RESTRICTIONS"], 20);
    assert!(report.per_second < f64::EPSILON && report.first_error.is_some());
}
