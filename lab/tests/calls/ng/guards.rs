//! Repeats, strangers, and messages that cannot be read.

use rwgate_lab::{Ip, Mode, NAPT};
use serde_json::{Value, json};

use super::{ACCESS, Phone, Proxy, encode};
use crate::chain::Chain;

#[test]
fn what_cannot_be_read_gets_an_error_with_its_cause_and_changes_no_call() {
    let chain = Chain::with(Mode::TC_KERNEL, NAPT, ACCESS);
    let gateway = &chain.gateway;
    let proxy = Proxy::new(gateway);
    let alice = Phone::subscriber("alice", gateway, 2, 4000);
    let bob = Phone::far("bob", gateway, 2, 6000);
    let ports = proxy.connect("call", &alice, &bob, &Value::Null);
    let decisions = gateway.json("status")["decisions"].take();
    let refuses = |reply: Value, cause: &str| {
        assert!(
            reply["error-reason"].as_str().is_some_and(|it| it.contains(cause)),
            "{cause}: {reply}"
        );
    };

    let whole = encode(&alice.request("offer", "call", "alice"));
    for length in 0..whole.len() {
        refuses(proxy.raw(&whole.as_bytes()[..length]), "cut short");
    }
    refuses(proxy.raw(&[b'l'; 60_000]), "nested more than 8 deep");
    refuses(proxy.raw("d1:a".repeat(15_000).as_bytes()), "nested more than 8 deep");
    refuses(proxy.raw(b"d3:sdp99999999999999999999999:v=0e"), "a number cannot be read");
    refuses(proxy.raw(b"d3:sdp4000000000:v=0e"), "a string of 4000000000 octets");
    refuses(proxy.raw(b"d7:command4:pingee"), "more follows its end");
    refuses(proxy.raw(b"le"), "no dictionary");
    refuses(proxy.raw(br#"{"command":"ping"}"#), "send bencode");
    proxy.post(b"d7:command4:pinge");
    refuses(proxy.reply().1, "starts with a cookie");

    let sdp = alice.sdp();
    for (keys, cause) in [
        (json!({ "sdp": "hello" }), "line 1: `hello` is not SDP"),
        (json!({ "sdp": sdp.replace("4000", "70000") }), "Media port"),
        (
            json!({ "sdp": sdp.replace("c=IN IP4 198.18.0.2", "c=IN IP4 phone.example") }),
            "no IP address",
        ),
        (
            json!({ "sdp": sdp.clone() + &"m=audio 4002 RTP/AVP 8\r\n".repeat(16) }),
            "at most 16 m= lines",
        ),
        (json!({ "sdp": sdp.clone() + &"a=rtcp:1 1::\r\n".repeat(4000) }), "too large"),
        (json!({ "sdp": sdp.replace("4000", "4000/2") }), "several ports"),
        (json!({ "sdp": null }), "`sdp` is missing"),
        (json!({ "sdp": ["v=0"] }), "`sdp` must be a string"),
        (json!({ "from-tag": null }), "`from-tag` is missing"),
        (json!({ "call-id": "x".repeat(1025) }), "at most 1024 octets"),
        (json!({ "received-from": ["IP4", "phone"] }), "`received-from` must be"),
    ] {
        refuses(proxy.try_offer("call", &alice, &keys), cause);
        refuses(proxy.try_answer("call", &alice, &bob, &keys), "");
    }
    let video = json!({ "sdp": bob.sdp().replace("audio", "video") });
    refuses(proxy.try_answer("call", &alice, &bob, &video), "differ in media type");
    refuses(proxy.try_answer("call", &bob, &bob, &Value::Null), "no offer with this `from-tag`");
    refuses(proxy.try_answer("other", &alice, &bob, &Value::Null), "Unknown call-id");

    assert_eq!((proxy.list(), &gateway.json("status")["decisions"]), (json!(["call"]), &decisions));
    alice.talks_with(gateway, &bob, ports);
}

#[test]
fn a_repeated_cookie_gets_the_same_reply_and_changes_nothing() {
    let chain = Chain::with(Mode::TC_KERNEL, NAPT, ACCESS);
    let proxy = Proxy::new(&chain.gateway);
    let alice = Phone::subscriber("alice", &chain.gateway, 2, 4000);
    let offer = format!("c1 {}", encode(&alice.request("offer", "call", "alice")));
    let delete = format!("c2 {}", encode(&json!({ "command": "delete", "call-id": "call" })));
    let exchange = |datagram: &String| {
        proxy.post(datagram.as_bytes());
        proxy.reply()
    };
    let replies = [&offer, &delete].map(exchange);
    assert_eq!(exchange(&offer), replies[0]);
    assert_eq!(proxy.list(), json!([]));
    proxy.offer("call", &alice, &Value::Null);
    assert_eq!(exchange(&delete), replies[1]);
    assert_eq!((proxy.list(), chain.sessions()), (json!(["call"]), 1));
}

#[test]
fn only_loopback_and_the_named_sources_are_served() {
    let mut chain =
        Chain::with(Mode::TC_KERNEL, NAPT, "--ng udp://0.0.0.0:2223 --ng-allow 198.19.0.3");
    let [stranger, named] = [2, 3].map(|host| chain.gateway.lab.core.udp(Ip::V4.core(host, 5060)));
    for socket in [&stranger, &named] {
        socket.send(Ip::V4.core(1, 2223), b"1 d7:command4:pinge");
    }
    assert_eq!(named.receive().payload, b"1 d6:result4:ponge");
    chain.server.wait_for("--ng-allow 198.19.0.2 would serve it");
    assert_eq!(stranger.drain(), []);
}

#[test]
fn without_a_gateway_a_proxy_that_can_is_sent_to_its_next_relay() {
    let mut chain = Chain::with(Mode::TC_KERNEL, NAPT, ACCESS);
    let proxy = Proxy::new(&chain.gateway);
    let alice = Phone::subscriber("alice", &chain.gateway, 2, 4000);
    proxy.offer("old", &alice, &Value::Null);
    chain.gateway.stop();
    chain.server.wait_for("disconnected");
    assert_eq!(
        proxy.try_offer("new", &alice, &Value::Null)["error-reason"],
        "no gateway is connected"
    );
    assert_eq!(
        proxy.try_offer("new", &alice, &json!({ "supports": ["load limit"] }))["result"],
        "load limit"
    );
    assert!(proxy.delete("old", &alice)["warning"].as_str().unwrap().contains("asked again"));
    chain.gateway.launch();
    chain.wait_until_empty();
}
