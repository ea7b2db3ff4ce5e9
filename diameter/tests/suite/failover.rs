//! Where our requests go, and what happens when they get no good answer.

use std::time::Duration;

use rwgate_diameter::limits::{MAX_MESSAGE_SIZE, MAX_REQUESTS};
use rwgate_diameter::{
    AvpId, Builder, Failure, Flags, Message, PeerConfig, PeerState, ResultCode, application, avp,
    command,
};

use crate::fixture::{Fixture, REALM, answer, called, origin, request};
use crate::liveness::reopen;

fn ccr(host: &str, realm: &str) -> Message {
    request(command::CREDIT_CONTROL, "pe", |b| {
        b.text(avp::DESTINATION_REALM, realm).text(avp::DESTINATION_HOST, host)
    })
}

fn unaddressed() -> Message {
    request(command::CREDIT_CONTROL, "pe", |b| b)
}

fn send(fixture: &mut Fixture, token: u64, request: Message) -> Result<(), Failure> {
    fixture.router.send_request(fixture.now, token, request, None)
}

fn destination(request: &Message) -> &str {
    request.require(avp::DESTINATION_HOST).unwrap().text().unwrap()
}

fn has_t_flag(request: &Message) -> bool {
    request.header().flags.contains(Flags::RETRANSMITTED)
}

#[test]
fn requests_fail_over_in_order_with_the_t_flag_and_new_ones_fail_back() {
    let (mut fixture, [first, second]) = Fixture::open(["a", "b"]);
    for token in 0..3 {
        send(&mut fixture, token, ccr("a", REALM)).unwrap();
    }
    let originals = fixture.sent(first);
    fixture.lose(first);
    let repeats = fixture.sent(second);
    for (original, repeat) in originals.iter().zip(&repeats) {
        assert!(!has_t_flag(original) && has_t_flag(repeat));
        assert_eq!(original.header().end_to_end, repeat.header().end_to_end);
        assert_eq!(destination(repeat), "b");
        fixture.receive(second, answer(repeat, "b", ResultCode::SUCCESS).finish());
    }
    assert_eq!(fixture.events(), ["a down", "0: 2001 from b", "1: 2001 from b", "2: 2001 from b"]);

    let first = reopen(&mut fixture, "a");
    send(&mut fixture, 3, unaddressed()).unwrap();
    assert_eq!(destination(&fixture.one_sent(first)), "a");
}

#[test]
fn a_suspect_peer_loses_its_requests_and_only_the_first_answer_counts() {
    let mut fixture = Fixture::new([called("a"), called("b")]);
    let first = fixture.pick_up("a", application::RW);
    fixture.wait(|fixture| !fixture.sent(first).is_empty());
    fixture.now += Duration::from_secs(25);
    fixture.router.handle_timeout(fixture.now);
    let second = fixture.call_from("192.0.2.9");
    fixture.exchange(second, crate::fixture::cer("b", application::RW, 0));
    send(&mut fixture, 1, unaddressed()).unwrap();
    let original = fixture.one_sent(first);

    assert!(fixture.wait_for(0, PeerState::Suspect) < Duration::from_secs(10));
    let repeat = fixture.one_sent(second);
    assert!(has_t_flag(&repeat));
    fixture.receive(first, answer(&original, "a", ResultCode::SUCCESS).finish());
    fixture.receive(second, answer(&repeat, "b", ResultCode::SUCCESS).finish());
    assert_eq!(fixture.events(), ["a up", "b up", "a down", "a up", "1: 2001 from a"]);
    assert_eq!(fixture.peer(1).counters.stray_answers, 1);
}

#[test]
fn a_request_waits_for_its_only_peer_to_come_back() {
    let (mut fixture, [link]) = Fixture::open(["pd"]);
    send(&mut fixture, 1, unaddressed()).unwrap();
    fixture.lose(link);
    assert_eq!(send(&mut fixture, 2, unaddressed()), Err(Failure::NoRoute));
    let link = reopen(&mut fixture, "pd");
    assert!(has_t_flag(&fixture.one_sent(link)));
}

#[test]
fn an_unanswered_request_tries_each_peer_once_and_then_times_out() {
    let (mut fixture, [first, second]) = Fixture::open(["a", "b"]);
    send(&mut fixture, 1, unaddressed()).unwrap();
    assert_eq!(fixture.wait(|fixture| fixture.router.has_events()), Duration::from_secs(20));
    assert_eq!(fixture.events(), ["1: Timeout"]);
    assert_eq!([first, second].map(|link| has_t_flag(&fixture.one_sent(link))), [false, true]);
}

#[test]
fn a_busy_or_undeliverable_answer_moves_on_to_the_next_peer_until_none_is_left() {
    let (mut fixture, [first, second]) = Fixture::open(["a", "b"]);
    send(&mut fixture, 1, unaddressed()).unwrap();
    for (link, result) in [(first, ResultCode::TOO_BUSY), (second, ResultCode::UNABLE_TO_DELIVER)] {
        let request = fixture.one_sent(link);
        fixture.receive(link, answer(&request, "x", result).finish());
    }
    assert_eq!(fixture.events(), ["1: 3002 from b"]);
}

#[test]
fn a_redirect_is_followed_to_configured_peers_only_and_cannot_loop() {
    let (mut fixture, [first, _, third]) = Fixture::open(["a", "b", "c"]);
    send(&mut fixture, 1, unaddressed()).unwrap();
    for (link, host, next) in [(first, "a", "aaa://C:3868;transport=tcp"), (third, "c", "aaa://a")]
    {
        let request = fixture.one_sent(link);
        assert_eq!(destination(&request), host);
        let mut redirect = answer(&request, host, ResultCode::REDIRECT_INDICATION);
        redirect.text(avp::REDIRECT_HOST, "aaa://stranger").text(avp::REDIRECT_HOST, next);
        fixture.receive(link, redirect.finish());
    }
    assert_eq!(fixture.events(), ["1: 3006 from c"]);
}

#[test]
fn requests_are_routed_by_application_host_and_realm_and_through_a_relay() {
    let gx = PeerConfig { applications: vec![application::GX], ..called("pcrf") };
    let mut fixture = Fixture::new([gx, called("a"), called("relay"), called("b")]);
    let pcrf = fixture.pick_up("pcrf", application::GX);
    let a = fixture.pick_up("a", application::RW);
    let b = fixture.pick_up("b", application::RW);
    assert_eq!(send(&mut fixture, 0, ccr("far", "other.example")), Err(Failure::NoRoute));
    let relay = fixture.pick_up("relay", application::RELAY);

    let mut gx_ccr = Builder::request(command::CREDIT_CONTROL, application::GX);
    gx_ccr.origin(&origin("pe"));
    for (request, link, host) in [
        (gx_ccr.finish(), pcrf, "pcrf"),
        (unaddressed(), a, "a"),
        (ccr("B", REALM), b, "B"),
        (ccr("far", "other.example"), relay, "far"),
        (ccr("far", REALM), relay, "far"),
    ] {
        send(&mut fixture, 1, request).unwrap();
        assert_eq!(destination(&fixture.one_sent(link)), host);
    }
}

#[test]
fn an_answer_from_a_peer_that_was_not_asked_is_ignored() {
    let (mut fixture, [first, second]) = Fixture::open(["a", "b"]);
    send(&mut fixture, 1, unaddressed()).unwrap();
    let request = fixture.one_sent(first);
    fixture.receive(second, answer(&request, "a", ResultCode::SUCCESS).finish());
    assert!(fixture.events().is_empty());
}

#[test]
fn a_malformed_answer_is_a_failure() {
    let (mut fixture, [link]) = Fixture::open(["pd"]);
    send(&mut fixture, 1, unaddressed()).unwrap();
    let mut cca = answer(&fixture.one_sent(link), "pd", ResultCode::SUCCESS);
    cca.flagged(AvpId::new(99, 1), true, "");
    fixture.receive(link, cca.finish());
    assert!(fixture.events()[0].starts_with("1: Malformed"));
}

#[test]
fn requests_past_a_limit_are_refused_until_the_application_takes_its_events() {
    let (mut fixture, _) = Fixture::open(["pd"]);
    let huge =
        request(command::CREDIT_CONTROL, "pe", |b| b.octets(avp::CLASS, vec![0; MAX_MESSAGE_SIZE]));
    assert_eq!(send(&mut fixture, 0, huge), Err(Failure::TooLarge));
    for _ in 0..MAX_REQUESTS {
        send(&mut fixture, 0, unaddressed()).unwrap();
    }
    fixture.wait(|fixture| fixture.router.has_events());
    assert_eq!(send(&mut fixture, 0, unaddressed()), Err(Failure::Busy));
    assert_eq!(fixture.events().len(), MAX_REQUESTS);
    assert_eq!(send(&mut fixture, 0, unaddressed()), Ok(()));
}
