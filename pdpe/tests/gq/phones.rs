//! SDP as phones write it.

use rwgate_pdpe::gq::{Call, UpDown, totals};
use rwgate_pdpe::script::{Latch, Status};
use rwgate_pdpe::sdp::{Description, Exchange};

use crate::requests::{filters, grant};
use crate::sdp::{body, call, derive, plain, text};

const ACCESS: &str = "198.18.0.2";
const CORE: &str = "198.19.0.2";

/// Each rule's name and downlink rate.
fn rates(call: &Call) -> Vec<String> {
    call.grants().iter().map(|(id, it)| format!("{id} {}", it.rate.downlink)).collect()
}

fn both(rest: &str) -> Call {
    call(rest, &rest.replace(" 500", " 600"))
}

#[test]
fn a_codec_with_a_fixed_rate_gets_what_it_needs_whatever_the_figure() {
    for (formats, lines, expected) in [
        ("8", "b=AS:64", 80_000),
        ("0", "b=TIAS:64000\nb=AS:64", 80_000),
        ("8", "b=AS:64\na=ptime:10", 96_000),
        ("8", "b=AS:64\na=ptime:40", 72_000),
        ("18 9 101", "b=AS:24", 80_000),
        ("18", "b=AS:8", 24_000),
        ("97", "b=AS:32\na=rtpmap:97 g726-32/8000", 48_000),
        ("8", "b=AS:80\na=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:a2V5", 86_400),
        ("96", "a=rtpmap:96 L16/48000/2", 1_552_000),
        ("8", "b=AS:0", 128_000),
        ("8", "b=AS: 99.5 kbps", 100_000),
        // These adapt, so the figure holds.
        ("96", "b=AS:41\na=rtpmap:96 AMR-WB/16000", 41_000),
        ("96", "b=TIAS:20000\na=maxprate:49.5\na=rtpmap:96 opus/48000/2", 36_000),
    ] {
        let call = both(&format!("m=audio 5004 RTP/AVP {formats}\n{lines}"));
        assert_eq!(grant(&call, 1, 1).rate, UpDown::new(expected, expected), "{formats} {lines}");
    }
    let narrowed = call("m=audio 5004 RTP/AVP 8 18\nb=AS:24", "m=audio 6004 RTP/AVP 18");
    assert_eq!(grant(&narrowed, 1, 1).rate.downlink, 24_000);

    let offer = body(ACCESS, "m=audio 5004 RTP/AVP 8");
    let request = plain(&offer, None).request().unwrap();
    let with_default =
        |rate| grant(&Call::default().apply(&request, Some(rate)).unwrap(), 1, 1).rate.uplink;
    assert_eq!([64_000, 200_000].map(with_default), [80_000, 200_000]);
}

#[test]
fn tias_gets_room_for_its_headers_and_so_does_ipv6_behind_a_binding() {
    let video = grant(&both("m=video 5004 RTP/AVP 96\nb=TIAS:4000000"), 1, 1).rate.downlink;
    // In packets of 1,200 octets.
    assert!((4_000_000 / 1200 * 1240..4_400_000).contains(&video), "{video}");
    for codec in ["8", "96"] {
        let offer = body("2001:db8:a::2", &format!("m=audio 5004 RTP/AVP {codec}"));
        let answer = body(CORE, &format!("m=audio 6004 RTP/AVP {codec}\nb=AS:80"));
        let call = derive(Exchange { bind: true, ..plain(&offer, Some(&answer)) });
        assert_eq!(grant(&call, 1, 1).rate, UpDown::new(88_000, 88_000));
    }
}

#[test]
fn a_sessions_figure_is_reserved_once_and_video_gets_what_the_others_leave() {
    let streams = "m=audio 5000 RTP/AVP 8\nm=video 5002 RTP/AVP 96\nm=video 5004 RTP/AVP 96";
    let call = both(&format!("b=AS:1024\n{streams}"));
    assert_eq!([1, 2, 3].map(|it| grant(&call, it, 1).rate.uplink), [128_000, 448_000, 448_000]);
    assert_eq!(totals(call.grants()).iter().map(|it| it.rate.uplink).sum::<u64>(), 1_075_200);
    let call = both(&format!("b=AS:1024\n{streams}\nb=AS:96"));
    assert_eq!([1, 2, 3].map(|it| grant(&call, it, 1).rate.uplink), [128_000, 800_000, 96_000]);
}

#[test]
fn bundled_streams_share_one_rule_with_the_sum_of_their_rates() {
    let bundle = |audio, video| {
        format!(
            "a=group:BUNDLE a v\nm=audio {audio} RTP/AVP 96\nb=AS:100\na=mid:a\na=rtcp-mux\n\
             m=video {video} RTP/AVP 97\nb=AS:1000\na=mid:v\na=rtcp-mux{}",
            if video == 0 { "\na=bundle-only" } else { "" }
        )
    };
    for (offered, answered) in [(5006, 6004), (5004, 6004), (0, 6004), (0, 0)] {
        let offer = body(ACCESS, &bundle(5004, offered));
        let answer = body(CORE, &bundle(6004, answered));
        for bind in [false, true] {
            let call = derive(Exchange { bind, ..plain(&offer, Some(&answer)) });
            assert_eq!(rates(&call), ["1.1 1155000"]);
            assert_eq!(filters(&call, 1, 1)[1], "permit out 17 from 198.19.0.2 to 198.18.0.2 5004");
        }
    }
    let refused = bundle(6004, 6006).replace("a=group:BUNDLE a v\n", "");
    assert_eq!(rates(&call(&bundle(5004, 5006), &refused)), ["1.1 105000", "2.1 1050000"]);
    assert_eq!(rates(&call(&bundle(5004, 0), &refused)), ["1.1 105000"]);
}

#[test]
fn new_sdp_replaces_the_old() {
    let first = both("m=audio 5004 RTP/AVP 96\nb=AS:41\nb=RS:0\nb=RR:0");
    for update in [false, true] {
        let again = |rest: &str| {
            let offer = body(ACCESS, rest);
            let answer = body(CORE, rest);
            let request = Exchange { update, ..plain(&offer, Some(&answer)) }.request().unwrap();
            rates(&first.apply(&request, None).unwrap())
        };
        assert_eq!(again("m=audio 5004 RTP/AVP 8"), ["1.1 128000", "1.2 6400"]);
        assert_eq!(again("m=image 5004 udptl t38"), ["1.1 128000"]);
    }
}

#[test]
fn a_trickle_offer_is_no_hold() {
    let offer = body("0.0.0.0", "m=audio 9 RTP/AVP 8\na=rtcp:9 IN IP4 0.0.0.0");
    let answer = body(CORE, "m=audio 6004 RTP/AVP 8");
    let exchange = plain(&offer, Some(&answer));
    assert_eq!(grant(&derive(exchange), 1, 1).status, Status::Enabled);
    assert_eq!(
        filters(&derive(exchange), 1, 1),
        ["permit in 17 from any to 198.19.0.2 6004", "permit out 17 from 198.19.0.2 6004 to any"]
    );
    assert_eq!(Exchange { bind: true, ..exchange }.request().unwrap().latch, Some(Latch::Latch));
    assert!(plain(&offer, Some(&offer)).request().is_err());
}

#[test]
fn a_hold_leaves_a_muxed_stream_open_at_the_rate_of_its_rtcp() {
    let stream = "m=audio 5004 RTP/AVP 8\nb=AS:80\na=rtcp-mux";
    let call = call(&format!("{stream}\na=sendonly"), &format!("{stream}\na=recvonly"));
    let voice = grant(&call, 1, 1);
    assert_eq!((call.grants().len(), voice.status), (1, Status::Enabled));
    assert_eq!(voice.rate, UpDown::new(84_000, 4000));
}

#[test]
fn an_answer_that_bends_the_rules_is_taken_where_its_meaning_is_plain() {
    let offer = "m=audio 5000 RTP/SAVP 8\nm=audio 5002 RTP/AVP 8\nm=video 5004 RTP/AVP 96";
    for (answer, expected) in [
        ("m=audio 6000 RTP/AVP 8", vec![2]),
        ("m=video 6000 RTP/AVP 96\nm=audio 6002 RTP/SAVP 8", vec![1, 3]),
        ("m=audio 6000 RTP/AVP 8\nm=audio 0 RTP/AVP\nm=image 0 udptl t38", vec![1]),
        (
            "m=audio 0 RTP/SAVP 8\nm=AUDIO  6002  rtp/avp 8\nm=video 0 RTP/AVP 96\nm=text 0 RTP/AVP 98",
            vec![2],
        ),
    ] {
        let call = call(offer, answer);
        let components: Vec<_> = totals(call.grants()).iter().map(|it| it.component).collect();
        assert_eq!(components, expected, "{answer}");
    }
}

#[test]
fn a_slip_in_a_line_that_bears_on_no_packet_refuses_nothing() {
    let sound = text(ACCESS, "m=audio 5004 RTP/AVP 8");
    let grants =
        |sdp: &str| derive(plain(&sdp.parse::<Description>().unwrap(), None)).grants().clone();
    for bent in [
        sound.replace("o=- 1 1", "o=Front Desk x9 99999999999999999999999"),
        sound.replace("s=-\n", "s=\ns=again\n"),
        sound.replace("t=0 0", "t=0\nr=x\nb=X-Rate:fast\na=\ny=0100000001"),
        sound.replace("IN IP4 198", "in  ip4 198"),
        sound.replace('\n', "\r"),
        format!("{sound}c=IN IP4 {ACCESS}\nc=IN IP4 {ACCESS}\n\n\0"),
        format!("{sound}b=AS:\nb=AS:2147483647\na=rtcp:\nm=message 5060 sip null"),
        format!("{sound}a=rtcp:5005 IN IP4 phone.local"),
    ] {
        assert_eq!(grants(&bent), grants(&sound), "{bent}");
    }
    let six = |address| grants(&text(address, "m=audio 5004 RTP/AVP 8"));
    assert_eq!(six("[2001:db8::2]"), six("2001:db8::2%eth0"));
}

#[test]
fn an_unknown_transport_is_an_error_only_if_the_body_has_no_other_stream() {
    let read = |streams| text(ACCESS, streams).parse::<Description>().map_err(|it| it.to_string());
    assert!(read("m=audio 0 RTP/AVP 8\nm=message 5060 sip null").is_ok());
    assert!(read("m=message 5060 sip null").unwrap_err().contains("`SIP` is not known"));
}
