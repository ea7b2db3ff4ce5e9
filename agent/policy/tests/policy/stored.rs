//! The stored format is promised to every later version. `fixtures/format-1.hex` is never edited.

use std::fmt::Write;

use rwgate_policy::enforce::{BitsPerSecond, Direction, MaskedTos, Octets, PerDirection};
use rwgate_policy::{
    AccessRequest, Charging, CreditAnswer, Decision, Definition, Engine, Event, FirewallMode,
    FlowStatus, FormatError, Install, Installed, KernelCounters, Latching, Lifetime,
    MeteringMethod, Output, Placement, Procedure, Qos, Rates, ReportingLevel, Request,
    RestoreError, Sender, Subject, TerminationCause, Token,
};
use serde_json::json;

use crate::fixture::{Fixture, bound, filter, installing, request, rule, sender};
use crate::kernel::{START, Store, enforced, settings, setup};

const FIXTURE: &str = include_str!("../fixtures/format-1.hex");

/// One pair of ports to each address, so that no draw depends on the generator.
const CONFIGURATION: &str = "
    napt = { access = ['198.18.0.1'], core = ['198.19.0.1', '2001:db8:c::1'], ports = '20000-20001' }
    pull = { retry = '100ms', max_retry = '100ms' }
    metering.interval = '1s'
    predefined = [{ name = 'dns', filters = ['permit both 17 from assigned to any 53'] }]
    rule_base = [{ name = 'basic', rules = ['dns'] }]
";

fn qos() -> Qos {
    let rates = |n: u64| Rates {
        maximum: Some(BitsPerSecond(n)),
        maximum_burst: Some(Octets(n + 1)),
        committed: Some(BitsPerSecond(n + 2)),
        committed_burst: Some(Octets(n + 3)),
        excess_burst: Some(Octets(n + 4)),
        guaranteed: Some(BitsPerSecond(n + 5)),
    };
    let rates = PerDirection { uplink: rates(1000), downlink: rates(2000) };
    Qos { class: Some(2), tos: Some(MaskedTos { value: 0xb8, mask: 0xfc }), rates }
}

fn full_decision() -> Decision {
    let mut by_tos = filter("permit out 17 from 2001:db8::/32 1-2,7 to any");
    by_tos.tos = Some(MaskedTos { value: 4, mask: 12 });
    let voice = Definition {
        filters: vec![by_tos],
        status: Some(FlowStatus::EnabledUplink),
        precedence: Some(10),
        qos: Some(qos()),
        may_downgrade: Some(true),
        priority: Some(3),
        latching: Some(Latching::Latch),
        firewall: Some(FirewallMode::Inspect),
        charging: Charging {
            metering: Some(MeteringMethod::Both),
            level: Some(ReportingLevel::RatingGroup),
            rating_group: Some(9),
            service: Some(59),
            application_id: Some("icid".into()),
        },
        multicast: Some(vec!["ff3e::/16".parse().unwrap()]),
        ..bound("voice", &["10.0.0.2:5000", "[2001:db8::5]:6000"])
    };
    let control = Definition { rtcp: Some(true), ..bound("rtcp", &["10.0.0.2:5001"]) };
    let mut decision = installing(vec![voice, control]);
    let placement = Placement {
        bearer: Some("b".into()),
        logical_access_id: Some("logical".into()),
        physical_access_id: Some("physical".into()),
    };
    decision.install[0].placement = placement.clone();
    for subject in [Subject::Base("basic".into()), Subject::Rule("unknown".into())] {
        let placement = placement.clone();
        decision.install.push(Install { what: Installed::Predefined(subject), placement });
    }
    Decision {
        stateless: true,
        class: Some("class".into()),
        qos: Some(qos()),
        bearers: vec![("b".into(), qos())],
        aggregate: PerDirection {
            uplink: Some(BitsPerSecond(7)),
            downlink: Some(BitsPerSecond(8)),
        },
        priority: Some(4),
        lifetime: Some(Lifetime::Limited { seconds: 600, grace_seconds: 30 }),
        events: Some(vec![Event::RatChange, Event::LossOfBearer]),
        multicast: Some(vec!["232.1.1.1".parse().unwrap()]),
        ..decision
    }
}

/// Sessions that between them fill every stored field.
fn history() -> Fixture {
    let mut fixture = Fixture::new(CONFIGURATION);
    let access: AccessRequest = serde_json::from_value(json!({
        "access": {
            "addresses": ["10.0.0.2", "2001:db8:1::/64"], "address_realm": "private", "user": "u",
            "imsi": "1", "msisdn": "2", "sip_uri": "sip:3", "nai": "4", "private_id": "5",
            "equipment": {"kind": "mac", "value": "abcdef"}, "apn": "apn",
            "logical_access_id": "l", "physical_access_id": "p", "interface": "acc0",
            "ip_can_type": 0, "rat_type": 6, "negotiated_qos_profile": "q", "sgsn_mcc_mnc": "00101",
            "sgsn_addresses": ["192.0.2.1"], "bearer_control_mode": 2, "network_request_support": true,
        },
        "bearer": {
            "id": "b", "operation": "modification", "ims_signalling": true, "qci": 1,
            "flows": ["permit in ip from any to any"], "max_uplink_bps": 1, "max_downlink_bps": 2,
            "guaranteed_uplink_bps": 3, "guaranteed_downlink_bps": 4,
            "tft": [{
                "filter": "permit out ip from any to assigned", "precedence": 1,
                "tos": {"value": 8, "mask": 252},
            }],
        },
        "events": ["rat_change"], "released": ["dns"],
    }))
    .unwrap();
    fixture.engine.open(fixture.now, Token(1), &access, &mut fixture.kernel);
    let Output::Request(initial) = fixture.commit().remove(0) else { panic!() };
    let relayed = Sender { realm: "far".into(), state_id: Some(5), ..sender() };
    let granted = CreditAnswer::Granted(relayed.clone(), Box::new(full_decision()));
    fixture.engine.answer(fixture.now, initial.ccr_id, granted, &mut fixture.kernel);
    fixture.engine.update(fixture.now, Token(2), &initial.session_id, &access, &mut fixture.kernel);
    fixture.commit();
    fixture.kernel.pass("voice", Direction::Uplink, 160, fixture.now);
    fixture.wait(1000);
    let by_class = Decision { class: Some("class".into()), ..Decision::default() };
    let by_class = request("another id", Procedure::Modify, by_class);
    fixture.decide(Request { sender: relayed, number: Some(1), ..by_class }).unwrap();

    let pushed = request("pushed", Procedure::Initiate, installing(vec![rule("r")]));
    fixture.decide(Request { number: Some(3), ..pushed }).unwrap();
    fixture.start("closing", Vec::new()).unwrap();
    let cause = TerminationCause::Moved;
    fixture.engine.close(fixture.now, Token(3), &"closing".into(), cause, &mut fixture.kernel);
    fixture.engine.peer_state(fixture.now, &"example".into(), &"pd.example".into(), 6);
    fixture.commit();
    fixture
}

fn to_text(store: &Store) -> String {
    let mut text = String::new();
    for (key, record) in [(&0, store.meta.as_ref().unwrap())].into_iter().chain(&store.sessions) {
        for line in record.chunks(48) {
            write!(text, "{key} ").unwrap();
            for octet in line {
                write!(text, "{octet:02x}").unwrap();
            }
            text.push('\n');
        }
    }
    text
}

/// Each line is a key and some of its record's octets. Key 0 is the meta record.
fn fixture() -> Store {
    let mut store = Store::default();
    for (key, hex) in FIXTURE.lines().map(|line| line.split_once(' ').unwrap()) {
        let octets =
            (0..hex.len()).step_by(2).map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap());
        store.sessions.entry(key.parse().unwrap()).or_default().extend(octets);
    }
    store.meta = store.sessions.remove(&0);
    store
}

#[test]
fn this_version_writes_format_1_octet_for_octet() {
    assert_eq!(to_text(&history().store), FIXTURE);
}

#[test]
fn a_store_of_format_1_opens_with_all_that_it_held() {
    let live = history();
    let (engine, restored) =
        fixture().open(settings(CONFIGURATION), live.now, KernelCounters::Kept);
    assert_eq!((restored.removed.len(), engine.writes().sessions.len()), (0, 0));
    assert_eq!(enforced(&engine), live.kernel.rules);
    assert_eq!(engine.next_timer(), live.engine.next_timer());
    let totals = engine.totals();
    assert_eq!(
        (totals.sessions, totals.closing, totals.rules, totals.port_pairs_used),
        (2, 1, 3, 3)
    );
    assert_eq!(totals.reserved_bps.downlink, BitsPerSecond(2005));
    let class = "class".into();
    assert_eq!(engine.session(&class, &live.kernel), live.engine.session(&class, &live.kernel));
}

fn restore(record: Vec<u8>) -> Result<Engine, RestoreError> {
    let settings = settings(CONFIGURATION);
    let counters = KernelCounters::Kept;
    Engine::restore(settings, setup(), START, counters, None, [(1, record)])
        .map(|(engine, _)| engine)
}

#[test]
fn a_cut_or_newer_record_is_named_and_never_half_read() {
    let mut record = fixture().sessions.remove(&1).unwrap();
    for length in 0..record.len() {
        let error = restore(record[..length].to_vec()).err().unwrap();
        assert!(matches!(error, RestoreError::Session { key: 1, error: FormatError::Damaged(_) }));
    }
    record[0] = 2;
    assert_eq!(
        restore(record).err(),
        Some(RestoreError::Session { key: 1, error: FormatError::Newer(2) })
    );
}

#[test]
fn ids_go_on_rising_after_a_restart_even_if_every_session_has_gone() {
    let mut fixture = Fixture::new("");
    fixture.start("s", vec![rule("r")]).unwrap();
    let first = fixture.kernel.rule("r").clone();
    fixture.stop("s");
    fixture.restart("", KernelCounters::Reset);
    fixture.start("s", vec![rule("r")]).unwrap();
    let second = fixture.kernel.rule("r");
    assert!(second.id > first.id && second.session.id > first.session.id);
}
