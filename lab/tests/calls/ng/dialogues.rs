//! What SIP does to a call after its first offer.

use std::net::SocketAddr;

use rwgate_dataplane::layout::Verdict;
use rwgate_lab::{Mode, NAPT, until};
use serde_json::{Value, json};

use super::{ACCESS, Phone, Proxy, RTCP, RTP, port_in};
use crate::chain::Chain;

fn start(options: &str) -> (Chain, Proxy, Phone, Phone) {
    let chain = Chain::with(Mode::TC_KERNEL, NAPT, &format!("{ACCESS} {options}"));
    let proxy = Proxy::new(&chain.gateway);
    let alice = Phone::subscriber("alice", &chain.gateway, 2, 4000).behind_nat();
    let bob = Phone::far("bob", &chain.gateway, 2, 6000);
    (chain, proxy, alice, bob)
}

fn odd(port: SocketAddr) -> SocketAddr {
    SocketAddr::new(port.ip(), port.port() + 1)
}

#[test]
fn either_phone_can_move_hold_and_resume_and_the_gateways_ports_stay() {
    let (chain, proxy, alice, bob) = start("");
    let gateway = &chain.gateway;
    let for_bob = port_in(&proxy.offer("call", &alice, &Value::Null), 0);
    gateway.drops(Verdict::WrongSource, &bob.media, for_bob);
    let ports = [port_in(&proxy.answer("call", &alice, &bob, &Value::Null), 0), for_bob];
    alice.talks_with(gateway, &bob, ports);

    let mut ann = Phone::subscriber("alice", gateway, 2, 4100).behind_nat();
    assert_eq!(proxy.reinvite("call", &ann, &bob), ports);
    ann.talks_with(gateway, &bob, ports);
    gateway.drops(Verdict::WrongSource, &alice.media, ports[0]);
    let mut ben = Phone::far("bob", gateway, 3, 6100);
    assert_eq!(proxy.reinvite("call", &ben, &ann), [ports[1], ports[0]]);
    ann.talks_with(gateway, &ben, ports);
    gateway.drops(Verdict::WrongSource, &bob.media, ports[1]);

    ben.rest = "RTP/AVP 8\na=sendonly".into();
    ann.rest = "RTP/AVP 8\na=recvonly".into();
    proxy.reinvite("call", &ben, &ann);
    ben.is_heard(&ann, [ports[1], ports[0]]);
    gateway.drops(Verdict::GateClosed, &ann.media, ports[0]);
    ann.rtcp.reaches(odd(ports[0]), &ben.rtcp);

    // The old way to hold. Its music still comes from the address that it had.
    ben.rest = "RTP/AVP 8".into();
    ann.rest = "RTP/AVP 8".into();
    let real = std::mem::replace(&mut ben.written, ([0, 0, 0, 0], 6100).into());
    assert!(proxy.reinvite("call", &ben, &ann)[1].ip().is_unspecified());
    ben.is_heard(&ann, [ports[1], ports[0]]);
    gateway.drops(Verdict::GateClosed, &ann.media, ports[0]);
    ben.written = real;
    proxy.reinvite("call", &ben, &ann);
    ann.talks_with(gateway, &ben, ports);
}

#[test]
fn audio_becomes_fax_and_audio_again_and_a_refused_reinvite_leaves_the_call() {
    let (chain, proxy, mut alice, mut bob) = start("");
    let gateway = &chain.gateway;
    let ports = proxy.connect("call", &alice, &bob, &Value::Null);
    let become_ = |phone: &mut Phone, medium, rest: &str| {
        phone.medium = medium;
        phone.rest = rest.into();
    };
    become_(&mut bob, "image", "udptl t38");
    proxy.offer("call", &bob, &json!({ "to-tag": "alice" }));
    assert!(proxy.delete("call", &bob)["warning"].as_str().unwrap().contains("taken back"));
    alice.talks_with(gateway, &bob, ports);

    become_(&mut alice, "image", "udptl t38");
    assert_eq!(proxy.reinvite("call", &bob, &alice), [ports[1], ports[0]]);
    alice.media.drain();
    alice.media.reaches(ports[0], &bob.media);
    bob.media.reaches(ports[1], &alice.media);
    gateway.drops(Verdict::NoBinding, &alice.rtcp, odd(ports[0]));

    for phone in [&mut alice, &mut bob] {
        become_(phone, "audio", "RTP/AVP 8");
    }
    assert_eq!(proxy.reinvite("call", &alice, &bob), ports);
    alice.talks_with(gateway, &bob, ports);
    // A 200 that brings an offer is sent again, and that is no re-INVITE.
    proxy.offer("call", &alice, &json!({ "to-tag": "bob" }));
    proxy.delete("call", &alice);
    assert_eq!(proxy.list(), json!([]));
}

#[test]
fn the_latest_answer_of_a_fork_has_the_ports_and_a_via_branch_has_its_own() {
    let (chain, proxy, alice, bob) = start("");
    let gateway = &chain.gateway;
    let ann = Phone::subscriber("ann", gateway, 3, 4000);
    let ports = proxy.connect("in", &bob, &alice, &Value::Null);
    bob.talks_with(gateway, &alice, ports);
    assert_eq!(proxy.connect("in", &bob, &ann, &Value::Null), ports);
    // She is sent to before she has sent anything, though the other fork has latched.
    bob.is_heard(&ann, ports);
    gateway.drops(Verdict::WrongSource, &alice.media, ports[1]);
    proxy.command("delete", "in", &json!({ "from-tag": "bob", "to-tag": "ann" }));
    bob.talks_with(gateway, &alice, ports);
    proxy.delete("in", &bob);

    // One fork is on the core side, and the other turns out to be a subscriber.
    let ports = proxy.connect("out", &alice, &bob, &Value::Null);
    for callee in [&ann, &bob, &ann] {
        assert_eq!(port_in(&proxy.answer("out", &alice, callee, &Value::Null), 0), ports[0]);
        alice.talks_with(gateway, callee, ports);
    }
    proxy.delete("out", &ann);

    let via = |branch| json!({ "via-branch": branch, "from-tag": "alice" });
    let offered = ["1", "2", "3"].map(|it| port_in(&proxy.offer("via", &alice, &via(it)), 0));
    assert_ne!(offered[0], offered[1]);
    let own = port_in(&proxy.answer("via", &alice, &bob, &via("2")), 0);
    proxy.command("delete", "via", &via("1"));
    gateway.drops(Verdict::NoBinding, &bob.media, offered[0]);
    alice.talks_with(gateway, &bob, [own, offered[1]]);
    proxy.delete("via", &bob);
    assert_eq!((proxy.list(), chain.sessions()), (json!([]), 0));
}

#[test]
fn calls_with_the_same_identifiers_never_replace_each_other() {
    let (chain, proxy, alice, bob) = start("");
    let gateway = &chain.gateway;
    let first = proxy.connect("1", &alice, &bob, &Value::Null);
    for tag in ["other", "alice"] {
        let twin = Phone::subscriber(tag, gateway, 3, 4100);
        let callee = Phone::far("bob", gateway, 3, 6100);
        let second = proxy.connect("1", &twin, &callee, &Value::Null);
        assert_ne!(first, second);
        twin.talks_with(gateway, &callee, second);
        proxy.command(
            "delete",
            "1",
            &json!({ "from-tag": tag, "received-from": ["IP4", twin.signals_from] }),
        );
        gateway.drops(Verdict::NoBinding, &twin.media, second[0]);
        alice.talks_with(gateway, &bob, first);
    }
}

#[test]
fn query_and_delete_give_each_phones_packets_and_octets_from_the_gateway() {
    let (chain, proxy, alice, bob) = start("");
    let ports = proxy.connect("call", &alice, &bob, &Value::Null);
    for _ in 0..7 {
        alice.is_heard(&bob, ports);
    }
    for _ in 0..3 {
        bob.is_heard(&alice, [ports[1], ports[0]]);
    }
    alice.rtcp.send(odd(ports[0]), &RTCP);
    bob.rtcp.receive();
    let decisions = chain.gateway.json("status")["decisions"].take();
    let queried = proxy.command("query", "call", &Value::Null);
    assert_eq!(chain.gateway.json("status")["decisions"], decisions);
    for reply in [queried, proxy.delete("call", &alice)] {
        let stream = |tag: &str| &reply["tags"][tag]["medias"][0]["streams"][0];
        assert_eq!(stream("alice")["stats"], json!({ "packets": 7, "bytes": 7 * RTP.len() }));
        assert_eq!(stream("bob")["stats"], json!({ "packets": 3, "bytes": 3 * RTP.len() }));
        assert_eq!(stream("bob")["local port"], ports[1].port());
        assert_eq!(reply["totals"]["RTP"]["packets"], 10);
        assert_eq!(reply["totals"]["RTCP"], json!({ "packets": 1, "bytes": RTCP.len() }));
    }
    assert_eq!(proxy.command("query", "call", &Value::Null)["error-reason"], "Unknown call-id");
    assert!(proxy.delete("call", &alice)["warning"].is_string());
    assert_eq!(proxy.command("delete", "call", &json!({ "flags": ["fatal"] }))["result"], "error");
}

#[test]
fn a_silent_call_ends_while_one_that_talks_or_holds_stays_and_delete_delay_is_obeyed() {
    let (mut chain, proxy, mut alice, bob) = start("--silence 4s");
    let ports = proxy.connect("talks", &alice, &bob, &Value::Null);
    alice.is_heard(&bob, ports);
    alice.rest = "RTP/AVP 8\na=inactive".into();
    proxy.connect("holds", &alice, &bob, &Value::Null);
    proxy.offer("rings", &alice, &Value::Null);
    alice.rest = "RTP/AVP 8".into();
    let lost = proxy.connect("lost", &alice, &bob, &Value::Null);
    let delayed = proxy.connect("delayed", &alice, &bob, &Value::Null);
    proxy.command("delete", "delayed", &json!({ "from-tag": "alice", "delete-delay": 3 }));
    until("only the silent call and the deleted one have ended", || {
        alice.is_heard(&bob, ports);
        if proxy.list().as_array().unwrap().contains(&json!("delayed")) {
            alice.media.send(delayed[0], b"it talks until its end");
            bob.media.drain();
        }
        std::thread::sleep(std::time::Duration::from_millis(100));
        proxy.list() == json!(["talks", "holds", "rings"])
    });
    chain.server.wait_for("lost: no packet has passed for 4s");
    chain.server.wait_for("delayed: ended");
    until("the gateway has ended them", || chain.sessions() == 3);
    chain.gateway.drops(Verdict::NoBinding, &alice.media, lost[0]);

    chain.restart(&format!("{ACCESS} --silence 1s --hold-silence 2s"));
    proxy.offer("never answered", &alice, &Value::Null);
    until("it has ended", || proxy.list() == json!([]));
}
