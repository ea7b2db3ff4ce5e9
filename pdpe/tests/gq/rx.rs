//! Rx, with requests like those of Kamailio.

use rwgate_diameter::{Builder, Message, ResultCode, application, avp, command};

use crate::fixture::{Fixture, GATEWAY, charging_id, origin, values};

const RTP: [&str; 2] = [
    "permit out 17 from 198.19.0.2 6004 to 198.18.0.2 5004",
    "permit in 17 from 198.18.0.2 5004 to 198.19.0.2 6004",
];
const RTCP: [&str; 2] = [
    "permit in 17 from 198.18.0.2 5005 to 198.19.0.2 6005",
    "permit out 17 from 198.19.0.2 6005 to 198.18.0.2 5005",
];

fn request(code: u32) -> Builder {
    let mut out = Builder::request(code, application::RX);
    out.text(avp::SESSION_ID, "af;1").origin(&origin("af"));
    out
}

fn aar(fill: impl FnOnce(&mut Builder)) -> Message {
    let mut out = request(command::AA);
    fill(out.u32(avp::AUTHORIZATION_LIFETIME, 7200).u32(avp::RESERVATION_PRIORITY, 0));
    for action in [1, 2, 3, 4, 5, 6, 12] {
        out.u32(avp::SPECIFIC_ACTION, action);
    }
    out.ipv4(avp::FRAMED_IP_ADDRESS, [198, 18, 0, 2].into());
    out.finish()
}

/// `lines` follow the `m=` line of both ends.
fn audio(out: &mut Builder, number: u32, filters: &[&str], lines: &str) {
    out.group(avp::MEDIA_COMPONENT_DESCRIPTION, |out| {
        out.u32(avp::MEDIA_COMPONENT_NUMBER, number).group(avp::MEDIA_SUB_COMPONENT, |out| {
            out.u32(avp::FLOW_NUMBER, number).u32(avp::FLOW_USAGE, 0);
            for filter in filters {
                out.text(avp::FLOW_DESCRIPTION, filter);
            }
        });
        out.u32(avp::MEDIA_TYPE, 0).u32(avp::FLOW_STATUS, 2);
        out.u32(avp::MAX_REQUESTED_BANDWIDTH_UL, 64_000)
            .u32(avp::MAX_REQUESTED_BANDWIDTH_DL, 64_000);
        for (heading, port) in [("uplink\noffer", 5004), ("downlink\nanswer", 6004)] {
            out.text(avp::CODEC_DATA, &format!("{heading}\nm=audio {port} RTP/AVP 8\r\n{lines}\0"));
        }
    });
}

fn voice() -> Message {
    aar(|out| audio(out, 1, &RTP, ""))
}

fn installed(request: Message) -> (Fixture, Message) {
    let mut fixture = Fixture::new();
    fixture.send(request);
    let pir = fixture.respond(ResultCode::SUCCESS, |out| charging_id(out, "id"));
    assert!(fixture.answer().is_success());
    (fixture, pir)
}

#[test]
fn rtcp_gets_a_rule_of_its_own_whether_or_not_the_proxy_mentions_it() {
    for filters in [RTP.to_vec(), [RTP, RTCP].concat()] {
        let (fixture, pir) = installed(aar(|out| audio(out, 1, &filters, "")));
        assert_eq!(values(&pir, "Flow-Description"), [[RTP[1], RTP[0]], RTCP].concat());
        assert_eq!(values(&pir, "Max-Requested-Bandwidth-UL"), ["80000", "4000"]);
        assert!(fixture.is_quiet());
    }
    let described =
        |lines| values(&installed(aar(|out| audio(out, 1, &RTP, lines))).1, "Flow-Description");
    assert_eq!(
        described("a=rtcp:5333\r\n")[2],
        "permit in 17 from 198.18.0.2 5333 to 198.19.0.2 5333"
    );
    assert_eq!(described("a=rtcp-mux\r\n").len(), 2);
}

#[test]
fn codec_data_raises_a_rate_and_streams_on_one_port_share_theirs() {
    let rate = |request| values(&installed(request).1, "Max-Requested-Bandwidth-DL");
    assert_eq!(rate(aar(|out| audio(out, 1, &RTP, "a=ptime:10\r\n")))[0], "96000");
    let bundled = aar(|out| {
        audio(out, 1, &RTP, "a=rtcp-mux\r\n");
        audio(out, 2, &RTP, "a=rtcp-mux\r\nb=TIAS:1000000\r\n");
    });
    assert_eq!(rate(bundled), ["1096000"]);
}

#[test]
fn an_address_of_zeros_is_a_hold_or_with_port_9_the_subscribers_own() {
    let described = |end: &str| {
        let filters = RTP.map(|it| it.replace("198.18.0.2 5004", end));
        let request = aar(|out| audio(out, 1, &[&filters[0], &filters[1]], "a=rtcp-mux\r\n"));
        values(&installed(request).1, "Flow-Description")
    };
    assert_eq!(described("0.0.0.0 5004"), [RTP[1]]);
    assert_eq!(described("0.0.0.0 9"), [RTP[1].replace(" 5004", ""), RTP[0].replace(" 5004", "")]);
}

#[test]
fn a_lifetime_ends_a_call_only_once_it_is_silent_too() {
    let mut fixture = Fixture::new();
    fixture.send(voice());
    assert_eq!(values(&fixture.agree(), "Authorization-Lifetime"), [""; 0]);
    let aaa = fixture.answer().message;
    assert_eq!(aaa.get(avp::AUTHORIZATION_LIFETIME).unwrap().u32(), Ok(u32::MAX));
    assert_eq!(
        (values(&aaa, "Session-Timeout"), aaa.get(avp::AUTHORIZATION_TOKEN).is_none()),
        (vec!["0".into()], true)
    );
    fixture.pass(7199);
    assert!(fixture.is_quiet());

    let idle = |seconds| {
        move |out: &mut Builder| {
            out.group(avp::USED_SERVICE_UNIT, |out| {
                out.text(avp::CHARGING_RULE_NAME, "1.1").u32(avp::IDLE_TIMEOUT, seconds);
                (363..=366).for_each(|code| _ = out.u64(rwgate_diameter::AvpId::new(0, code), 1));
            });
        }
    };
    fixture.pass(1);
    fixture.respond(ResultCode::SUCCESS, idle(600));
    fixture.pass(2999);
    assert!(fixture.is_quiet());
    // A gateway that cannot count ends nothing.
    fixture.pass(1);
    fixture.agree();
    assert!(fixture.is_quiet());
    fixture.pass(3600);
    fixture.respond(ResultCode::SUCCESS, idle(3600));
    let asr = fixture.notice();
    assert_eq!((asr.command(), asr.application()), (command::ABORT_SESSION, application::RX));
    assert_eq!(fixture.agree().command(), command::ABORT_SESSION);
    fixture.send(request(command::SESSION_TERMINATION).finish());
    assert!(fixture.answer().is_success() && fixture.calls.count() == 0);
}

#[test]
fn notices_have_the_meanings_of_rx() {
    let (mut fixture, _) = installed(aar(|out| {
        audio(out, 1, &RTP, "");
        out.u32(avp::SPECIFIC_ACTION, 7).u32(avp::SPECIFIC_ACTION, 8);
    }));
    let action = |notice: &Message| notice.get(avp::SPECIFIC_ACTION).and_then(|it| it.u32().ok());
    assert_eq!(action(&fixture.notice()), Some(8));
    fixture.ccr(GATEWAY, 2, |out| {
        out.u32(avp::EVENT_TRIGGER, 5).group(avp::CHARGING_RULE_REPORT, |out| {
            out.text(avp::CHARGING_RULE_NAME, "1.1001").u32(avp::PCC_RULE_STATUS, 2);
        });
    });
    let loss = fixture.notice();
    assert_eq!((action(&loss), values(&loss, "Flow-Number")), (Some(2), vec!["1".into()]));
    // 6 and 7 are neither a detachment nor an expiration here.
    fixture.pass(6000);
    fixture.ccr(GATEWAY, 3, |out| _ = out.u32(avp::TERMINATION_CAUSE, 1));
    assert_eq!(fixture.notice().command(), command::ABORT_SESSION);
    assert!(fixture.is_quiet());
}

#[test]
fn a_signalling_flow_gets_class_3_and_a_mere_subscription_gets_no_rule() {
    let signalling = |number: u32, filters: &'static [&str]| {
        aar(|out| {
            out.group(avp::MEDIA_COMPONENT_DESCRIPTION, |out| {
                out.u32(avp::MEDIA_COMPONENT_NUMBER, 0).group(avp::MEDIA_SUB_COMPONENT, |out| {
                    out.u32(avp::FLOW_NUMBER, number).u32(avp::FLOW_USAGE, 2);
                    filters.iter().fold(out, |out, filter| out.text(avp::FLOW_DESCRIPTION, filter));
                });
            });
        })
    };
    let mut fixture = Fixture::new();
    fixture.send(signalling(0, &[]));
    assert!(fixture.answer().is_success() && fixture.is_quiet());
    fixture.send(signalling(1, &["permit in ip from 198.18.0.2 to 198.19.0.9"]));
    let pir = fixture.agree();
    assert_eq!(values(&pir, "Max-Requested-Bandwidth-UL"), ["1000000"]);
    assert!(values(&pir, "QoS-Class-Identifier")[0].contains("TRAFFIC_CLASS_C"));
    fixture.answer();
    fixture.pass(1_000_000);
    assert!(fixture.is_quiet());
}

#[test]
fn refusals_have_the_codes_of_rx_and_no_call_takes_anothers_session_id() {
    let typed =
        |kind, filters| aar(|out| audio(out.u32(avp::RX_REQUEST_TYPE, kind), 1, filters, ""));
    let mut fixture = Fixture::with(&[], &[]);
    for (request, expected) in [(voice(), 5065), (typed(1, &RTP), 5002), (typed(2, &RTP), 5063)] {
        fixture.send(request);
        assert_eq!(fixture.answer().result, expected);
    }
    let (mut fixture, _) = installed(typed(0, &RTP));
    let mut moved = request(command::AA);
    moved.ipv4(avp::FRAMED_IP_ADDRESS, [198, 18, 0, 3].into());
    for request in [typed(0, &RTCP), moved.finish()] {
        fixture.send(request);
        assert_eq!(fixture.answer().result_code(), ResultCode::DUPLICATED_AF_SESSION);
    }
    fixture.send(typed(1, &RTCP));
    fixture.respond(ResultCode::INSUFFICIENT_RESOURCES, |_| {});
    assert_eq!(fixture.answer().result_code(), ResultCode::REQUESTED_SERVICE_NOT_AUTHORIZED);
    // Gq has its own names.
    fixture.hang_up();
    assert_eq!(fixture.answer().result, 5002);
}
