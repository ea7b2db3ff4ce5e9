//! What becomes of an SDP body, and of the flags that come with it.

use rwgate_dataplane::layout::Verdict;
use rwgate_lab::{Ip, Mode, NAPT};
use serde_json::{Value, json};

use super::{ACCESS, Phone, Proxy, RTP, port_in};
use crate::chain::Chain;

const BROWSER: &str = "v=0
o=- 46117 2 IN IP4 127.0.0.1
s=-
t=0 0
a=group:BUNDLE 0 1
m=audio 9 UDP/TLS/RTP/SAVPF 111 8
c=IN IP4 0.0.0.0
a=rtcp:9 IN IP4 0.0.0.0
a=ice-ufrag:abcd
a=ice-pwd:0123456789012345678901
a=candidate:1 1 udp 2122260223 192.168.1.5 50000 typ host
a=fingerprint:sha-256 AB:CD
a=mid:0
a=rtcp-mux
a=rtpmap:111 opus/48000/2
m=video 0 UDP/TLS/RTP/SAVPF 96
c=IN IP4 0.0.0.0
b=AS:1000
a=bundle-only
a=mid:1
a=rtcp-mux
";

fn start() -> (Chain, Proxy, Phone, Phone) {
    let chain = Chain::with(Mode::TC_KERNEL, NAPT, ACCESS);
    let proxy = Proxy::new(&chain.gateway);
    let alice = Phone::subscriber("alice", &chain.gateway, 2, 4000);
    let bob = Phone::far("bob", &chain.gateway, 2, 6000);
    (chain, proxy, alice, bob)
}

#[test]
fn only_the_lines_that_name_an_address_or_a_port_change() {
    let (_chain, proxy, alice, _) = start();
    let body = |origin, address, audio: u16, video| {
        format!(
            "v=0\r\no=J\u{f6}rg X 1 1 IN IP4 {origin}\r\ns= \r\nc=IN IP4 {address}\r\nb=X-YZ:fast\r\nt=0\r\n\
             m=audio {audio} RTP/SAVP 8 101\r\na=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:a2V5|2^31 \r\n\
             a=rtcp:{}\r\na=rtpmap:101 telephone-event/8000\r\nm=video 0 RTP/AVP 31\r\n\
             m=video {video} RTP/AVP 96\r\nc=IN IP4 {address}\r\ny=0100\r\n\r\n",
            if audio == 4000 { 5333 } else { audio + 1 }
        )
    };
    let sdp = body("198.18.0.2", "198.18.0.2", 4000, 4002);
    for (replace, origin) in [(json!([]), "198.18.0.2"), (json!(["origin"]), "198.19.0.1")] {
        let written = proxy.offer("call", &alice, &json!({ "sdp": sdp, "replace": replace }));
        let [audio, video] = [0, 2].map(|place| port_in(&written, place).port());
        assert_eq!(written, body(origin, "198.19.0.1", audio, video));
    }

    let chat = format!("{}m=message 2855 TCP/MSRP *\r\n", alice.sdp());
    let reply = proxy.try_offer("chat", &alice, &json!({ "sdp": chat }));
    assert!(reply["warning"].as_str().unwrap().contains("not relayed"));
    assert_eq!(port_in(reply["sdp"].as_str().unwrap(), 1), Ip::V4.access(2, 2855));
}

#[test]
fn rtcp_goes_to_the_port_of_its_attribute_from_the_one_beside_the_media() {
    let (chain, proxy, mut alice, mut bob) = start();
    let lab = &chain.gateway.lab;
    for (phone, namespace) in [(&mut alice, &lab.subscriber), (&mut bob, &lab.core)] {
        phone.rest = "RTP/AVP 8\na=rtcp:5333".into();
        phone.rtcp = namespace.udp((phone.written.ip(), 5333).into());
    }
    alice.talks_with(&chain.gateway, &bob, proxy.connect("call", &alice, &bob, &Value::Null));
}

#[test]
fn a_trickling_browser_latches_and_its_bundle_has_one_port_and_the_sum_of_the_rates() {
    let (chain, proxy, alice, bob) = start();
    let offer = proxy.offer("call", &alice, &json!({ "sdp": BROWSER }));
    let for_bob = port_in(&offer, 0);
    let candidates: Vec<_> = offer.lines().filter(|it| it.starts_with("a=candidate")).collect();
    assert_eq!(
        candidates,
        [format!("a=candidate:1 1 UDP 2130706431 198.19.0.1 {} typ host", for_bob.port())]
    );
    assert!(
        offer.contains("a=ice-pwd:") && offer.contains("m=video 0 ") && !offer.contains("0.0.0.0")
    );

    let answer = BROWSER.replace("0.0.0.0", "198.19.0.2").replace("audio 9", "audio 6000");
    let answer = answer.replace("video 0", "video 6000").replace("a=bundle-only\n", "");
    let answer = proxy.answer("call", &alice, &bob, &json!({ "sdp": answer, "ICE": "remove" }));
    assert!(!answer.contains("a=ice") && !answer.contains("a=candidate"), "{answer}");
    let own = port_in(&answer, 0);
    assert_eq!(port_in(&answer, 1), own);
    alice.is_heard(&bob, [own, for_bob]);
    bob.is_heard(&alice, [for_bob, own]);
    // The audio's own burst is 3,000 octets.
    for _ in 0..10 {
        alice.media.send(own, &[0x80; 1200]);
    }
    assert!((0..10).all(|_| bob.media.receive().payload.len() == 1200));
    assert_eq!(chain.gateway.pinned.packets(Verdict::RuleRate), 0);
}

#[test]
fn an_answer_that_leaves_out_a_stream_closes_it_and_the_others_keep_their_ports() {
    let (chain, proxy, alice, bob) = start();
    let both = alice.sdp().replace("m=audio", "m=video 4002 RTP/AVP 96\r\nm=audio");
    let offer = proxy.offer("call", &alice, &json!({ "sdp": both }));
    let own = port_in(&proxy.answer("call", &alice, &bob, &Value::Null), 0);
    alice.talks_with(&chain.gateway, &bob, [own, port_in(&offer, 1)]);
    chain.gateway.drops(Verdict::NoBinding, &bob.media, port_in(&offer, 0));
}

#[test]
fn the_flags_that_need_no_change_to_a_packet_are_obeyed() {
    let (_chain, proxy, mut alice, bob) = start();
    alice.rest = "RTP/AVP 0 8 96\na=rtpmap:96 opus/48000/2\na=fmtp:96 stereo=1\na=rtcp-mux".into();
    let offer = |flags: Value| proxy.offer("call", &alice, &flags);
    assert!(
        offer(json!({ "flags": ["codec-strip-opus"] })).ends_with(" RTP/AVP 0 8\r\na=rtcp-mux\r\n")
    );
    let only =
        offer(json!({ "codec": { "strip": ["all"], "offer": ["pcma"] }, "rtcp-mux": ["demux"] }));
    assert!(only.ends_with(" RTP/AVP 8\r\n"), "{only}");
    assert_eq!(
        port_in(&offer(json!({ "media address": "192.0.2.7" })), 0).ip().to_string(),
        "192.0.2.7"
    );
    let met = json!({ "transport-protocol": "RTP/AVP", "DTLS": "off", "SDES": ["off"], "record-call": "no" });
    assert_eq!(offer(met), offer(json!({ "flags": ["trust address", "symmetric"], "label": "x" })));
    let marked = offer(json!({ "flags": ["loop-protect"] }));
    assert_eq!(
        proxy.offer("again", &alice, &json!({ "sdp": marked, "flags": ["loop-protect"] })),
        marked
    );

    for (tos, dscp) in [(104, 26), (-1, 26), (256, 46)] {
        let ports = proxy.connect("call", &alice, &bob, &json!({ "TOS": tos }));
        alice.media.send(ports[0], &RTP);
        assert_eq!(bob.media.receive().dscp(), dscp);
    }
}

#[test]
fn any_other_flag_is_an_error_that_names_it_and_no_delete_minds_it() {
    let (chain, proxy, mut alice, _) = start();
    alice.rest = "RTP/SAVP 8\na=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:a2V5".into();
    for (flags, named) in [
        (json!({ "ICE": "force" }), "`ICE=force`"),
        (json!({ "ICE": "force-relay" }), "`ICE=force-relay`"),
        (json!({ "codec": { "transcode": ["PCMU"] } }), "`codec-transcode=PCMU`"),
        (json!({ "flags": ["codec-mask-all"] }), "`codec-mask-all`"),
        (json!({ "flags": ["codec-strip-all"] }), "`codec-strip`"),
        (json!({ "ptime": 30 }), "`ptime=30`"),
        (json!({ "T.38": ["decode"] }), "`T.38=decode`"),
        (json!({ "transport protocol": "RTP/AVP" }), "`transport protocol=RTP/AVP`"),
        (json!({ "flags": ["SDES-off"] }), "`SDES-off`"),
        (json!({ "rtcp-mux": ["require"] }), "`rtcp-mux=require`"),
        (json!({ "record-call": "on" }), "`record-call=on`"),
        (json!({ "flags": ["record-call"] }), "`record-call`"),
        (json!({ "flags": ["media-handover"] }), "`media-handover`"),
        (json!({ "replace": ["username"] }), "`replace=username`"),
        (json!({ "address family": "IP5" }), "`address family=IP5`"),
        (json!({ "new\u{1b}[2J": "x" }), r"`new\u{1b}[2J=x`"),
    ] {
        let reply = proxy.try_offer("call", &alice, &flags);
        assert!(
            reply["error-reason"].as_str().is_some_and(|it| it.contains(named)),
            "{flags}: {reply}"
        );
        assert_eq!(proxy.list(), json!([]));
        proxy.offer("call", &alice, &Value::Null);
        assert_eq!(proxy.command("delete", "call", &flags)["result"], "ok");
    }
    assert_eq!(chain.sessions(), 0);
    let reply = proxy.command("start recording", "call", &Value::Null);
    assert_eq!(reply["error-reason"], "the command `start recording` is not supported");
}
