use proptest::prelude::*;
use rwgate_policy::view::SessionView;
use rwgate_policy::{Definition, Name, Procedure};
use serde_json::json;

use crate::fixture::{Fixture, bound, installing, request, rule};

#[test]
fn paging_gives_each_lasting_session_once_while_others_come_and_go() {
    let mut fixture = Fixture::new("");
    for n in 0..7 {
        fixture.start(&format!("s{n}"), Vec::new()).unwrap();
    }
    let first = fixture.engine.sessions(0, 3);
    fixture.stop("s2");
    fixture.stop("s3");
    fixture.start("late", Vec::new()).unwrap();
    let second = fixture.engine.sessions(first.next.unwrap(), 3);
    let third = fixture.engine.sessions(second.next.unwrap(), 3);
    assert_eq!(third.next, None);
    let all = [first, second, third].into_iter().flat_map(|page| page.sessions);
    let ids: Vec<_> = all.map(|session| session.id.to_string()).collect();
    assert_eq!(ids, ["s0", "s1", "s2", "s4", "s5", "s6", "late"]);
}

#[test]
fn the_json_names_of_a_session_stay_as_they_are() {
    let mut fixture = Fixture::new("[napt]\ncore = ['198.19.0.1']\nports = '20000-20001'");
    let voice = Definition { filters: rule("").filters, ..bound("voice", &["198.18.0.2:5000"]) };
    fixture.start("s", vec![voice]).unwrap();
    let view = fixture.engine.session(&"s".into(), &fixture.kernel).unwrap();
    let mut value = serde_json::to_value(&view).unwrap();
    assert_eq!(serde_json::from_value::<SessionView>(value.clone()).unwrap(), view);
    assert_eq!(value["rules"][0]["usage"].take()["traffic"]["uplink"]["packets"], 0);
    let lane =
        json!({"open": true, "max_bps": null, "committed_bps": null, "guaranteed_bps": null});
    let voice = json!({
        "id": 1, "name": "voice", "source": "dynamic", "precedence": null,
        "filters": ["permit both 17 from 198.18.0.2 5000 to 203.0.113.5 6000"],
        "uplink": lane, "downlink": lane, "dscp": null, "downgraded": false, "bearer": null,
        "bearer_lost": false,
        "dormant": false, "activation_ms": null, "deactivation_ms": null, "monitoring_key": null,
        "latching": false, "firewall": "static", "metering": null,
        "bindings": [{
            "access": "198.18.0.2:5000", "access_gateway": null,
            "core_gateway": "198.19.0.1:20000", "core": null,
        }],
        "path": null, "usage": null,
    });
    let expected = json!({
        "id": "s", "application": "rw", "mode": "push", "state": "open", "peer": "pd.example",
        "subscriber": null, "addresses": [], "rule_count": 1, "started_ms": 1_800_000_000_000u64,
        "expires_ms": null, "realm": "example", "class": null, "charging_id": "0000000000000001",
        "events": [], "max_bps": {"uplink": null, "downlink": null},
        "reserved_bps": {"uplink": 0, "downlink": 0}, "multicast": [], "rules": [voice],
        "monitors": [], "revalidation_ms": null, "unanswered_requests": 0,
    });
    assert_eq!(value, expected);
}

#[test]
fn rules_are_shown_in_matching_order_and_found_by_their_id() {
    let mut fixture = Fixture::new("");
    let at = |name, precedence| Definition { precedence, ..rule(name) };
    let rules = vec![at("a", None), at("z", Some(9)), at("y", Some(9)), at("m", Some(1))];
    fixture.start("s", rules).unwrap();
    let view = fixture.engine.session(&"s".into(), &fixture.kernel).unwrap();
    let names: Vec<_> = view.rules.iter().map(|rule| rule.name.to_string()).collect();
    assert_eq!(names, ["m", "z", "y", "a"]);

    let id = fixture.kernel.rule("y").id;
    assert_eq!(
        fixture.engine.rule(id, &fixture.kernel),
        Some((view.summary, view.rules[2].clone()))
    );
    assert_eq!(fixture.engine.rule_owner(id).unwrap().rule, "y".into());
    fixture.stop("s");
    assert_eq!(fixture.engine.rule_owner(id), None);
}

#[test]
fn a_hostile_name_is_inert_and_can_still_be_asked_for() {
    let mut fixture = Fixture::new("");
    let name = Name::from(&b"\x1b[2J\"\\x41\xff\xe2\x80\xae"[..]);
    let mut hostile = request("", Procedure::Initiate, installing(vec![rule("")]));
    hostile.session_id = name.clone();
    fixture.decide(hostile).unwrap();
    let listed = serde_json::to_value(&fixture.engine.sessions(0, 1).sessions[0]).unwrap();
    let shown = listed["id"].as_str().unwrap();
    assert_eq!(shown, r#"\x1b[2J"\\x41\xff\xe2\x80\xae"#);
    assert_eq!(
        fixture.engine.session(&Name::from_text(shown), &fixture.kernel).unwrap().summary.id,
        name
    );
}

proptest! {
    #[test]
    fn any_name_reads_back_from_its_printable_text(octets: Vec<u8>) {
        let name = Name::from(octets);
        let text = name.to_string();
        prop_assert!(text.bytes().all(|octet| (b' '..=b'~').contains(&octet)));
        prop_assert_eq!(Name::from_text(&text), name);
    }
}
