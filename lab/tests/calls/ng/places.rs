//! Where the two phones can be.

use std::net::SocketAddr;

use rwgate_dataplane::layout::Verdict;
use rwgate_lab::{Ip, Mode, NAPT};
use serde_json::{Value, json};

use super::{ACCESS, Phone, Proxy, port_in};
use crate::chain::Chain;

fn addresses(ports: [SocketAddr; 2]) -> [String; 2] {
    ports.map(|port| port.ip().to_string())
}

#[test]
fn phones_on_either_side_of_either_family_hear_each_other_until_the_delete() {
    const NEAR: &str = "198.18.0.1";
    const FAR: &str = "198.19.0.1";
    for mode in Mode::each() {
        let chain = Chain::with(mode, NAPT, &format!("{ACCESS} --direction pub=access"));
        let gateway = &chain.gateway;
        let proxy = Proxy::new(gateway);
        let alice = Phone::subscriber("alice", gateway, 2, 4000).behind_nat();
        let ann = Phone::subscriber("ann", gateway, 2, 4100).behind_nat();
        let bob = Phone::far("bob", gateway, 2, 6000);
        let ben = Phone::far("ben", gateway, 3, 6000);
        let six = Phone::new("six", &gateway.lab.subscriber, Ip::V6.access(2, 4000));
        let far_six = Phone::new("far", &gateway.lab.core, Ip::V6.core(2, 6000));
        let direction = |from, to| json!({ "direction": [from, to] });
        let family = |name| json!({ "address-family": name });
        for (index, (caller, callee, flags, expected)) in [
            (&alice, &bob, Value::Null, [NEAR, FAR]),
            (&bob, &alice, Value::Null, [FAR, NEAR]),
            // Only its answer shows that the callee is a subscriber too.
            (&alice, &ann, Value::Null, [NEAR, FAR]),
            (&alice, &ann, direction("access", "pub"), [NEAR, NEAR]),
            (&bob, &ben, direction("core", "core"), [FAR, FAR]),
            (&bob, &alice, direction("internal", "external"), [FAR, NEAR]),
            (&six, &far_six, Value::Null, ["2001:db8:a::1", "2001:db8:c::1"]),
            (&alice, &far_six, family("IP6"), [NEAR, "2001:db8:c::1"]),
            (&six, &bob, family("IP4"), ["2001:db8:a::1", FAR]),
            (&six, &ann, family("IP4"), ["2001:db8:a::1", FAR]),
            (
                &alice,
                &six,
                json!({ "address-family": "IP6", "direction": ["pub", "pub"] }),
                [NEAR, "2001:db8:a::1"],
            ),
        ]
        .into_iter()
        .enumerate()
        {
            eprintln!("{} calls {} with {flags}", caller.tag, callee.tag);
            let call = format!("call {index}");
            let ports = proxy.connect(&call, caller, callee, &flags);
            assert_eq!(addresses(ports), expected);
            caller.talks_with(gateway, callee, ports);

            let reply = proxy.delete(&call, callee);
            let totals = &reply["totals"]["RTP"];
            let packets = totals["packets"].as_u64().unwrap();
            assert!((2..=4).contains(&packets) && totals["bytes"] == packets * 172, "{reply}");
            gateway.drops(Verdict::NoBinding, &caller.media, ports[0]);
            gateway.drops(Verdict::NoBinding, &callee.media, ports[1]);
        }
        assert_eq!(chain.sessions(), 0);
    }
}

#[test]
fn a_host_with_one_nic_behind_one_to_one_nat_relays_between_two_phones_behind_nat() {
    let settings = "[dataplane]\ncore = []\n[napt]\naccess = ['198.18.0.1']\ncore = ['198.18.0.1']";
    for mode in Mode::each() {
        let options = "--ng udp://127.0.0.1:2223 --advertise 198.18.0.1=203.0.113.5";
        let chain = Chain::with(mode, settings, options);
        let gateway = &chain.gateway;
        gateway.lab.subscriber.nft(
            "table ip nat {
                chain out { type nat hook output priority -100; ip daddr 203.0.113.5 dnat to 198.18.0.1; }
             }",
        );
        let proxy = Proxy::new(gateway);
        let alice = Phone::subscriber("alice", gateway, 2, 4000).behind_nat();
        let ann = Phone::subscriber("ann", gateway, 3, 4000).behind_nat();
        let ports =
            proxy.connect("call", &alice, &ann, &json!({ "flags": ["SIP-source-address"] }));
        assert_eq!(addresses(ports), ["203.0.113.5"; 2]);
        alice.talks_with(gateway, &ann, ports);
        assert_eq!(gateway.json("status")["problems"], json!([]));
    }
}

#[test]
fn only_the_signalled_addresses_may_latch_unless_the_operator_lifts_that() {
    let mut chain = Chain::with(Mode::TC_KERNEL, NAPT, ACCESS);
    let proxy = Proxy::new(&chain.gateway);
    let gateway = &chain.gateway;
    let bob = Phone::far("bob", gateway, 2, 6000);
    let stranger = Phone::subscriber("stranger", gateway, 3, 4000);
    let outsider = Phone::far("outsider", gateway, 3, 6000);
    let mut alice = Phone::subscriber("alice", gateway, 2, 4000);
    // The SDP has her address with another port, and her SIP comes through an edge proxy.
    alice.written.set_port(9000);
    alice.signals_from = Ip::V4.access(9, 0).ip();
    for callee in [&bob, &Phone::subscriber("ann", gateway, 2, 4100)] {
        let ports = proxy.connect(callee.tag, &alice, callee, &Value::Null);
        gateway.drops(Verdict::WrongSource, &stranger.media, ports[0]);
        gateway.drops(Verdict::WrongSource, &outsider.media, ports[1]);
        gateway.drops(Verdict::NoBinding, &stranger.media, ports[1]);
        alice.talks_with(gateway, callee, ports);
    }
    let alice = alice.behind_nat();
    let ports = proxy.connect("hidden", &alice, &bob, &Value::Null);
    gateway.drops(Verdict::WrongSource, &alice.media, ports[0]);

    chain.restart(&format!("{ACCESS} --latch-from any"));
    let ports = proxy.connect("lifted", &alice, &bob, &Value::Null);
    alice.talks_with(&chain.gateway, &bob, ports);
    chain.gateway.drops(Verdict::WrongSource, &stranger.media, ports[0]);
}

#[test]
fn an_asymmetric_phone_is_sent_to_where_its_sdp_says() {
    let chain = Chain::with(Mode::TC_KERNEL, NAPT, ACCESS);
    let gateway = &chain.gateway;
    let proxy = Proxy::new(gateway);
    let ear = Phone::subscriber("alice", gateway, 2, 4000);
    let mouth = Phone::subscriber("alice", gateway, 2, 4100);
    let bob = Phone::far("bob", gateway, 2, 6000);
    let for_bob = port_in(&proxy.offer("call", &ear, &json!({ "flags": ["asymmetric"] })), 0);
    let own = port_in(&proxy.answer("call", &ear, &bob, &json!({ "flags": ["strict-source"] })), 0);
    mouth.is_heard(&bob, [own, for_bob]);
    bob.is_heard(&ear, [for_bob, own]);
    gateway.drops(Verdict::WrongSource, &bob.rtcp, for_bob);
}
