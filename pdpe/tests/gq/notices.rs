//! RAR and ASR to the application function.

use rwgate_diameter::{Builder, Event, Message, ResultCode, avp, command};
use rwgate_pdpe::gq::{Action, Request};
use rwgate_pdpe::script::Status::Enabled;

use crate::requests::{gq, open_voice, voice};
use crate::stage::{GATEWAY, Stage, aar, charging_id, origin, peer, values};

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
    let mut stage = Stage::new();
    stage.ask(&asking(&[Action::Loss, Action::Recovery]));
    assert_eq!(
        values(&stage.agree(), "Event-Trigger"),
        ["LOSS_OF_BEARER (5)", "RECOVERY_OF_BEARER (6)"]
    );
    stage.answer();
    assert_eq!(stage.ccr(GATEWAY, UPDATE, |out| report(out, Some(5), 2, &["2.1", "9.9"])), 2001);
    let loss = stage.notice();
    assert_eq!((action(&loss), loss.session_id()), (Some(2), Some("af;1")));
    assert_eq!(
        [values(&loss, "Media-Component-Number"), values(&loss, "Flow-Number")],
        [["2"], ["1"]]
    );
    stage.ccr(GATEWAY, UPDATE, |out| report(out, Some(6), 0, &["1.1", "1.2", "2.1", "2.2"]));
    let recovery = stage.notice();
    assert_eq!((action(&recovery), recovery.get(avp::FLOWS)), (Some(3), None));
}

#[test]
fn what_was_not_asked_for_is_not_told() {
    let mut stage = Stage::calling(&asking(&[Action::Recovery]));
    stage.ccr(GATEWAY, UPDATE, |out| report(out, Some(5), 2, &["2.1"]));
    stage.ccr(GATEWAY, UPDATE, |out| charging_id(out, "new"));
    stage.ccr(GATEWAY, UPDATE, |out| report(out, None, 1, &["2.1"]));
    assert!(stage.notices.is_empty());
}

#[test]
fn the_release_of_some_flows_is_a_rar_and_that_of_the_last_an_asr() {
    let mut stage = Stage::calling(&asking(&[Action::Release]));
    stage.ask(&gq([]));
    stage.ccr(GATEWAY, UPDATE, |out| report(out, None, 1, &["2.1", "2.2"]));
    let release = stage.notice();
    assert_eq!(action(&release), Some(4));
    assert_eq!(values(&release, "Abort-Cause"), ["INSUFFICIENT_BEARER_RESOURCES (2)"]);
    // The refresh crossed the report, and so installed the released rules again.
    stage.agree();
    stage.answer();
    assert_eq!(stage.agree().get(avp::CHARGING_RULE_REMOVE).unwrap().members().count(), 2);

    stage.ccr(GATEWAY, UPDATE, |out| report(out, None, 1, &["1.1", "1.2"]));
    assert_eq!(action(&stage.notice()), None);
    assert_eq!(stage.agree().command(), command::ABORT_SESSION);
}

#[test]
fn a_session_that_the_gateway_ends_is_aborted_and_still_takes_its_str() {
    let mut stage = Stage::calling(&asking(&[Action::Detachment]));
    stage.ccr(GATEWAY, TERMINATION, |out| _ = out.u32(avp::TERMINATION_CAUSE, 1));
    assert_eq!([action(&stage.notice()), action(&stage.notice())], [Some(6), None]);
    stage.ask(&gq([]));
    stage.hang_up();
    assert_eq!([stage.answer().result, stage.answer().result], [5002, 2001]);
    assert!(stage.is_quiet() && stage.calls.count() == 0);
}

#[test]
fn a_gateway_that_has_lost_the_session_causes_an_asr() {
    let mut stage = Stage::calling(&asking(&[]));
    stage.ask(&gq([]));
    stage.respond(ResultCode::UNKNOWN_SESSION_ID, |_| {});
    assert_eq!(stage.answer().result_code(), ResultCode::REFRESH_FAILURE);
    assert_eq!(action(&stage.notice()), None);

    let mut stage = Stage::calling(&asking(&[]));
    stage.gateway(Event::Restarted(origin(GATEWAY)));
    assert_eq!(action(&stage.notice()), None);
}

#[test]
fn a_lifetime_is_granted_warned_of_refreshed_and_enforced() {
    let mut stage = Stage::new();
    stage.ask(&Request { lifetime: Some(100), ..asking(&[Action::Expiration]) });
    assert_eq!(values(&stage.agree(), "Authorization-Lifetime"), ["100"]);
    assert_eq!(values(&stage.answer().message, "Authorization-Lifetime"), ["100"]);
    stage.pass(74);
    assert!(stage.is_quiet());
    stage.pass(1);
    assert_eq!(action(&stage.notice()), Some(7));

    stage.ask(&gq([]));
    assert_eq!(values(&stage.agree(), "Authorization-Lifetime"), ["100"]);
    stage.answer();
    stage.pass(99);
    assert_eq!(action(&stage.notice()), Some(7));
    assert!(stage.is_quiet());
    stage.pass(1);
    assert_eq!(action(&stage.notice()), None);
    assert_eq!(stage.agree().command(), command::ABORT_SESSION);
    stage.pass(60);
    assert_eq!(stage.calls.count(), 0);
}

#[test]
fn a_session_without_a_lifetime_lasts() {
    let mut stage = Stage::calling(&asking(&[Action::Expiration]));
    stage.pass(1 << 30);
    assert!(stage.is_quiet() && stage.calls.count() == 1);
}

#[test]
fn a_new_charging_identifier_is_told_once_on_gq_and_never_on_gq_prime() {
    for (gq_prime, count) in [(false, 1), (true, 0)] {
        let mut stage =
            Stage::calling(&Request { gq_prime, ..asking(&[Action::ChargingCorrelation]) });
        stage.ccr(GATEWAY, UPDATE, |out| charging_id(out, "gcid"));
        stage.ccr(GATEWAY, UPDATE, |out| charging_id(out, "gcid"));
        assert_eq!(stage.notices.len(), count);
        for (_, notice) in &stage.notices {
            assert_eq!(action(notice), Some(1));
            assert_eq!(values(notice, "Access-Network-Charging-Identifier-Value"), ["gcid"]);
        }
    }
}

#[test]
fn a_bearer_change_asks_for_service_information_and_the_raa_is_applied() {
    let mut stage = Stage::calling(&asking(&[Action::ServiceInformation]));
    stage.ccr(GATEWAY, UPDATE, |out| _ = out.u32(avp::EVENT_TRIGGER, 1));
    let (token, rar) = stage.notices.pop_front().unwrap();
    assert_eq!(action(&rar), Some(0));
    let news = aar("af;1", &gq([voice(1, Enabled, 96_000, 6004)]));
    let mut raa = Builder::answer(&rar, &origin("af"));
    raa.result(ResultCode::SUCCESS).copy(&news.get(avp::MEDIA_COMPONENT_DESCRIPTION).unwrap());
    stage.application(Event::Answer { token, peer: peer("af"), answer: raa.finish() });
    assert_eq!(values(&stage.agree(), "Max-Requested-Bandwidth-UL")[0], "96000");
    assert!(stage.is_quiet());
}

#[test]
fn another_gateway_cannot_end_a_session_and_none_can_pull_one() {
    let mut stage = Stage::calling(&asking(&[]));
    assert_eq!(stage.ccr("other", UPDATE, |out| report(out, None, 1, &["1.1"])), 5002);
    stage.ccr("other", TERMINATION, |_| {});
    assert_eq!(stage.ccr(GATEWAY, 1, |_| {}), 5003);
    assert!(stage.is_quiet());
}
