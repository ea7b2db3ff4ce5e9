use std::time::Duration;

use rwgate_diameter::{AvpId, Builder, Fault, Flags, Message, ResultCode, avp};
use rwgate_pdpe::{Client, Command, Error, Options, Policy, RuleReport, Step};

use crate::gateway::{Gateway, succeed};

pub(crate) fn refuse(request: &Message, answer: &mut Builder) -> bool {
    let fault = Fault::new(ResultCode::FILTER_RESTRICTIONS, "no \u{1b}[2J\u{9b}deny");
    answer.fault(&fault.with_avp(&request.get(avp::ORIGIN_HOST).unwrap()));
    answer.group(avp::CHARGING_RULE_REPORT, |report| {
        report.text(avp::CHARGING_RULE_NAME, "voice").u32(avp::RULE_FAILURE_CODE, 5);
    });
    answer.group(avp::BINDING_INFORMATION, |binding| {
        binding.group(avp::BINDING_OUTPUT_LIST, |list| {
            list.group(avp::V4_TRANSPORT_ADDRESS, |end| {
                end.octets(avp::FRAMED_IP_ADDRESS, [198, 19, 0, 1]).u32(avp::PORT_NUMBER, 20000);
            });
        });
    });
    true
}

#[test]
fn an_answer_comes_typed_and_is_an_error_only_against_an_expectation() {
    let (_gateway, client) = Gateway::with_client(refuse);
    let answer = client.send("send = 'pir'\nexpect = '10415/5062'").unwrap();
    assert_eq!((answer.vendor, answer.result), (Some(10415), 5062));
    assert_eq!(answer.failed_avps, [avp::ORIGIN_HOST]);
    let report =
        RuleReport { names: vec!["voice".into()], bases: vec![], status: None, failure: Some(5) };
    assert_eq!(answer.reports, [report]);
    assert_eq!(answer.bindings[0].output, ["198.19.0.1:20000".parse().unwrap()]);
    assert!(!client.send("send = 'pir'").unwrap().is_success());
    assert!(matches!(client.send("send = 'pir'\nexpect = 2001"), Err(Error::Unexpected { .. })));
}

#[test]
fn pipelined_answers_come_in_the_order_of_their_steps() {
    let (_gateway, client) = Gateway::with_client(succeed);
    let steps = (0..3000).map(|n| Step::new(Command::Pir, n.to_string()));
    let sessions =
        client.pipeline(steps, 256).unwrap().into_iter().map(|it| it.session_id.unwrap());
    assert!(sessions.eq((0..3000).map(|n| format!("pd.lab.example;{n}"))));
}

#[test]
fn a_raw_message_goes_out_as_it_is() {
    let (_gateway, client) = Gateway::with_client(succeed);
    let mut rar = client.build("send = 'rar'").unwrap();
    rar.flagged(AvpId::new(99, 1), true, "x").header_mut().end_to_end = 77;
    let answer = client.send_raw(rar.finish()).unwrap();
    assert_eq!((answer.result, answer.message.header().end_to_end), (5001, 77));
}

#[test]
fn a_request_in_flight_is_sent_again_when_the_gateway_has_restarted() {
    let (mute, client) = Gateway::with_client(|_, _| false);
    let pending = client.submit(client.build("send = 'pir'").unwrap().finish()).unwrap();
    mute.next();
    let url = mute.url.clone();
    drop(mute);
    let gateway = Gateway::listen(&url, succeed);
    assert!(pending.wait().unwrap().is_success());
    assert!(gateway.next().header().flags.contains(Flags::RETRANSMITTED));
}

#[test]
fn a_listening_client_serves_a_gateway_that_comes_and_goes_and_frees_its_port() {
    let client = Client::listen("tcp://127.0.0.1:0").unwrap();
    let at = client.listening().unwrap().clone();
    for _ in 0..2 {
        let _gateway = Gateway::connect(&at);
        assert!(client.send("send = 'pir'").unwrap().is_success());
    }
    client.crash();
    assert_eq!(Client::listen(&at.to_string()).unwrap().listening(), Some(&at));
}

#[test]
fn giving_up_on_a_gateway_says_why() {
    let gateway = Gateway::listen("tcp://127.0.0.1:0", succeed);
    let options = Options {
        connect: gateway.url.parse().ok(),
        peers: vec!["other.lab.example".parse().unwrap()],
        timeout: Duration::from_secs(2),
        ..Options::default()
    };
    let error =
        Client::start(options, Policy::default()).unwrap().send("send = 'pir'").unwrap_err();
    assert!(error.to_string().contains("is pe.lab.example, not other.lab.example"), "{error}");
}
