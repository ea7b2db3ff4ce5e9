//! A session's life, between its application function and its gateway.

use rwgate_diameter::{Event, ResultCode, avp, command};
use rwgate_pdpe::gq::{Component, Request};
use rwgate_pdpe::script::Latch;
use rwgate_pdpe::script::Status::{Disabled, Enabled, Removed};
use rwgate_pdpe::server::{MAX_SESSIONS, MAX_WAITING};

use crate::fixture::{Fixture, GATEWAY, aar, charging_id, origin, output_list, peer, values};
use crate::requests::{bound, gate, gq, gq_prime, open_voice, voice};

#[test]
fn reserve_commit_and_end_are_a_pir_a_rar_and_an_asr_each_answered_before_the_af_is() {
    let mut fixture = Fixture::new();
    let mut sent = Vec::new();
    for request in
        [Some(gq([voice(1, Disabled, 64_000, 6004)])), Some(gq([gate(1, Enabled)])), None]
    {
        match request {
            Some(request) => fixture.ask(&request),
            None => fixture.hang_up(),
        }
        assert!(fixture.answers.is_empty());
        let request = fixture.agree();
        sent.push((request.command(), values(&request, "Flow-Status").first().cloned()));
        assert_eq!(fixture.answer().result, 2001);
    }
    assert_eq!(
        sent,
        [
            (command::POLICY_INSTALL, Some("DISABLED (3)".into())),
            (command::RE_AUTH, Some("ENABLED (2)".into())),
            (command::ABORT_SESSION, None)
        ]
    );
    assert_eq!(fixture.calls.count(), 0);
}

#[test]
fn each_session_has_one_token_that_names_the_server_even_before_it_has_media() {
    let mut fixture = Fixture::new();
    let tokens = ["af;1", "af;1", "af;2"].map(|session| {
        fixture.send(aar(session, &gq([])));
        fixture.answer().message.get(avp::AUTHORIZATION_TOKEN).unwrap().data().to_vec()
    });
    assert!(fixture.is_quiet());
    assert_eq!(tokens[0][..16], *b"\0\x20\0\x04\0\x06\x01\x03pd\0\0\0\x14\x02\0");
    assert_eq!((tokens[0].len(), &tokens[0]), (32, &tokens[1]));
    assert_ne!(tokens[0], tokens[2]);
    fixture.ask(&gq([open_voice()]));
    assert_eq!(fixture.agree().command(), command::POLICY_INSTALL);
}

#[test]
fn priority_and_charging_identifiers_pass_both_ways() {
    let mut fixture = Fixture::new();
    let components = [Component { priority: Some(9), ..open_voice() }, voice(2, Enabled, 1, 7000)];
    fixture.ask(&Request {
        priority: Some(3),
        charging_id: Some(b"icid".into()),
        ..gq(components)
    });
    let pir = fixture.respond(ResultCode::SUCCESS, |out| charging_id(out, "gcid"));
    assert_eq!(values(&pir, "AF-Charging-Identifier"), ["icid"; 4]);
    let priorities = values(&pir, "Reservation-Priority").join(" ");
    assert_eq!(priorities.replace(|it: char| !it.is_ascii_digit(), ""), "99333");

    let aaa = fixture.answer().message;
    assert_eq!(values(&aaa, "Access-Network-Charging-Identifier-Value"), ["gcid"]);
    assert_eq!(values(&aaa, "Access-Network-Charging-Address"), ["192.0.2.1"]);
    assert_eq!(aaa.get(avp::RESERVATION_PRIORITY).unwrap().u32(), Ok(3));
    // Priority makes it Gq', which knows neither of these.
    let extras = [avp::AUTHORIZATION_TOKEN, avp::ACCESS_NETWORK_CHARGING_IDENTIFIER];
    assert!(extras.iter().all(|&id| !aaa.get(id).unwrap().is_mandatory()));
}

#[test]
fn the_output_list_has_a_pair_for_each_component_and_relatch_is_sent_once() {
    let mut fixture = Fixture::new();
    let ends = ["0.0.0.0:0", "0.0.0.0:0", "10.0.0.2:5004", "198.19.0.2:6004"];
    let request = bound(gq([gate(2, Removed), open_voice()]), &ends);
    let mut latches = Vec::new();
    for latch in [Some(Latch::Latch), Some(Latch::Relatch), None] {
        fixture.ask(&Request { latch, ..request.clone() });
        let sent = fixture.respond(ResultCode::SUCCESS, |out| {
            output_list(out, &["198.18.0.1:20000", "198.19.0.1:30000"]);
            output_list(out, &["198.18.0.1:20001", "198.19.0.1:30001"]);
        });
        latches.push(values(&sent, "Latching-Indication").remove(1));
        let binding = fixture.answer().bindings.remove(0);
        assert_eq!(Some(binding.input), request.binding);
        assert_eq!(
            format!("{:?}", binding.output),
            "[0.0.0.0:0, 0.0.0.0:0, 198.18.0.1:20000, 198.19.0.1:30000]"
        );
    }
    assert_eq!(latches, ["LATCH (0)", "RELATCH (1)", "LATCH (0)"]);
}

#[test]
fn a_gateway_that_gives_no_binding_fails_the_request_and_loses_the_session() {
    let mut fixture = Fixture::new();
    fixture.ask(&bound(gq([open_voice()]), &["10.0.0.2:5004", "198.19.0.2:6004"]));
    fixture.agree();
    assert_eq!(fixture.answer().result_code(), ResultCode::BINDING_FAILURE);
    assert_eq!(fixture.agree().command(), command::ABORT_SESSION);
    assert!(fixture.is_quiet() && fixture.calls.count() == 0);
}

#[test]
fn a_gateways_refusal_becomes_a_result_of_gq_and_changes_nothing() {
    use ResultCode as R;
    let bigger = gq([voice(1, Disabled, 96_000, 7000)]);
    for (request, theirs, ours) in [
        (&bigger, R::INSUFFICIENT_RESOURCES, R::INSUFFICIENT_RESOURCES),
        (&bigger, R::BINDING_FAILURE, R::BINDING_FAILURE),
        (&bigger, R::PRIORITY_NOT_GRANTED, R::PRIORITY_NOT_GRANTED),
        (&bigger, R::FILTER_RESTRICTIONS, R::FILTER_RESTRICTIONS),
        (&bigger, R::INVALID_AVP_VALUE, R::INVALID_SERVICE_INFORMATION),
        (&bigger, R::TOO_BUSY, R::TOO_BUSY),
        (&bigger, R::REALM_NOT_SERVED, R::UNABLE_TO_DELIVER),
        (&bigger, R::UNABLE_TO_COMPLY, R::MODIFICATION_FAILURE),
        (&gq([gate(1, Enabled)]), R::UNABLE_TO_COMPLY, R::COMMIT_FAILURE),
        (&gq([]), R::UNABLE_TO_COMPLY, R::REFRESH_FAILURE),
    ] {
        let mut fixture = Fixture::calling(&gq([voice(1, Disabled, 64_000, 6004)]));
        fixture.ask(request);
        fixture.respond(theirs, |out| _ = out.text(avp::ERROR_MESSAGE, "why\n"));
        let answer = fixture.answer();
        assert_eq!(answer.result_code(), ours);
        assert!(answer.error_message.unwrap().ends_with(r": why\n"));
        fixture.ask(&gq([]));
        let kept = fixture.agree();
        assert_eq!(values(&kept, "Max-Requested-Bandwidth-UL")[0], "64000");
        assert_eq!(values(&kept, "Flow-Status")[0], "DISABLED (3)");
    }
}

#[test]
fn a_refused_first_request_leaves_no_session() {
    let mut fixture = Fixture::new();
    fixture.ask(&gq([open_voice()]));
    fixture.hang_up();
    fixture.respond(ResultCode::INSUFFICIENT_RESOURCES, |_| {});
    assert_eq!([fixture.answer().result, fixture.answer().result], [4041, 5002]);
    assert!(fixture.is_quiet() && fixture.calls.count() == 0);
}

#[test]
fn a_change_whose_answer_is_lost_is_undone() {
    let mut fixture = Fixture::calling(&gq([open_voice()]));
    fixture.ask(&gq([gate(1, Disabled), voice(2, Enabled, 1, 7000)]));
    fixture.time_out();
    assert_eq!(fixture.answer().result, 3002);
    fixture.time_out();
    assert!(fixture.is_quiet());
    fixture.pass(5);
    let repair = fixture.agree();
    let removed = repair.get(avp::CHARGING_RULE_REMOVE).unwrap().members();
    assert_eq!(removed.map(|name| name.text().unwrap()).collect::<Vec<_>>(), ["2.1", "2.2"]);
    assert_eq!(values(&repair, "Flow-Status"), ["ENABLED (2)"; 2]);
    fixture.pass(60);
    assert!(fixture.is_quiet());
}

#[test]
fn a_call_that_ends_while_its_gateway_is_away_is_closed_when_it_returns() {
    let mut fixture = Fixture::calling(&gq([open_voice()]));
    fixture.gateway(Event::PeerUp(peer("other")));
    fixture.gateway(Event::PeerDown { peer: peer(GATEWAY), reason: String::new() });
    fixture.hang_up();
    assert_eq!(fixture.answer().result_code(), ResultCode::LIMITED_SUCCESS);
    fixture.pass(600);
    assert!(fixture.is_quiet());
    fixture.gateway(Event::PeerUp(peer(GATEWAY)));
    assert_eq!(fixture.agree().command(), command::ABORT_SESSION);
    assert_eq!(fixture.calls.count(), 0);
}

#[test]
fn requests_of_one_session_go_to_the_gateway_one_at_a_time_up_to_a_limit() {
    let mut fixture = Fixture::new();
    (0..=MAX_WAITING + 1).for_each(|_| fixture.ask(&gq([open_voice()])));
    assert_eq!(fixture.answer().result_code(), ResultCode::TOO_BUSY);
    for _ in 0..=MAX_WAITING {
        assert_eq!(fixture.to_gateway.len(), 1);
        fixture.agree();
        assert!(fixture.answer().is_success());
    }
    assert!(fixture.is_quiet());
}

#[test]
fn the_session_table_has_a_limit() {
    let mut fixture = Fixture::new();
    (0..=MAX_SESSIONS).for_each(|number| fixture.send(aar(&format!("af;{number}"), &gq([]))));
    assert_eq!(
        fixture.answers.pop_back().unwrap().result(),
        Some(ResultCode::INSUFFICIENT_RESOURCES)
    );
    assert_eq!(fixture.calls.count(), MAX_SESSIONS);
}

#[test]
fn the_longest_route_picks_the_gateway_and_an_absent_one_is_3002() {
    let routes = ["198.18.0.0/16=a", "198.18.0.0/24=b", "10.0.0.0/8=away"];
    let mut fixture = Fixture::with(&routes, &["first", "a", "b"]);
    let from =
        |address: &str| Request { address: address.parse().ok(), ..gq_prime([open_voice()]) };
    for (address, gateway) in [("", "b"), ("198.18.9.9", "a"), ("192.0.2.1", "first")] {
        fixture.send(aar(&format!("af;{address}"), &from(address)));
        assert_eq!(values(&fixture.agree(), "Destination-Host"), [gateway]);
        assert!(fixture.answer().is_success());
    }
    fixture.ask(&from("10.0.0.1"));
    assert_eq!(fixture.answer().error_message.unwrap(), "the gateway away is not connected");
    let mut alone = Fixture::with(&[], &[]);
    alone.ask(&from(""));
    assert_eq!((alone.answer().result, alone.calls.count()), (3002, 0));
}

#[test]
fn the_restart_of_an_application_function_closes_its_gates() {
    let mut fixture = Fixture::calling(&gq([open_voice()]));
    fixture.application(Event::Restarted(origin("another")));
    assert!(fixture.is_quiet());
    fixture.application(Event::Restarted(origin("af")));
    assert_eq!(fixture.agree().command(), command::ABORT_SESSION);
    assert!(fixture.is_quiet() && fixture.calls.count() == 0);
}
