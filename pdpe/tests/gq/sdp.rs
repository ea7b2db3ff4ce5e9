//! From SDP to grants.

use rwgate_diameter::Origin;
use rwgate_pdpe::gq::{Call, Class, Request, UpDown};
use rwgate_pdpe::script::{Latch, Status};
use rwgate_pdpe::sdp::{Description, Exchange};

use crate::requests::{filters, grant};

const ACCESS: &str = "198.18.0.2";
const CORE: &str = "198.19.0.2";
const NEAR: &str = "m=audio 5004 RTP/AVP 8";
const FAR: &str = "m=audio 6004 RTP/AVP 8";

fn text(address: &str, rest: &str) -> String {
    let kind = if address.contains(':') { "IP6" } else { "IP4" };
    format!("v=0\no=- 1 1 IN IP4 192.0.2.1\ns=-\nc=IN {kind} {address}\nt=0 0\n{rest}\n")
}

pub(crate) fn body(address: &str, rest: &str) -> Description {
    text(address, rest).parse().unwrap()
}

pub(crate) fn plain<'a>(offer: &'a Description, answer: Option<&'a Description>) -> Exchange<'a> {
    Exchange { offer, answer, incoming: false, update: false, bind: false, latch: None }
}

/// By way of the wire.
pub(crate) fn derive(exchange: Exchange<'_>) -> Call {
    let origin = Origin::new("af", "lab").unwrap();
    let aar = exchange.request().unwrap().write("af;1", &origin, &origin.realm);
    aar.validate().unwrap();
    Call::default().apply(&Request::read(&aar).unwrap(), None).unwrap()
}

fn call(near: &str, far: &str) -> Call {
    derive(plain(&body(ACCESS, near), Some(&body(CORE, far))))
}

#[test]
fn each_direction_takes_its_destination_and_rate_from_the_end_that_receives() {
    let call = call("m=audio 5004 RTP/AVP 18\nb=AS:40", "m=audio 6004 RTP/AVP 18\nb=AS:80");
    assert_eq!(
        [filters(&call, 1, 1), filters(&call, 1, 2)].concat(),
        [
            "permit in 17 from 198.18.0.2 to 198.19.0.2 6004",
            "permit out 17 from 198.19.0.2 to 198.18.0.2 5004",
            "permit in 17 from 198.18.0.2 to 198.19.0.2 6005",
            "permit out 17 from 198.19.0.2 to 198.18.0.2 5005",
        ]
    );
    assert_eq!(grant(&call, 1, 1).rate, UpDown::new(80_000, 40_000));
    assert_eq!(grant(&call, 1, 2).rate, UpDown::new(4000, 2000));
    assert_eq!(grant(&call, 1, 1).class, Class::A);
}

#[test]
fn the_answer_sets_the_gate_unless_the_offer_is_inactive() {
    for (offered, answered, status, count) in [
        ("sendrecv", "sendrecv", Status::Enabled, 2),
        ("sendrecv", "recvonly", Status::Uplink, 1),
        ("recvonly", "sendonly", Status::Downlink, 1),
        ("sendonly", "inactive", Status::Disabled, 2),
        ("inactive", "sendrecv", Status::Disabled, 2),
    ] {
        // The offer says it for the whole session, and the answer for the stream.
        let call = call(&format!("a={offered}\n{NEAR}"), &format!("{FAR}\na={answered}"));
        assert_eq!((grant(&call, 1, 1).status, filters(&call, 1, 1).len()), (status, count));
        assert_eq!(filters(&call, 1, 2).len(), 2);
    }
}

#[test]
fn a_hold_keeps_both_filters_and_the_class() {
    let offer = body(ACCESS, &format!("{NEAR}\na=sendonly"));
    let answer = body(CORE, FAR);
    let call = derive(Exchange { update: true, ..plain(&offer, Some(&answer)) });
    let voice = grant(&call, 1, 1);
    assert_eq!((voice.status, voice.filters.len(), voice.class), (Status::Uplink, 2, Class::A));
}

#[test]
fn an_address_of_zeros_is_not_sent_to() {
    let call = derive(plain(&body("0.0.0.0", NEAR), Some(&body(CORE, FAR))));
    assert_eq!(grant(&call, 1, 1).status, Status::Uplink);
}

#[test]
fn an_offer_alone_reserves_with_wildcards() {
    let call = derive(plain(&body(ACCESS, NEAR), None));
    assert_eq!(grant(&call, 1, 1).status, Status::Disabled);
    assert_eq!(
        filters(&call, 1, 1),
        ["permit in 17 from 198.18.0.2 to any", "permit out 17 from any to 198.18.0.2 5004"]
    );
}

#[test]
fn a_rejected_stream_gets_no_rule_and_keeps_its_number() {
    let video = |port| format!("m=video {port} RTP/AVP 96");
    let call = call(&format!("{}\n{NEAR}", video(5006)), &format!("{}\n{FAR}", video(0)));
    assert_eq!(call.grants().keys().map(ToString::to_string).collect::<Vec<_>>(), ["2.1", "2.2"]);
}

#[test]
fn an_rtcp_attribute_moves_rtcp_and_a_connecting_tcp_end_has_no_port() {
    let call = call(
        &format!("{NEAR}\na=rtcp:7001 IN IP4 198.18.0.3\nm=message 9 TCP/MSRP *\na=setup:active"),
        &format!("{FAR}\nm=message 2855 TCP/MSRP *\na=setup:passive"),
    );
    assert_eq!(filters(&call, 1, 2)[1], "permit out 17 from 198.19.0.2 to 198.18.0.3 7001");
    assert_eq!(
        filters(&call, 2, 1),
        [
            "permit in 6 from 198.18.0.2 to 198.19.0.2 2855",
            "permit out 6 from 198.19.0.2 to 198.18.0.2"
        ]
    );
}

#[test]
fn an_ipv6_source_is_its_prefix_unless_it_is_to_be_latched() {
    let offer = body("2001:db8:a::2", NEAR);
    let answer = body("2001:db8:c::2", FAR);
    let exchange = plain(&offer, Some(&answer));
    assert!(filters(&derive(exchange), 1, 1)[0].contains("from 2001:db8:a::/64 to"));
    let latched = derive(Exchange { bind: true, latch: Some(Latch::Latch), ..exchange });
    assert!(filters(&latched, 1, 1)[0].contains("from 2001:db8:a::2 to"));
}

#[test]
fn a_reservation_group_becomes_a_flow_grouping() {
    let offer = body(ACCESS, &format!("a=group:SRF b\n{NEAR}\na=mid:a\n{FAR}\na=mid:b"));
    let groupings = plain(&offer, None).request().unwrap().groupings;
    assert_eq!(groupings.concat().iter().map(|it| it.component).collect::<Vec<_>>(), [2]);
    assert_eq!(derive(plain(&offer, None)).grants().len(), 4);
}

#[test]
fn multicast_goes_one_way_from_any_source_without_rtcp() {
    for (direction, filter, rate) in [
        ("recvonly", "permit out 17 from any to 232.1.1.1 4000", UpDown::new(0, 3_000_000)),
        ("sendonly", "permit in 17 from any to 232.1.1.1 4000", UpDown::new(3_000_000, 0)),
    ] {
        let both =
            body("232.1.1.1/64", &format!("m=video 4000 RTP/AVP 33\nb=AS:3000\na={direction}"));
        let call = derive(plain(&both, Some(&both)));
        assert_eq!((call.grants().len(), filters(&call, 1, 1)), (1, vec![filter]));
        assert_eq!((grant(&call, 1, 1).rate, grant(&call, 1, 1).class), (rate, Class::B));
    }
}

#[test]
fn a_multicast_list_gives_a_flow_for_each_channel_and_a_shorter_one_removes_the_rest() {
    let package = |value: &str| {
        let media = format!("m=video 4000 RTP/AVP 33\na=recvonly\na=bc_service_package:{value}");
        body("232.1.1.1", &media)
    };
    let two = package("gold [mult_list:232.1.1.1/[src_list:192.0.2.7],232.1.1.2]");
    let call = derive(plain(&two, Some(&two)));
    assert_eq!(filters(&call, 1, 1), ["permit out 17 from any to 232.1.1.1"]);
    assert_eq!(filters(&call, 1, 2), ["permit out 17 from 192.0.2.7 to 232.1.1.2"]);

    let one = package("gold [mult_list:232.1.1.1]");
    let shorter = Exchange { update: true, ..plain(&one, Some(&one)) }.request().unwrap();
    assert_eq!(call.apply(&shorter, None).unwrap().grants().len(), 1);
    let named = plain(&package("gold"), None).request().unwrap();
    assert_eq!(named.components[0].contexts, ["gold"]);
}

#[test]
fn malformed_sdp_is_an_error_that_names_the_cause() {
    for (sdp, cause) in [
        (String::new(), "No version line"),
        (
            format!("INVITE sip:bob\x1b[2J SIP/2.0\n{}", text(ACCESS, NEAR)),
            r"line 1: `INVITE sip:bob\u{1b}",
        ),
        (text(ACCESS, ""), "there is no m= line"),
        (text(ACCESS, "m=audio 70000 RTP/AVP 8"), "line 6 at Media port"),
        (text(ACCESS, "m=audio 5004/0 RTP/AVP 8"), "the number of ports"),
        (text(ACCESS, "m=audio 5004 AAL2/ITU 8"), "transport `AAL2/ITU`"),
        (text(ACCESS, &format!("{NEAR}\nB=AS:64")), "line 7: `B=AS:64`"),
        (text(ACCESS, &format!("{NEAR}\nb=AS:4294968")), "b=AS is over"),
        (text(ACCESS, &format!("{NEAR}\na=rtcp:x")), "a=rtcp has `x`"),
        (text(ACCESS, &format!("a=group:SRF x\n{NEAR}")), "names `x`"),
        (text("phone.example", NEAR), "names are not looked up"),
        (text("232.1.1.1/8/3", NEAR), "a range of addresses"),
        (text(ACCESS, NEAR).replace("c=IN IP4", "c=IN IP6"), "wrong address type"),
        (format!("v=0\n{NEAR}"), "m= line 1: there is no c= line"),
        (text(ACCESS, &"a=x\n".repeat(20_000)), "at most 64 KiB"),
    ] {
        let error = sdp.parse::<Description>().unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn an_answer_that_does_not_fit_its_offer_is_an_error_that_names_the_cause() {
    let two = format!("{FAR}\n{FAR}");
    for (address, media, cause) in [
        (CORE, two.as_str(), "the offer has 1 m= lines, and the answer has 2"),
        (CORE, "m=video 6004 RTP/AVP 96", "media type"),
        (CORE, "m=audio 6004 TCP/RTP/AVP 8", "transport"),
        (CORE, "m=audio 6004/2 RTP/AVP 8", "number of ports"),
        (CORE, "m=audio 65535 RTP/AVP 8", "past 65535"),
        ("232.1.1.1", FAR, "multicast"),
        ("2001:db8:c::2", FAR, "needs a binding"),
    ] {
        let error = plain(&body(ACCESS, NEAR), Some(&body(address, media))).request().unwrap_err();
        assert!(error.to_string().contains(cause), "{error}");
    }
}

#[test]
fn no_damage_to_one_character_of_a_body_panics() {
    let whole = text(ACCESS, "m=audio 65504/16 RTP/AVP 8\nb=AS:4294967\nb=RS:4294967295\na=rtcp:9");
    let mut accepted = 0;
    for (at, with) in
        (0..whole.len()).flat_map(|at| ["", "9", "/", ":", " ", "\n", "é"].map(|it| (at, it)))
    {
        let damaged = format!("{}{with}{}", &whole[..at], &whole[at + 1..]).parse();
        let request = damaged.and_then(|it| plain(&it, Some(&it)).request());
        accepted += usize::from(request.is_ok_and(|it| Call::default().apply(&it, None).is_ok()));
    }
    assert!(accepted > 100);
}
