//! Peers that misbehave, die or restart, against the real agent.

use std::io::{Read, Write};

use rwgate_dataplane::layout::Verdict;
use rwgate_diameter::{Builder, Flags, Origin, application, avp, command};
use rwgate_lab::{
    Gateway, Ip, Mode,
    steps::{Ends, binding, bound, install, modify},
    until,
};
use rwgate_pdpe::{Client, Options, Policy};

use crate::raw_peer::RawPeer;

/// A PIR as other stacks send them: the Session-Id last, and names in other letter case.
fn pir(number: u32, filter: &str, extra: impl FnOnce(&mut Builder)) -> Vec<u8> {
    let mut pir = Builder::request(command::POLICY_INSTALL, application::RW);
    pir.header_mut().end_to_end = number;
    pir.u32(avp::AUTH_APPLICATION_ID, application::RW)
        .origin(&Origin::new("PD.lab.example", "Lab.Example").unwrap());
    pir.text(avp::DESTINATION_REALM, "LAB.EXAMPLE")
        .text(avp::DESTINATION_HOST, "PE.lab.example")
        .u32(avp::ORIGIN_STATE_ID, 0);
    pir.u32(avp::PI_REQUEST_TYPE, 1).u32(avp::PI_REQUEST_NUMBER, 0);
    pir.group(avp::CHARGING_RULE_INSTALL, |install| {
        install.group(avp::CHARGING_RULE_DEFINITION, |rule| {
            rule.text(avp::CHARGING_RULE_NAME, "r").text(avp::FLOW_DESCRIPTION, filter);
        });
    });
    pir.text(avp::SESSION_ID, &format!("raw;{number}"));
    extra(&mut pir);
    pir.finish().as_bytes().into()
}

#[test]
fn messages_split_merged_or_malformed_each_get_their_answer() {
    let gateway = Gateway::start(Mode::TC_KERNEL);
    let mut peer = RawPeer::connect(&gateway);
    let ends = Ends::new(&gateway, Ip::V4, 5000);
    assert_eq!(peer.greet("PD.Lab.Example"), 2001);
    let filter = "permit in 17 from any to any 6000";
    for octet in pir(1, filter, |_| {}) {
        peer.stream.write_all(&[octet]).unwrap();
    }
    assert_eq!(peer.result(), 2001);
    ends.up();
    peer.stream
        .write_all(&(2..102).flat_map(|number| pir(number, filter, |_| {})).collect::<Vec<_>>())
        .unwrap();
    assert!((2..102).all(|_| peer.result() == 2001));

    let raw = |avp: &[u8]| {
        let avp = avp.to_vec();
        move |pir: &mut Builder| _ = pir.encoded(&avp)
    };
    let nested = (0..40).fold(Vec::new(), |inner: Vec<u8>, _| {
        [
            &[0, 0, 1, 28, 0x40, 0][..],
            &u16::try_from(inner.len() + 8).unwrap().to_be_bytes(),
            &inner,
        ]
        .concat()
    });
    for (number, (avp, result)) in (200..).zip([
        // User-Name with the V bit, vendor 0 and dirty padding.
        (vec![0, 0, 0, 1, 0xc0, 0, 0, 13, 0, 0, 0, 0, b'a', 0xff, 0xff, 0xff], 2001),
        // Framed-IP-Address with its family in front.
        (vec![0, 0, 0, 8, 0x40, 0, 0, 14, 0, 1, 198, 18, 0, 2, 0, 0], 2001),
        (vec![0, 0x7f, 0, 0, 0x40, 0, 0, 8], 5001),
        (vec![0, 0, 0, 1, 0x40, 0, 0, 99], 5014),
        (vec![0, 0, 0, 1, 0x40, 0, 0, 9, 0xff, 0, 0, 0], 5004),
    ]) {
        assert_eq!(peer.ask(&pir(number, filter, raw(&avp))), result, "{avp:?}");
    }
    assert_ne!(peer.ask(&pir(300, filter, raw(&nested))), 2001);
    let mut huge = pir(301, filter, |_| {});
    huge.resize(2 << 20, 0);
    huge[1..4].copy_from_slice(&[0x20, 0, 0]);
    assert_eq!(peer.ask(&huge), 5015);
    assert_eq!(gateway.json("status")["sessions"]["open"], 103);
}

#[test]
fn strangers_are_refused_and_a_silent_connection_is_closed() {
    let peers = "peer = [{ host = 'pd.lab.example' }, { host = 'far.lab.example', allow = ['198.19.0.2'] }]";
    let gateway =
        Gateway::with(Mode::TC_KERNEL, &format!("[diameter]\nhandshake_timeout = '1s'\n{peers}"));
    for host in ["stranger.lab.example", "far.lab.example"] {
        let mut peer = RawPeer::connect(&gateway);
        assert_eq!(peer.greet(host), 3010, "{host}");
        assert!(peer.is_closed());
    }
    assert!(RawPeer::connect(&gateway).is_closed());
    until("all three are counted", || gateway.json("status")["refused_connections"] == 3);
}

#[test]
fn a_repeated_request_gets_its_first_answer_even_from_the_next_agent() {
    let mut gateway = Gateway::with(Mode::TC_KERNEL, rwgate_lab::NAPT);
    let ends = Ends::new(&gateway, Ip::V4, 5000);
    let mut request = gateway
        .server()
        .build(install("s", &binding(ends.near.address, ends.far.address)))
        .unwrap();
    request.header_mut().end_to_end = 77;
    request.header_mut().flags = Flags::REQUEST | Flags::PROXIABLE | Flags::RETRANSMITTED;
    let request = request.finish();
    let first = bound(&gateway.server().send_raw(request.clone()).unwrap());
    assert_eq!(bound(&gateway.server().send_raw(request.clone()).unwrap()), first);
    gateway.kill();
    gateway.launch();
    assert_eq!(bound(&gateway.server().send_raw(request).unwrap()), first);
    assert_eq!(gateway.json("status")["capacity"]["port_pairs"]["used"], 2);
}

#[test]
fn policy_stays_while_no_peer_is_up_and_a_restarted_peer_loses_what_it_does_not_claim() {
    let settings = "[diameter]\nlisten = []\nmax_reconnect = '100ms'\npeer = [{ host = 'pd.lab.example', connect = 'tcp://127.0.0.1:3869' }]\n[events]\nrestart_grace = '3s'";
    let gateway = Gateway::with(Mode::XDP_DIRECT, settings);
    let server = |origin_state_id| {
        let options = Options {
            origin_state_id,
            listen: Some("tcp://127.0.0.1:3869".parse().unwrap()),
            ..Options::default()
        };
        gateway.lab.gateway.run(|| Client::start(options, Policy::default())).unwrap()
    };
    let claimed = Ends::new(&gateway, Ip::V4, 5000);
    let forgotten = Ends::new(&gateway, Ip::V4, 5002);
    let first = server(1);
    for (name, ends) in [("claimed", &claimed), ("forgotten", &forgotten)] {
        assert!(first.send(install(name, &ends.filter())).unwrap().is_success());
    }
    first.crash();
    until("the loss is noticed", || {
        gateway.text("status").contains("no policy server is connected")
    });
    forgotten.up();
    let second = server(2);
    assert!(second.send(modify("claimed", "precedence = 1")).unwrap().is_success());
    let ccr = second.next_ccr().unwrap();
    assert_eq!((&*ccr.session_id, ccr.termination_cause), ("pd.lab.example;forgotten", Some(4)));
    gateway.drops(Verdict::Unmatched, &forgotten.near, forgotten.far.address);
    claimed.up();
}

#[test]
fn a_peer_that_stops_without_closing_is_given_up_by_the_watchdog() {
    let gateway = Gateway::with(Mode::TC_KERNEL, "[diameter]\nwatchdog = '300ms'");
    let mut peer = RawPeer::connect(&gateway);
    assert_eq!(peer.greet("pd.lab.example"), 2001);
    let mut watchdogs = Vec::new();
    peer.stream.read_to_end(&mut watchdogs).unwrap();
    assert_eq!(watchdogs[4..8], [0x80, 0, 1, 24], "a DWR came first");
    assert!(
        gateway.json("status")["peers"][0]["last_error"].as_str().unwrap().contains("watchdog")
    );
    gateway.push(install("s", rwgate_lab::steps::EVERYTHING));
}
