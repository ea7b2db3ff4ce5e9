//! Answering CCRs.

use rwgate_diameter::{Builder, ResultCode, avp};
use rwgate_pdpe::RequestType;

use crate::gateway::{Gateway, body, succeed};

pub(crate) fn from_lab(ccr: &mut Builder) -> &mut Builder {
    ccr.octets(avp::FRAMED_IP_ADDRESS, [198, 18, 0, 2])
}

const EXAMPLE: &str = include_str!("../../examples/policy.toml");

#[test]
fn the_first_matching_entry_answers_and_no_match_is_a_refusal() {
    let (gateway, client) = Gateway::with_client(succeed);
    client.set_policy(EXAMPLE.parse().unwrap());
    let granted = body(&gateway.ask(1, from_lab));
    assert!(granted.contains("permit in ip from 198.18.0.2/32 to any"), "{granted}");
    assert!(granted.contains("CC-Request-Type: INITIAL_REQUEST"), "{granted}");

    let overdue = body(&gateway.ask(1, |ccr| from_lab(ccr).text(avp::USER_NAME, "overdue")));
    assert!(overdue.contains("5003") && overdue.contains("the account is closed"), "{overdue}");
    let elsewhere = gateway.ask(1, |ccr| ccr.octets(avp::FRAMED_IP_ADDRESS, [198, 18, 1, 2]));
    assert_eq!(elsewhere.result(), Some(ResultCode::AUTHORIZATION_REJECTED));
}

#[test]
fn imsi_apn_and_an_ipv6_prefix_must_all_match() {
    let (gateway, client) = Gateway::with_client(succeed);
    let policy = "[[subscriber]]\nimsi = '00101'\napn = 'ims'\nprefix = '2001:db8::/32'\n\
        bearer_control = 'both'\nrule = [{ name = 'r', filters = ['{address}'] }]";
    client.set_policy(policy.parse().unwrap());
    let ask = |imsi, apn| {
        body(&gateway.ask(1, |ccr| {
            ccr.group(avp::SUBSCRIPTION_ID, |id| {
                id.u32(avp::SUBSCRIPTION_ID_TYPE, 1).text(avp::SUBSCRIPTION_ID_DATA, imsi);
            });
            from_lab(ccr).text(avp::CALLED_STATION_ID, apn);
            ccr.ipv6_prefix(avp::FRAMED_IPV6_PREFIX, "2001:db8:1::".parse().unwrap(), 64)
        }))
    };
    let granted = ask("00101", "IMS");
    assert!(
        granted.contains("Description: 2001:db8:1::/64") && granted.contains("UE_NW"),
        "{granted}"
    );
    assert!(ask("00102", "ims").contains("5003") && ask("00101", "web").contains("5003"));
}

#[test]
fn a_refresh_gets_the_grant_again_but_a_report_or_termination_does_not() {
    let (gateway, client) = Gateway::with_client(succeed);
    client.set_policy(EXAMPLE.parse().unwrap());
    let ccas = [
        gateway.ask(1, from_lab),
        gateway.ask(2, |ccr| ccr),
        gateway.ask(2, |ccr| ccr.u32(avp::EVENT_TRIGGER, 5)),
        gateway.ask(3, |ccr| ccr.u32(avp::TERMINATION_CAUSE, 6)),
    ];
    assert!(ccas.iter().all(|cca| cca.result() == Some(ResultCode::SUCCESS)));
    assert_eq!(
        ccas.map(|cca| cca.get(avp::CHARGING_RULE_INSTALL).is_some()),
        [true, true, false, false]
    );
    let seen = [(); 4].map(|()| client.next_ccr().unwrap());
    assert_eq!((&seen[2].events[..], seen[3].termination_cause), (&[5][..], Some(6)));
}

#[test]
fn a_held_ccr_can_be_overtaken_by_a_rar_for_its_subscriber() {
    let (gateway, client) = Gateway::with_client(succeed);
    client.hold_ccrs();
    gateway.send_ccr(1, from_lab);
    let mut held = client.next_ccr().unwrap();
    assert_eq!((held.kind, &held.answer), (RequestType::Initial, &None));
    client.send("send = 'rar'\nsubscriber = '198.18.0.2'").unwrap();
    client.grant(&mut held, &"activate = ['basic']".parse().unwrap());

    let [first, second] = [gateway.next(), gateway.next()];
    assert!(first.is_request() && first.session_id() == Some("pe.lab.example;7"));
    assert!(body(&second).contains("Charging-Rule-Name: basic"));
}

#[test]
fn a_ccr_of_an_unknown_type_is_refused() {
    let (gateway, _client) = Gateway::with_client(succeed);
    assert_eq!(gateway.ask(9, from_lab).result(), Some(ResultCode::INVALID_AVP_VALUE));
}
