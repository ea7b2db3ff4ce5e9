//! Where our requests go, and what happens when they get no good answer.

use std::time::Duration;

use rwgate_diameter::limits::{MAX_MESSAGE_SIZE, MAX_REQUESTS};
use rwgate_diameter::{
    AvpId, Builder, Failure, Flags, Message, PeerConfig, PeerState, ResultCode, application, avp,
    command,
};

use crate::liveness::reopen;
use crate::stage::{REALM, Stage, answer, called, origin, request};

fn ccr(host: &str, realm: &str) -> Message {
    request(command::CREDIT_CONTROL, "pe", |b| {
        b.text(avp::DESTINATION_REALM, realm).text(avp::DESTINATION_HOST, host)
    })
}

fn unaddressed() -> Message {
    request(command::CREDIT_CONTROL, "pe", |b| b)
}

fn send(stage: &mut Stage, token: u64, request: Message) -> Result<(), Failure> {
    stage.router.send_request(stage.now, token, request, None)
}

fn destination(request: &Message) -> &str {
    request.require(avp::DESTINATION_HOST).unwrap().text().unwrap()
}

fn has_t_flag(request: &Message) -> bool {
    request.header().flags.contains(Flags::RETRANSMITTED)
}

#[test]
fn requests_fail_over_in_order_with_the_t_flag_and_new_ones_fail_back() {
    let (mut stage, [first, second]) = Stage::open(["a", "b"]);
    for token in 0..3 {
        send(&mut stage, token, ccr("a", REALM)).unwrap();
    }
    let originals = stage.sent(first);
    stage.lose(first);
    let repeats = stage.sent(second);
    for (original, repeat) in originals.iter().zip(&repeats) {
        assert!(!has_t_flag(original) && has_t_flag(repeat));
        assert_eq!(original.header().end_to_end, repeat.header().end_to_end);
        assert_eq!(destination(repeat), "b");
        stage.receive(second, answer(repeat, "b", ResultCode::SUCCESS).finish());
    }
    assert_eq!(stage.events(), ["a down", "0: 2001 from b", "1: 2001 from b", "2: 2001 from b"]);

    let first = reopen(&mut stage, "a");
    send(&mut stage, 3, unaddressed()).unwrap();
    assert_eq!(destination(&stage.one_sent(first)), "a");
}

#[test]
fn a_suspect_peer_loses_its_requests_and_only_the_first_answer_counts() {
    let mut stage = Stage::new([called("a"), called("b")]);
    let first = stage.pick_up("a", application::RW);
    stage.wait(|stage| !stage.sent(first).is_empty());
    stage.now += Duration::from_secs(25);
    stage.router.handle_timeout(stage.now);
    let second = stage.call_from("192.0.2.9");
    stage.exchange(second, crate::stage::cer("b", application::RW, 0));
    send(&mut stage, 1, unaddressed()).unwrap();
    let original = stage.one_sent(first);

    assert!(stage.wait_for(0, PeerState::Suspect) < Duration::from_secs(10));
    let repeat = stage.one_sent(second);
    assert!(has_t_flag(&repeat));
    stage.receive(first, answer(&original, "a", ResultCode::SUCCESS).finish());
    stage.receive(second, answer(&repeat, "b", ResultCode::SUCCESS).finish());
    assert_eq!(stage.events(), ["a up", "b up", "a down", "a up", "1: 2001 from a"]);
    assert_eq!(stage.peer(1).counters.stray_answers, 1);
}

#[test]
fn a_request_waits_for_its_only_peer_to_come_back() {
    let (mut stage, [link]) = Stage::open(["pd"]);
    send(&mut stage, 1, unaddressed()).unwrap();
    stage.lose(link);
    assert_eq!(send(&mut stage, 2, unaddressed()), Err(Failure::NoRoute));
    let link = reopen(&mut stage, "pd");
    assert!(has_t_flag(&stage.one_sent(link)));
}

#[test]
fn an_unanswered_request_tries_each_peer_once_and_then_times_out() {
    let (mut stage, [first, second]) = Stage::open(["a", "b"]);
    send(&mut stage, 1, unaddressed()).unwrap();
    assert_eq!(stage.wait(|stage| stage.router.has_events()), Duration::from_secs(20));
    assert_eq!(stage.events(), ["1: Timeout"]);
    assert_eq!([first, second].map(|link| has_t_flag(&stage.one_sent(link))), [false, true]);
}

#[test]
fn a_busy_or_undeliverable_answer_moves_on_to_the_next_peer_until_none_is_left() {
    let (mut stage, [first, second]) = Stage::open(["a", "b"]);
    send(&mut stage, 1, unaddressed()).unwrap();
    for (link, result) in [(first, ResultCode::TOO_BUSY), (second, ResultCode::UNABLE_TO_DELIVER)] {
        let request = stage.one_sent(link);
        stage.receive(link, answer(&request, "x", result).finish());
    }
    assert_eq!(stage.events(), ["1: 3002 from b"]);
}

#[test]
fn a_redirect_is_followed_to_configured_peers_only_and_cannot_loop() {
    let (mut stage, [first, _, third]) = Stage::open(["a", "b", "c"]);
    send(&mut stage, 1, unaddressed()).unwrap();
    for (link, host, next) in [(first, "a", "aaa://C:3868;transport=tcp"), (third, "c", "aaa://a")]
    {
        let request = stage.one_sent(link);
        assert_eq!(destination(&request), host);
        let mut redirect = answer(&request, host, ResultCode::REDIRECT_INDICATION);
        redirect.text(avp::REDIRECT_HOST, "aaa://stranger").text(avp::REDIRECT_HOST, next);
        stage.receive(link, redirect.finish());
    }
    assert_eq!(stage.events(), ["1: 3006 from c"]);
}

#[test]
fn requests_are_routed_by_application_host_and_realm_and_through_a_relay() {
    let gx = PeerConfig { applications: vec![application::GX], ..called("pcrf") };
    let mut stage = Stage::new([gx, called("a"), called("relay"), called("b")]);
    let pcrf = stage.pick_up("pcrf", application::GX);
    let a = stage.pick_up("a", application::RW);
    let b = stage.pick_up("b", application::RW);
    assert_eq!(send(&mut stage, 0, ccr("far", "other.example")), Err(Failure::NoRoute));
    let relay = stage.pick_up("relay", application::RELAY);

    let mut gx_ccr = Builder::request(command::CREDIT_CONTROL, application::GX);
    gx_ccr.origin(&origin("pe"));
    for (request, link, host) in [
        (gx_ccr.finish(), pcrf, "pcrf"),
        (unaddressed(), a, "a"),
        (ccr("B", REALM), b, "B"),
        (ccr("far", "other.example"), relay, "far"),
        (ccr("far", REALM), relay, "far"),
    ] {
        send(&mut stage, 1, request).unwrap();
        assert_eq!(destination(&stage.one_sent(link)), host);
    }
}

#[test]
fn an_answer_from_a_peer_that_was_not_asked_is_ignored() {
    let (mut stage, [first, second]) = Stage::open(["a", "b"]);
    send(&mut stage, 1, unaddressed()).unwrap();
    let request = stage.one_sent(first);
    stage.receive(second, answer(&request, "a", ResultCode::SUCCESS).finish());
    assert!(stage.events().is_empty());
}

#[test]
fn a_malformed_answer_is_a_failure() {
    let (mut stage, [link]) = Stage::open(["pd"]);
    send(&mut stage, 1, unaddressed()).unwrap();
    let mut cca = answer(&stage.one_sent(link), "pd", ResultCode::SUCCESS);
    cca.flagged(AvpId::new(99, 1), true, "");
    stage.receive(link, cca.finish());
    assert!(stage.events()[0].starts_with("1: Malformed"));
}

#[test]
fn requests_past_a_limit_are_refused_until_the_application_takes_its_events() {
    let (mut stage, _) = Stage::open(["pd"]);
    let huge =
        request(command::CREDIT_CONTROL, "pe", |b| b.octets(avp::CLASS, vec![0; MAX_MESSAGE_SIZE]));
    assert_eq!(send(&mut stage, 0, huge), Err(Failure::TooLarge));
    for _ in 0..MAX_REQUESTS {
        send(&mut stage, 0, unaddressed()).unwrap();
    }
    stage.wait(|stage| stage.router.has_events());
    assert_eq!(send(&mut stage, 0, unaddressed()), Err(Failure::Busy));
    assert_eq!(stage.events().len(), MAX_REQUESTS);
    assert_eq!(send(&mut stage, 0, unaddressed()), Ok(()));
}
