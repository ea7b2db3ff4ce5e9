use std::collections::BTreeSet;
use std::net::SocketAddr;

use rwgate_policy::{
    Accepted, Cause, Decision, Definition, KernelCounters, Procedure, Refusal, Subject, Token,
};

use crate::fixture::{Fixture, bound, installing, request};

const WIDE: &str = "[napt]\naccess = ['198.18.0.1']\ncore = ['198.19.0.1', '2001:db8:c::1']\n";
const TWO_PAIRS: &str = "[napt]\ncore = ['198.19.0.1']\nports = '19999-20004'\n";
const A: &str = "10.0.0.2:5000";

fn rtcp(name: &str, endpoints: &[&str]) -> Definition {
    Definition { rtcp: Some(true), ..bound(name, endpoints) }
}

fn output(verdict: Result<Accepted, Refusal>) -> Vec<SocketAddr> {
    verdict.unwrap().bindings.into_iter().flat_map(|rule| rule.output).collect()
}

fn next(port: SocketAddr) -> SocketAddr {
    SocketAddr::new(port.ip(), port.port() + 1)
}

#[test]
fn ports_are_even_distinct_and_drawn_at_random_from_every_address() {
    let mut fixture = Fixture::new("[napt]\ncore = ['198.19.0.1', '198.19.0.2']");
    let draw = |n| output(fixture.start(&format!("s{n}"), vec![bound("rtp", &[A])]))[0];
    let ports: Vec<_> = (0..200).map(draw).collect();
    assert!(ports.iter().all(|port| port.port() % 2 == 0 && (20000..30000).contains(&port.port())));
    assert_eq!(ports.iter().collect::<BTreeSet<_>>().len(), 200);
    assert_eq!(ports.iter().map(SocketAddr::ip).collect::<BTreeSet<_>>().len(), 2);
    let rises = ports.windows(2).filter(|pair| pair[0].port() < pair[1].port()).count();
    assert!((70..130).contains(&rises), "{rises}");
}

#[test]
fn rtcp_gets_the_odd_port_after_its_rtp_in_either_order_of_arrival() {
    let media = || bound("rtp", &[A, "203.0.113.5:6000"]);
    let control = || rtcp("rtcp", &["10.0.0.2:5001", "203.0.113.5:6001"]);
    let other = || bound("video", &["10.0.0.2:7000", "203.0.113.5:8000"]);
    let mut fixture = Fixture::new(WIDE);
    let even = output(fixture.start("a", vec![other(), media()])).split_off(2);
    assert_eq!(output(fixture.modify("a", vec![control()])), [next(even[0]), next(even[1])]);

    let odd = output(fixture.start("b", vec![control()]));
    let even = output(fixture.modify("b", vec![other(), media()])).split_off(2);
    assert_eq!(odd, [next(even[0]), next(even[1])]);
    assert_eq!(fixture.engine.totals().port_pairs_used, 8);
}

#[test]
fn endpoints_not_yet_known_are_paired_in_the_order_of_their_rules() {
    let any = &["0.0.0.0:0"];
    let rules = vec![bound("z", any), bound("y", any), rtcp("x", any), rtcp("w", any)];
    let ports = output(Fixture::new(WIDE).start("s", rules));
    assert_eq!(ports[2..], [next(ports[0]), next(ports[1])]);
}

#[test]
fn a_port_stays_through_every_modification_that_keeps_its_side_and_family() {
    let mut fixture = Fixture::new(WIDE);
    let core = output(fixture.start("s", vec![bound("r", &["0.0.0.0:0"])]))[0];
    assert_eq!(output(fixture.modify("s", vec![bound("r", &[A])])), [core]);
    let pair = output(fixture.modify("s", vec![bound("r", &[A, "203.0.113.5:6000"])]));
    assert_eq!(pair[1], core);
    let crossed = output(fixture.modify("s", vec![bound("r", &[A, "[2001:db8::5]:6000"])]));
    assert_eq!((crossed[0], crossed[1].is_ipv6()), (pair[0], true));
    assert_eq!(fixture.engine.totals().port_pairs_used, 2);
}

#[test]
fn rtp_and_rtcp_stay_side_by_side_when_the_far_end_changes_family() {
    let mut fixture = Fixture::new(WIDE);
    let call = |far| vec![bound("rtp", &[A, far]), rtcp("rtcp", &["10.0.0.2:5001", far])];
    fixture.start("s", call("0.0.0.0:0")).unwrap();
    let ports = output(fixture.modify("s", call("[::]:0")));
    assert!(ports[1].is_ipv6());
    assert_eq!(ports[2..], [next(ports[0]), next(ports[1])]);
}

#[test]
fn one_address_serves_both_sides_from_one_pool() {
    let mut fixture = Fixture::new(&format!("{TWO_PAIRS}access = ['198.19.0.1']"));
    let mut ports = output(fixture.start("s", vec![bound("r", &[A, "203.0.113.5:6000"])]));
    ports.sort();
    assert_eq!([ports[0].port(), ports[1].port()], [20000, 20002]);
    assert_eq!(fixture.start("t", vec![bound("r", &[A])]).unwrap_err().cause, Cause::Binding);
}

#[test]
fn exhaustion_disturbs_nothing_and_keeps_no_part_of_the_request() {
    let mut fixture = Fixture::new(TWO_PAIRS);
    fixture.start("live", vec![bound("r", &[A])]).unwrap();
    let before = (fixture.kernel.rules.clone(), fixture.store.clone());
    let refusal = fixture.start("s", vec![bound("a", &[A]), bound("b", &[A])]).unwrap_err();
    assert_eq!((refusal.cause, refusal.subject), (Cause::Binding, Some(Subject::Rule("b".into()))));
    assert_eq!((fixture.kernel.rules.clone(), fixture.store.clone()), before);
    assert!(fixture.start("s", vec![bound("a", &[A])]).is_ok());
}

#[test]
fn a_released_port_rests_while_another_is_free_and_the_longest_rested_goes_first() {
    let mut fixture = Fixture::new(TWO_PAIRS);
    let mut cycle = || {
        let port = output(fixture.start("s", vec![bound("r", &[A])]))[0];
        fixture.stop("s");
        port
    };
    let ports = [cycle(), cycle(), cycle(), cycle()];
    assert_ne!(ports[0], ports[1]);
    assert_eq!(ports[..2], ports[2..]);
}

#[test]
fn without_early_reuse_a_resting_port_is_refused_until_its_rest_is_over() {
    let mut fixture = Fixture::new(&format!("{TWO_PAIRS}reuse_early = false\nrest = '5s'"));
    fixture.start("s", vec![bound("a", &[A]), bound("b", &[A])]).unwrap();
    fixture.stop("s");
    fixture.wait(4999);
    assert!(fixture.start("s", vec![bound("a", &[A])]).is_err());
    fixture.wait(1);
    assert!(fixture.start("s", vec![bound("a", &[A])]).is_ok());
}

#[test]
fn a_port_is_not_reused_in_the_batch_that_releases_it() {
    let mut fixture = Fixture::new(TWO_PAIRS);
    fixture.start("s", vec![bound("a", &[A]), bound("b", &[A])]).unwrap();
    let end = request("s", Procedure::Terminate, Decision::default());
    fixture.engine.request(fixture.now, Token(1), end, &mut fixture.kernel);
    let start = request("t", Procedure::Initiate, installing(vec![bound("a", &[A])]));
    fixture.engine.request(fixture.now, Token(2), start, &mut fixture.kernel);
    fixture.commit();
    assert!(fixture.kernel.rules.is_empty());
}

#[test]
fn a_hundred_thousand_binds_and_releases_leak_no_port() {
    let mut fixture = Fixture::new("[napt]\ncore = ['198.19.0.1']\nports = '20000-20399'");
    fixture.start("s", Vec::new()).unwrap();
    let mut decision = installing((0..50).map(|n| bound(&format!("r{n}"), &[A])).collect());
    decision.remove = (0..50).map(|n| Subject::Rule(format!("r{n}").as_str().into())).collect();
    for _ in 0..2000 {
        assert_eq!(
            output(fixture.decide(request("s", Procedure::Modify, decision.clone()))).len(),
            50
        );
        fixture.wait(1000);
    }
    fixture.stop("s");
    assert_eq!((fixture.engine.totals().port_pairs_used, fixture.kernel.rules.len()), (0, 0));
    let all = (0..200).map(|n| bound(&format!("r{n}"), &[A])).collect();
    assert_eq!(output(fixture.start("s", all)).into_iter().collect::<BTreeSet<_>>().len(), 200);
}

#[test]
fn a_restart_keeps_ports_held_and_drops_only_rules_whose_port_left_the_pool() {
    let mut fixture = Fixture::new(TWO_PAIRS);
    fixture.start("s", vec![bound("a", &[A]), bound("b", &[A])]).unwrap();
    let before = fixture.kernel.rules.clone();
    assert!(fixture.restart(TWO_PAIRS, KernelCounters::Kept).removed.is_empty());
    assert_eq!(fixture.kernel.rules, before);
    assert!(fixture.start("t", vec![bound("a", &[A])]).is_err());

    let restored = fixture.restart(&TWO_PAIRS.replace("20004", "20001"), KernelCounters::Kept);
    assert_eq!((restored.removed.len(), fixture.kernel.rules.len()), (1, 1));
    assert!(restored.notes[0].ends_with("its port has left [napt]"), "{restored:?}");
    assert_eq!(fixture.engine.totals().port_pairs_used, 1);
}
