//! Bad service information is refused with its cause, and changes nothing.

use rwgate_diameter::{Builder, Message, Origin, ResultCode, avp, command};
use rwgate_pdpe::gq::{self, Component, Flow, MAX_FILTERS, Request};
use rwgate_pdpe::script::Status::{Enabled, Removed};
use rwgate_pdpe::script::{Flows, Latch};

use crate::fixture::{Fixture, aar, origin};
use crate::requests::{bound, flow, gate, gq, gq_prime, open_voice, voice};

fn raw(fill: impl FnOnce(&mut Builder)) -> Message {
    let mut out = gq::af_request(command::AA, "af;1", &origin("af"), &origin("af").realm);
    fill(&mut out);
    out.finish()
}

fn with_filters(filters: &[&str]) -> Message {
    raw(|out| {
        out.group(avp::MEDIA_COMPONENT_DESCRIPTION, |out| {
            out.u32(avp::MEDIA_COMPONENT_NUMBER, 1).group(avp::MEDIA_SUB_COMPONENT, |out| {
                let out = out.u32(avp::FLOW_NUMBER, 1);
                filters.iter().fold(out, |out, filter| out.text(avp::FLOW_DESCRIPTION, filter));
            });
        });
    })
}

/// The session decides the same after the refusal as before it.
#[track_caller]
fn refuses(first: &Request, request: Message, result: u32, cause: &str) {
    let mut fixture = Fixture::calling(first);
    fixture.ask(&gq([]));
    let before = fixture.agree();
    fixture.answer();
    fixture.send(request);
    let answer = fixture.answer();
    assert_eq!(answer.result, result, "{answer}");
    assert!(answer.error_message.as_ref().unwrap().contains(cause), "{answer}");
    assert!(fixture.is_quiet());
    fixture.ask(&gq([]));
    assert_eq!(fixture.agree(), before);
}

#[test]
fn a_filter_that_is_malformed_is_5061_and_one_that_is_restricted_5062() {
    let good = "permit in 17 from any to 198.19.0.2 6004";
    for (filters, result, cause) in [
        (vec!["permit sideways\x1b"], 5061, r"sideways\u{1b}"),
        (vec![good, good], 5061, "one Flow-Description for each direction"),
        (vec![&format!("{good:300}")], 5061, "at most 256 octets"),
        (vec!["deny in 17 from any to 198.19.0.2 6004"], 5062, "`deny`"),
        (vec!["permit in 17 from assigned to 198.19.0.2 6004"], 5062, "`assigned`"),
        (vec!["permit in 17 from !10.0.0.1 to 198.19.0.2 6004"], 5062, "`!`"),
        (vec!["permit in 6 from any to 198.19.0.2 80 setup"], 5062, "`setup`"),
        (vec!["permit both 17 from any to 198.19.0.2 6004"], 5062, "one with `out`"),
        (vec!["permit in 17 from any to 198.19.0.2 6004-6005"], 5062, "no list or range"),
        (vec!["permit in 17 from any to 198.19.0.2"], 5062, "destination port"),
    ] {
        refuses(&gq([open_voice()]), with_filters(&filters), result, cause);
    }
}

#[test]
fn gq_prime_allows_port_ranges() {
    let mut fixture = Fixture::calling(&gq_prime([open_voice()]));
    fixture.send(with_filters(&["permit in 17 from any to 198.19.0.2 6004-6005"]));
    fixture.agree();
    assert!(fixture.answer().is_success());
}

#[test]
fn contradictory_or_incomplete_service_information_is_refused() {
    let flows = |count: u32, flow: Flow| Component {
        flows: (1..=count).map(|number| (number, flow.clone())).collect(),
        ..gate(2, Enabled)
    };
    let any = flow(&["permit in 17 from any to 198.19.0.2 1"]);
    let pair = ["10.0.0.2:5004", "198.19.0.2:6004"];
    let grouped = vec![vec![Flows { component: 7, numbers: Vec::new() }]];
    for (request, result, cause) in [
        (gq([gate(1, Removed), gate(1, Enabled)]), 5061, "component 1 is described twice"),
        (gq([gate(1, Removed), gate(2, Enabled)]), 5061, "component 2 has no flow to enable"),
        (gq([flows(1, Flow::default())]), 5061, "flow 2.1 has no Flow-Description"),
        (Request { groupings: grouped, ..gq([]) }, 5061, "unknown flow of media component 7"),
        (Request { groupings: vec![vec![]; 2], ..gq([]) }, 5061, "must be the only one"),
        (Request { latch: Some(Latch::Latch), ..gq([]) }, 5061, "needs Binding-Information"),
        (bound(gq([open_voice()]), &[pair[0]; 3]), 5021, "has 3 addresses"),
        (bound(gq([open_voice()]), &[]), 5021, "has 0 addresses"),
        (bound(gq([open_voice()]), &["10.0.0.2:65535", pair[1]]), 5021, "no port for RTCP"),
        (bound(gq([flows(2, any.clone())]), &pair), 5021, "more than the one media flow"),
        (Request { priority: Some(2), ..gq([]) }, 5041, "Reservation-Priority cannot change"),
        (Request { priority: Some(16), ..gq([]) }, 5004, "from 0 to 15"),
        (Request { lifetime: Some(0), ..gq([]) }, 5004, "at least 1 second"),
        (gq([flows(63, any)]), 4041, "at most 64 flows"),
        (
            gq((2..18).map(|it| voice(it, Enabled, 1, 1)).collect::<Vec<_>>()),
            4041,
            "at most 16 media",
        ),
    ] {
        let first = Request { priority: Some(1), ..gq([open_voice()]) };
        refuses(&first, aar("af;1", &request), result, cause);
    }
}

#[test]
fn a_missing_or_undefined_value_gets_the_base_protocols_result() {
    let first = gq([open_voice()]);
    let component =
        |fill: fn(&mut Builder)| raw(|out| _ = out.group(avp::MEDIA_COMPONENT_DESCRIPTION, fill));
    refuses(&first, component(|_| {}), 5005, "Media-Component-Number is missing");
    let status =
        component(|out| _ = out.u32(avp::MEDIA_COMPONENT_NUMBER, 1).u32(avp::FLOW_STATUS, 5));
    refuses(&first, status, 5004, "Flow-Status must be from 0 to 4");
    refuses(&first, aar(&"x".repeat(1025), &first), 5004, "at most 1024 octets");
}

#[test]
fn another_realm_cannot_end_a_session() {
    let stranger = Origin::new("af", "other.example").unwrap();
    let request = gq::termination("af;1", &stranger, &origin("pd").realm);
    refuses(&gq([open_voice()]), request, 5003, "another realm");
}

#[test]
fn a_new_session_of_only_removed_flows_is_refused() {
    let mut fixture = Fixture::new();
    fixture.ask(&gq([voice(1, Removed, 1, 1)]));
    assert_eq!(fixture.answer().result_code(), ResultCode::INVALID_SERVICE_INFORMATION);
    assert!(fixture.is_quiet() && fixture.calls.count() == 0);
}

#[test]
fn forks_cannot_add_filters_without_end() {
    let mut call = gq::Call::default();
    let taken = (1..100).take_while(|&port| {
        let fork = Request { forked: true, ..gq([voice(1, Enabled, 1, port)]) };
        call.apply(&fork, None).map(|next| call = next).is_ok()
    });
    assert_eq!(taken.count(), MAX_FILTERS - 1);
}

#[test]
fn no_damage_to_one_octet_of_a_request_panics_or_goes_unanswered() {
    let request = bound(gq([open_voice()]), &["10.0.0.2:5004", "[2001:db8::2]:6004"]);
    let whole = aar("af;1", &Request { lifetime: Some(9), ..request }).as_bytes().to_vec();
    for (at, octet) in (20..whole.len()).flat_map(|at| [0, 1, 0x7f, 0xff].map(|it| (at, it))) {
        let mut damaged = whole.clone();
        damaged[at] = octet;
        let mut fixture = Fixture::new();
        fixture.send(Message::decode(damaged).unwrap());
        assert_eq!(fixture.answers.len() + fixture.to_gateway.len(), 1);
    }
}
