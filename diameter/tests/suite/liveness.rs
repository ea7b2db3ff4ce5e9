//! The watchdog, reconnection, disconnection and restarts.

use std::collections::HashSet;
use std::time::Duration;

use rwgate_diameter::router::LinkId;
use rwgate_diameter::{Failure, PeerState, ResultCode, application, avp, command};

use crate::fixture::{Fixture, answer, base_request, called, request};

fn answer_watchdog(fixture: &mut Fixture, link: LinkId, host: &str) {
    let dwr = fixture.one_sent(link);
    assert_eq!(dwr.command(), command::DEVICE_WATCHDOG);
    fixture.receive(link, answer(&dwr, host, ResultCode::SUCCESS).finish());
}

pub(crate) fn reopen(fixture: &mut Fixture, host: &str) -> LinkId {
    let link = fixture.pick_up(host, application::RW);
    for _ in 0..3 {
        answer_watchdog(fixture, link, host);
    }
    link
}

#[test]
fn a_quiet_connection_is_probed_every_thirty_seconds_with_jitter() {
    let (mut fixture, [link]) = Fixture::open(["pd"]);
    let mut waits = HashSet::new();
    for _ in 0..20 {
        let mut probes = Vec::new();
        waits.insert(fixture.wait(|fixture| {
            probes = fixture.sent(link);
            !probes.is_empty()
        }));
        fixture.receive(link, answer(&probes[0], "pd", ResultCode::SUCCESS).finish());
    }
    assert!(waits.len() > 10 && waits.iter().all(|wait| (28..32).contains(&wait.as_secs())));
    assert!(fixture.events().is_empty());
}

#[test]
fn a_peer_that_stops_without_closing_is_suspected_dropped_and_called_again() {
    let (mut fixture, [link]) = Fixture::open(["pd"]);
    assert!((56..64).contains(&fixture.wait_for(0, PeerState::Suspect).as_secs()));
    assert_eq!(fixture.events(), ["pd down"]);
    assert!((28..32).contains(&fixture.wait_for(0, PeerState::Down).as_secs()));
    assert_eq!(fixture.aborted, [link]);

    let link = fixture.pick_up("pd", application::RW);
    for _ in 0..3 {
        assert_eq!(fixture.peer(0).state, PeerState::Reopen);
        answer_watchdog(&mut fixture, link, "pd");
    }
    assert_eq!(fixture.events(), ["pd up"]);
}

#[test]
fn any_message_clears_a_suspicion() {
    let (mut fixture, [link]) = Fixture::open(["pd"]);
    fixture.wait_for(0, PeerState::Suspect);
    fixture.receive(link, request(command::RE_AUTH, "pd", |b| b));
    assert_eq!(fixture.events(), ["pd down", "pd up", "request from pd"]);
}

#[test]
fn a_reopened_connection_is_served_but_is_closed_if_it_answers_no_watchdog() {
    let (mut fixture, [link]) = Fixture::open(["pd"]);
    fixture.lose(link);
    let link = fixture.pick_up("pd", application::RW);
    fixture.receive(link, request(command::RE_AUTH, "pd", |b| b));
    assert!((56..64).contains(&fixture.wait_for(0, PeerState::Down).as_secs()));
    assert_eq!(fixture.events(), ["pd down", "request from pd"]);
}

#[test]
fn reconnection_backs_off_and_never_ends() {
    let mut fixture = Fixture::new([called("pd")]);
    let mut ceiling = Duration::from_millis(250);
    let mut link = fixture.attempt("pd");
    for _ in 0..1000 {
        let failed_at = fixture.now;
        fixture.lose(link);
        link = fixture.attempt("pd");
        assert!((ceiling * 3 / 4..=ceiling).contains(&(fixture.now - failed_at)));
        ceiling = (ceiling * 2).min(Duration::from_secs(30));
    }
}

#[test]
fn a_dpr_is_answered_and_its_cause_sets_the_wait_before_reconnecting() {
    for (cause, wait) in [(0, 0..1), (1, 22..31), (2, 22..31)] {
        let (mut fixture, [link]) = Fixture::open(["pd"]);
        let mut dpr = base_request(command::DISCONNECT_PEER, "pd");
        dpr.u32(avp::DISCONNECT_CAUSE, cause);
        assert_eq!(fixture.exchange(link, dpr.finish()).result(), Some(ResultCode::SUCCESS));
        assert!(wait.contains(&fixture.wait_for(0, PeerState::Connecting).as_secs()));
        fixture.pick_up("pd", application::RW);
        assert_eq!(fixture.events(), ["pd down", "pd up"]);
    }
}

#[test]
fn shutdown_fails_requests_sends_dprs_and_ends_even_without_a_dpa() {
    let (mut fixture, [polite, mute]) = Fixture::open(["a", "b"]);
    let ccr = request(command::CREDIT_CONTROL, "pe", |b| b);
    fixture.router.send_request(fixture.now, 1, ccr.clone(), None).unwrap();
    fixture.sent(polite);
    fixture.router.shutdown(fixture.now);
    assert_eq!(fixture.events(), ["1: Shutdown", "a down", "b down"]);
    assert_eq!(fixture.router.send_request(fixture.now, 2, ccr, None), Err(Failure::Shutdown));

    assert_eq!(fixture.one_sent(mute).command(), command::DISCONNECT_PEER);
    let late = fixture.exchange(mute, request(command::RE_AUTH, "b", |b| b));
    assert_eq!(late.result(), Some(ResultCode::TOO_BUSY));
    let dpr = fixture.one_sent(polite);
    fixture.receive(polite, answer(&dpr, "a", ResultCode::SUCCESS).finish());
    assert!(fixture.is_closed(polite));
    assert_eq!(fixture.wait(|fixture| fixture.router.is_finished()), Duration::from_secs(2));
    assert_eq!(fixture.router.poll_timeout(), None);
}

#[test]
fn only_a_higher_origin_state_id_is_a_restart_and_zero_or_first_sight_is_not() {
    let mut fixture = Fixture::new([called("relay")]);
    let link = fixture.pick_up("relay", application::RELAY);
    fixture.events();
    for host in ["relay", "behind"] {
        for (id, restarted) in [(5, false), (0, false), (5, false), (6, true), (5, false)] {
            fixture.receive(
                link,
                request(command::RE_AUTH, host, |b| b.u32(avp::ORIGIN_STATE_ID, id)),
            );
            assert_eq!(
                fixture.events()[0] == format!("{host} restarted"),
                restarted,
                "{host} {id}"
            );
        }
    }
}
