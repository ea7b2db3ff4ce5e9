//! The watchdog, reconnection, disconnection and restarts.

use std::collections::HashSet;
use std::time::Duration;

use rwgate_diameter::router::LinkId;
use rwgate_diameter::{Failure, PeerState, ResultCode, application, avp, command};

use crate::stage::{Stage, answer, base_request, called, request};

fn answer_watchdog(stage: &mut Stage, link: LinkId, host: &str) {
    let dwr = stage.one_sent(link);
    assert_eq!(dwr.command(), command::DEVICE_WATCHDOG);
    stage.receive(link, answer(&dwr, host, ResultCode::SUCCESS).finish());
}

pub(crate) fn reopen(stage: &mut Stage, host: &str) -> LinkId {
    let link = stage.pick_up(host, application::RW);
    for _ in 0..3 {
        answer_watchdog(stage, link, host);
    }
    link
}

#[test]
fn a_quiet_connection_is_probed_every_thirty_seconds_with_jitter() {
    let (mut stage, [link]) = Stage::open(["pd"]);
    let mut waits = HashSet::new();
    for _ in 0..20 {
        let mut probes = Vec::new();
        waits.insert(stage.wait(|stage| {
            probes = stage.sent(link);
            !probes.is_empty()
        }));
        stage.receive(link, answer(&probes[0], "pd", ResultCode::SUCCESS).finish());
    }
    assert!(waits.len() > 10 && waits.iter().all(|wait| (28..32).contains(&wait.as_secs())));
    assert!(stage.events().is_empty());
}

#[test]
fn a_peer_that_stops_without_closing_is_suspected_dropped_and_called_again() {
    let (mut stage, [link]) = Stage::open(["pd"]);
    assert!((56..64).contains(&stage.wait_for(0, PeerState::Suspect).as_secs()));
    assert_eq!(stage.events(), ["pd down"]);
    assert!((28..32).contains(&stage.wait_for(0, PeerState::Down).as_secs()));
    assert_eq!(stage.aborted, [link]);

    let link = stage.pick_up("pd", application::RW);
    for _ in 0..3 {
        assert_eq!(stage.peer(0).state, PeerState::Reopen);
        answer_watchdog(&mut stage, link, "pd");
    }
    assert_eq!(stage.events(), ["pd up"]);
}

#[test]
fn any_message_clears_a_suspicion() {
    let (mut stage, [link]) = Stage::open(["pd"]);
    stage.wait_for(0, PeerState::Suspect);
    stage.receive(link, request(command::RE_AUTH, "pd", |b| b));
    assert_eq!(stage.events(), ["pd down", "pd up", "request from pd"]);
}

#[test]
fn a_reopened_connection_is_served_but_is_closed_if_it_answers_no_watchdog() {
    let (mut stage, [link]) = Stage::open(["pd"]);
    stage.lose(link);
    let link = stage.pick_up("pd", application::RW);
    stage.receive(link, request(command::RE_AUTH, "pd", |b| b));
    assert!((56..64).contains(&stage.wait_for(0, PeerState::Down).as_secs()));
    assert_eq!(stage.events(), ["pd down", "request from pd"]);
}

#[test]
fn reconnection_backs_off_and_never_ends() {
    let mut stage = Stage::new([called("pd")]);
    let mut ceiling = Duration::from_millis(250);
    let mut link = stage.attempt("pd");
    for _ in 0..1000 {
        let failed_at = stage.now;
        stage.lose(link);
        link = stage.attempt("pd");
        assert!((ceiling * 3 / 4..=ceiling).contains(&(stage.now - failed_at)));
        ceiling = (ceiling * 2).min(Duration::from_secs(30));
    }
}

#[test]
fn a_dpr_is_answered_and_its_cause_sets_the_wait_before_reconnecting() {
    for (cause, wait) in [(0, 0..1), (1, 22..31), (2, 22..31)] {
        let (mut stage, [link]) = Stage::open(["pd"]);
        let mut dpr = base_request(command::DISCONNECT_PEER, "pd");
        dpr.u32(avp::DISCONNECT_CAUSE, cause);
        assert_eq!(stage.exchange(link, dpr.finish()).result(), Some(ResultCode::SUCCESS));
        assert!(wait.contains(&stage.wait_for(0, PeerState::Connecting).as_secs()));
        stage.pick_up("pd", application::RW);
        assert_eq!(stage.events(), ["pd down", "pd up"]);
    }
}

#[test]
fn shutdown_fails_requests_sends_dprs_and_ends_even_without_a_dpa() {
    let (mut stage, [polite, mute]) = Stage::open(["a", "b"]);
    let ccr = request(command::CREDIT_CONTROL, "pe", |b| b);
    stage.router.send_request(stage.now, 1, ccr.clone(), None).unwrap();
    stage.sent(polite);
    stage.router.shutdown(stage.now);
    assert_eq!(stage.events(), ["1: Shutdown", "a down", "b down"]);
    assert_eq!(stage.router.send_request(stage.now, 2, ccr, None), Err(Failure::Shutdown));

    assert_eq!(stage.one_sent(mute).command(), command::DISCONNECT_PEER);
    let late = stage.exchange(mute, request(command::RE_AUTH, "b", |b| b));
    assert_eq!(late.result(), Some(ResultCode::TOO_BUSY));
    let dpr = stage.one_sent(polite);
    stage.receive(polite, answer(&dpr, "a", ResultCode::SUCCESS).finish());
    assert!(stage.is_closed(polite));
    assert_eq!(stage.wait(|stage| stage.router.is_finished()), Duration::from_secs(2));
    assert_eq!(stage.router.poll_timeout(), None);
}

#[test]
fn only_a_higher_origin_state_id_is_a_restart_and_zero_or_first_sight_is_not() {
    let mut stage = Stage::new([called("relay")]);
    let link = stage.pick_up("relay", application::RELAY);
    stage.events();
    for host in ["relay", "behind"] {
        for (id, restarted) in [(5, false), (0, false), (5, false), (6, true), (5, false)] {
            stage.receive(
                link,
                request(command::RE_AUTH, host, |b| b.u32(avp::ORIGIN_STATE_ID, id)),
            );
            assert_eq!(stage.events()[0] == format!("{host} restarted"), restarted, "{host} {id}");
        }
    }
}
