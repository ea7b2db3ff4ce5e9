//! RAR and ASR to the application function.

use rwgate_diameter::{Builder, Event, Message, ResultCode, avp, command};
use rwgate_pdpe::gq::{Action, Request};
use rwgate_pdpe::script::Status::Enabled;

use crate::fixture::{Fixture, GATEWAY, aar, charging_id, origin, peer, values};
use crate::requests::{gq, open_voice, voice};

const UPDATE: u32 = 2;
const TERMINATION: u32 = 3;

fn asking(actions: &[Action]) -> Request {
    let actions = actions.iter().copied().collect();
    Request { actions, ..gq([open_voice(), voice(2, Enabled, 1, 7000)]) }
}

fn report(out: &mut Builder, event: Option<u32>, status: u32, names: &[&str]) {
    if let Some(event) = event {
        out.u32(avp::EVENT_TRIGGER, event);
    }
    out.group(avp::CHARGING_RULE_REPORT, |out| {
        names
            .iter()
            .fold(out, |out, name| out.text(avp::CHARGING_RULE_NAME, name))
            .u32(avp::PCC_RULE_STATUS, status)
            .u32(avp::RULE_FAILURE_CODE, 5);
    });
}

fn action(notice: &Message) -> Option<u32> {
    assert_eq!(notice.command() == command::RE_AUTH, notice.get(avp::SPECIFIC_ACTION).is_some());
    notice.get(avp::SPECIFIC_ACTION).map(|action| action.u32().unwrap())
}

#[test]
fn loss_and_recovery_are_subscribed_to_and_name_their_flows_unless_all_are_meant() {
    let mut fixture = Fixture::new();
    fixture.ask(&asking(&[Action::Loss, Action::Recovery]));
    assert_eq!(
        values(&fixture.agree(), "Event-Trigger"),
        ["LOSS_OF_BEARER (5)", "RECOVERY_OF_BEARER (6)"]
    );
    fixture.answer();
    assert_eq!(fixture.ccr(GATEWAY, UPDATE, |out| report(out, Some(5), 2, &["2.1", "9.9"])), 2001);
    let loss = fixture.notice();
    assert_eq!((action(&loss), loss.session_id()), (Some(2), Some("af;1")));
    assert_eq!(
        [values(&loss, "Media-Component-Number"), values(&loss, "Flow-Number")],
        [["2"], ["1"]]
    );
    fixture.ccr(GATEWAY, UPDATE, |out| report(out, Some(6), 0, &["1.1", "1.2", "2.1", "2.2"]));
    let recovery = fixture.notice();
    assert_eq!((action(&recovery), recovery.get(avp::FLOWS)), (Some(3), None));
}

#[test]
fn what_was_not_asked_for_is_not_told() {
    let mut fixture = Fixture::calling(&asking(&[Action::Recovery]));
    fixture.ccr(GATEWAY, UPDATE, |out| report(out, Some(5), 2, &["2.1"]));
    fixture.ccr(GATEWAY, UPDATE, |out| charging_id(out, "new"));
    fixture.ccr(GATEWAY, UPDATE, |out| report(out, None, 1, &["2.1"]));
    assert!(fixture.notices.is_empty());
}

#[test]
fn the_release_of_some_flows_is_a_rar_and_that_of_the_last_an_asr() {
    let mut fixture = Fixture::calling(&asking(&[Action::Release]));
    fixture.ask(&gq([]));
    fixture.ccr(GATEWAY, UPDATE, |out| report(out, None, 1, &["2.1", "2.2"]));
    let release = fixture.notice();
    assert_eq!(action(&release), Some(4));
    assert_eq!(values(&release, "Abort-Cause"), ["INSUFFICIENT_BEARER_RESOURCES (2)"]);
    // The refresh crossed the report, and so installed the released rules again.
    fixture.agree();
    fixture.answer();
    assert_eq!(fixture.agree().get(avp::CHARGING_RULE_REMOVE).unwrap().members().count(), 2);

    fixture.ccr(GATEWAY, UPDATE, |out| report(out, None, 1, &["1.1", "1.2"]));
    assert_eq!(action(&fixture.notice()), None);
    assert_eq!(fixture.agree().command(), command::ABORT_SESSION);
}

#[test]
fn a_session_that_the_gateway_ends_is_aborted_and_still_takes_its_str() {
    let mut fixture = Fixture::calling(&asking(&[Action::Detachment]));
    fixture.ccr(GATEWAY, TERMINATION, |out| _ = out.u32(avp::TERMINATION_CAUSE, 1));
    assert_eq!([action(&fixture.notice()), action(&fixture.notice())], [Some(6), None]);
    fixture.ask(&gq([]));
    fixture.hang_up();
    assert_eq!([fixture.answer().result, fixture.answer().result], [5002, 2001]);
    assert!(fixture.is_quiet() && fixture.calls.count() == 0);
}

#[test]
fn a_gateway_that_has_lost_the_session_causes_an_asr() {
    let mut fixture = Fixture::calling(&asking(&[]));
    fixture.ask(&gq([]));
    fixture.respond(ResultCode::UNKNOWN_SESSION_ID, |_| {});
    assert_eq!(fixture.answer().result_code(), ResultCode::REFRESH_FAILURE);
    assert_eq!(action(&fixture.notice()), None);

    let mut fixture = Fixture::calling(&asking(&[]));
    fixture.gateway(Event::Restarted(origin(GATEWAY)));
    assert_eq!(action(&fixture.notice()), None);
}

#[test]
fn a_lifetime_is_granted_warned_of_refreshed_and_enforced() {
    let mut fixture = Fixture::new();
    fixture.ask(&Request { lifetime: Some(100), ..asking(&[Action::Expiration]) });
    assert_eq!(values(&fixture.agree(), "Authorization-Lifetime"), ["100"]);
    assert_eq!(values(&fixture.answer().message, "Authorization-Lifetime"), ["100"]);
    fixture.pass(74);
    assert!(fixture.is_quiet());
    fixture.pass(1);
    assert_eq!(action(&fixture.notice()), Some(7));

    fixture.ask(&gq([]));
    assert_eq!(values(&fixture.agree(), "Authorization-Lifetime"), ["100"]);
    fixture.answer();
    fixture.pass(99);
    assert_eq!(action(&fixture.notice()), Some(7));
    assert!(fixture.is_quiet());
    fixture.pass(1);
    assert_eq!(action(&fixture.notice()), None);
    assert_eq!(fixture.agree().command(), command::ABORT_SESSION);
    fixture.pass(60);
    assert_eq!(fixture.calls.count(), 0);
}

#[test]
fn a_session_without_a_lifetime_lasts() {
    let mut fixture = Fixture::calling(&asking(&[Action::Expiration]));
    fixture.pass(1 << 30);
    assert!(fixture.is_quiet() && fixture.calls.count() == 1);
}

#[test]
fn a_new_charging_identifier_is_told_once_on_gq_and_never_on_gq_prime() {
    for (gq_prime, count) in [(false, 1), (true, 0)] {
        let mut fixture =
            Fixture::calling(&Request { gq_prime, ..asking(&[Action::ChargingCorrelation]) });
        fixture.ccr(GATEWAY, UPDATE, |out| charging_id(out, "gcid"));
        fixture.ccr(GATEWAY, UPDATE, |out| charging_id(out, "gcid"));
        assert_eq!(fixture.notices.len(), count);
        for (_, notice) in &fixture.notices {
            assert_eq!(action(notice), Some(1));
            assert_eq!(values(notice, "Access-Network-Charging-Identifier-Value"), ["gcid"]);
        }
    }
}

#[test]
fn a_bearer_change_asks_for_service_information_and_the_raa_is_applied() {
    let mut fixture = Fixture::calling(&asking(&[Action::ServiceInformation]));
    fixture.ccr(GATEWAY, UPDATE, |out| _ = out.u32(avp::EVENT_TRIGGER, 1));
    let (token, rar) = fixture.notices.pop_front().unwrap();
    assert_eq!(action(&rar), Some(0));
    let news = aar("af;1", &gq([voice(1, Enabled, 96_000, 6004)]));
    let mut raa = Builder::answer(&rar, &origin("af"));
    raa.result(ResultCode::SUCCESS).copy(&news.get(avp::MEDIA_COMPONENT_DESCRIPTION).unwrap());
    fixture.application(Event::Answer { token, peer: peer("af"), answer: raa.finish() });
    assert_eq!(values(&fixture.agree(), "Max-Requested-Bandwidth-UL")[0], "96000");
    assert!(fixture.is_quiet());
}

#[test]
fn another_gateway_cannot_end_a_session_and_none_can_pull_one() {
    let mut fixture = Fixture::calling(&asking(&[]));
    assert_eq!(fixture.ccr("other", UPDATE, |out| report(out, None, 1, &["1.1"])), 5002);
    fixture.ccr("other", TERMINATION, |_| {});
    assert_eq!(fixture.ccr(GATEWAY, 1, |_| {}), 5003);
    assert!(fixture.is_quiet());
}
