//! What the node answers by itself, and how it holds a peer back.

use rwgate_diameter::limits::{MAX_EVENTS, MAX_MESSAGE_SIZE, MAX_REQUESTS};
use rwgate_diameter::router::{LinkId, Ticket};
use rwgate_diameter::{
    AvpId, Builder, Event, Flags, Header, Message, Origin, PeerConfig, ResultCode, application,
    avp, command,
};

use crate::fixture::{Fixture, REALM, answer, base_request, called, request};

fn rar(fill: impl FnOnce(&mut Builder) -> &mut Builder) -> Message {
    request(command::RE_AUTH, "pd", fill)
}

fn ticket(fixture: &mut Fixture, link: LinkId) -> Ticket {
    fixture.receive(link, rar(|b| b));
    let Some(Event::Request { reply, .. }) = fixture.router.poll_event() else { panic!() };
    reply
}

fn answer_of_size(size: usize) -> Message {
    let mut answer = answer(&rar(|b| b), "pe", ResultCode::SUCCESS);
    answer.octets(avp::CLASS, vec![0; size]);
    answer.finish()
}

#[test]
fn protocol_errors_are_answered_with_the_e_bit_and_never_reach_the_application() {
    let (mut fixture, [link]) = Fixture::open(["pd"]);
    let foreign = rar(|b| b.flagged(AvpId::new(99, 1), true, ""));
    let header = Header { application: application::GX, ..*foreign.header() };
    for (message, result) in [
        (request(command::AA, "pd", |b| b), 3001),
        (rar(|b| b.text(avp::DESTINATION_HOST, "other").text(avp::DESTINATION_REALM, REALM)), 3002),
        (rar(|b| b.text(avp::DESTINATION_REALM, "other.example")), 3003),
        (rar(|b| b.text(avp::ROUTE_RECORD, "PE")), 3005),
        (foreign.with_header(header), 3007),
    ] {
        let answer = fixture.exchange(link, message);
        assert_eq!(answer.result().unwrap().code, result);
        assert!(answer.header().flags.contains(Flags::ERROR));
        assert!(answer.get(avp::ERROR_MESSAGE).is_some());
    }
    assert!(fixture.events().is_empty());
    assert_eq!(fixture.peer(0).counters.protocol_errors, 5);
}

#[test]
fn the_answer_to_a_malformed_pir_follows_the_pia_grammar_or_has_the_e_bit() {
    let (mut fixture, [link]) = Fixture::open(["pd"]);
    for (number, follows_grammar) in [(&[0, 0, 0, 7][..], true), (&[7], false)] {
        let pir = request(command::POLICY_INSTALL, "pd", |b| {
            b.octets(avp::PRECEDENCE, [1]).u32(avp::PI_REQUEST_TYPE, 1);
            b.octets(avp::PI_REQUEST_NUMBER, number)
        });
        let pia = fixture.exchange(link, pir);
        assert_eq!(pia.result(), Some(ResultCode::INVALID_AVP_LENGTH));
        assert_eq!(pia.get(avp::PI_REQUEST_NUMBER).is_some(), follows_grammar);
        assert_eq!(pia.header().flags.contains(Flags::ERROR), !follows_grammar);
    }
}

#[test]
fn a_request_needs_exactly_one_origin() {
    let (mut fixture, [link]) = Fixture::open(["pd"]);
    let anonymous = Builder::request(command::RE_AUTH, application::RW).finish();
    assert_eq!(fixture.exchange(link, anonymous).result(), Some(ResultCode::MISSING_AVP));
    let twice = rar(|b| b.text(avp::ORIGIN_REALM, "other.example"));
    assert_eq!(fixture.exchange(link, twice).result(), Some(ResultCode::AVP_OCCURS_TOO_MANY_TIMES));
}

#[test]
fn a_gx_server_may_write_its_own_realm_as_the_destination() {
    let pcrf = Origin::new("pcrf", "epc.example").unwrap();
    let realm = Some(pcrf.realm.clone());
    let applications = vec![application::GX];
    let mut fixture = Fixture::new([PeerConfig { realm, applications, ..called("pcrf") }]);
    let (link, cer) = fixture.ring("pcrf");
    let mut cea = Builder::answer(&cer, &pcrf);
    cea.result(ResultCode::SUCCESS).u32(avp::AUTH_APPLICATION_ID, application::GX);
    fixture.receive(link, cea.finish());
    let mut rar = Builder::request(command::RE_AUTH, application::GX);
    rar.origin(&pcrf).text(avp::DESTINATION_REALM, "epc.example");
    fixture.receive(link, rar.finish());
    assert_eq!(fixture.events(), ["pcrf up", "request from pcrf"]);
}

#[test]
fn a_slow_application_stops_the_reading() {
    let (mut fixture, [link]) = Fixture::open(["pd"]);
    for _ in 0..MAX_EVENTS {
        assert!(fixture.router.wants_input(link));
        fixture.receive(link, rar(|b| b));
    }
    assert!(!fixture.router.wants_input(link));
    fixture.router.poll_event();
    assert!(fixture.router.wants_input(link));
}

#[test]
fn past_the_limit_on_unanswered_requests_the_answer_is_too_busy_but_watchdogs_pass() {
    let (mut fixture, [link]) = Fixture::open(["pd"]);
    let mut tickets: Vec<_> = (0..MAX_REQUESTS).map(|_| ticket(&mut fixture, link)).collect();
    assert_eq!(fixture.exchange(link, rar(|b| b)).result(), Some(ResultCode::TOO_BUSY));
    let dwr = base_request(command::DEVICE_WATCHDOG, "pd").finish();
    assert_eq!(fixture.exchange(link, dwr).result(), Some(ResultCode::SUCCESS));
    fixture.router.send_answer(fixture.now, tickets.pop().unwrap(), None);
    fixture.receive(link, rar(|b| b));
    assert_eq!(fixture.events(), ["request from pd"]);
}

#[test]
fn a_peer_that_does_not_read_is_held_back_and_at_last_dropped() {
    let (mut fixture, [link]) = Fixture::open(["pd"]);
    let answer = answer_of_size(1_000_000);
    let tickets: Vec<_> = (0..70).map(|_| ticket(&mut fixture, link)).collect();
    for (written, ticket) in tickets.into_iter().enumerate() {
        assert_eq!(fixture.router.wants_input(link), !(17..68).contains(&written), "{written}");
        fixture.router.send_answer(fixture.now, ticket, Some(answer.clone()));
    }
    assert_eq!(fixture.events(), ["pd down"]);
}

#[test]
fn an_answer_over_the_size_limit_becomes_an_error() {
    let (mut fixture, [link]) = Fixture::open(["pd"]);
    let ticket = ticket(&mut fixture, link);
    fixture.router.send_answer(fixture.now, ticket, Some(answer_of_size(MAX_MESSAGE_SIZE)));
    assert_eq!(fixture.one_sent(link).result(), Some(ResultCode::UNABLE_TO_COMPLY));
}
