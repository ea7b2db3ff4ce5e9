//! SDP as phones write it, through `rwgate-pdpe call` and with packets.

use std::net::SocketAddr;

use rwgate_dataplane::layout::Verdict;
use rwgate_lab::Ip;
use serde_json::Value;

use crate::chain::Chain;
use crate::ng::{Phone, RTCP};

fn outputs(answer: &Value) -> [SocketAddr; 2] {
    [0, 1].map(|side| answer["bindings"][0]["output"][side].as_str().unwrap().parse().unwrap())
}

#[test]
fn calls_with_the_same_origin_line_are_started_changed_and_ended_each_by_itself() {
    let chain = Chain::start("");
    let gateway = &chain.gateway;
    let pair = |step: u16| {
        (Phone::subscriber("a", gateway, 2, 4000 + step), Phone::far("b", gateway, 2, 6000 + step))
    };
    let calls = [pair(0), pair(10)];
    for (near, far) in &calls {
        chain.call(&[&near.sdp()], &[]);
        chain.call(&[&near.sdp(), &far.sdp()], &[]);
    }
    assert_eq!(chain.sessions(), 2);
    let (moved, _) = pair(20);
    chain.call(&[&moved.sdp(), &calls[1].1.sdp()], &["--update"]);
    calls[1].1.media.reaches(moved.written, &moved.media);
    gateway.drops(Verdict::Unmatched, &calls[1].1.media, calls[1].0.written);
    chain.call(&[&calls[1].0.sdp()], &["--end"]);
    gateway.drops(Verdict::Unmatched, &calls[1].1.media, moved.written);
    calls[0].0.media.reaches(calls[0].1.written, &calls[0].1.media);
}

#[test]
fn a_trickle_offer_latches_and_rtcp_follows_its_attribute_through_a_binding() {
    let chain = Chain::start("");
    let gateway = &chain.gateway;
    let mut near = Phone::subscriber("a", gateway, 2, 4000);
    let mut far = Phone::far("b", gateway, 2, 6000);
    near.written = ([0, 0, 0, 0], 9).into();
    far.rest = "RTP/AVP 8\na=rtcp:5333".into();
    far.rtcp = gateway.lab.core.udp(Ip::V4.core(2, 5333));
    let ports = outputs(&chain.call(&[&near.sdp(), &far.sdp()], &["--bind", "fixed"]));
    near.talks_with(gateway, &far, ports);
}

#[test]
fn muxed_rtcp_passes_on_hold_and_fax_closes_the_rtcp_gate() {
    let chain = Chain::start("");
    let gateway = &chain.gateway;
    let mut near = Phone::subscriber("a", gateway, 2, 4000);
    let mut far = Phone::far("b", gateway, 2, 6000);
    chain.call(&[&near.sdp(), &far.sdp()], &[]);
    near.rtcp.reaches(far.rtcp.address, &far.rtcp);
    for (medium, rest) in [("image", "udptl t38"), ("audio", "RTP/AVP 8\na=rtcp-mux\na=inactive")] {
        for phone in [&mut near, &mut far] {
            phone.medium = medium;
            phone.rest = rest.into();
        }
        chain.call(&[&near.sdp(), &far.sdp()], &["--update"]);
        gateway.drops(Verdict::Unmatched, &near.rtcp, far.rtcp.address);
        for (from, to) in [(&near, &far), (&far, &near)] {
            from.media.send(to.written, &RTCP);
            assert_eq!(to.media.receive().payload, RTCP);
        }
    }
}
