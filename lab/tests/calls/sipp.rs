//! A SIPp call with real RTP. The test is the SIP proxy: it gives each SDP to `rwgate-pdpe call`,
//! and writes the gateway's ports into it.

use std::{fs, net::SocketAddr};

use rwgate_dataplane::layout::Verdict;
use rwgate_lab::{Ip, Namespace, Process, Udp, until};
use serde_json::Value;

use crate::chain::Chain;

/// One second of media.
const PACKETS: u64 = 50;

fn sipp(chain: &Chain, namespace: &Namespace, name: &str, xml: &str, options: &str) -> Process {
    let path = |extension| chain.gateway.path(format!("{name}.{extension}"));
    fs::write(path("xml"), xml).unwrap();
    let mut command = namespace.command("sipp");
    command.current_dir(chain.gateway.path("")).arg("-sf").arg(path("xml"));
    command.args("-m 1 -p 5060 -nostdin -timeout 90 -timeout_error".split(' '));
    Process::spawn(command.args(options.split(' ')), &path("log"))
}

/// The next message that starts so. Others are retransmissions.
fn receive(side: &Udp, start: &str) -> String {
    let mut messages = (0..100).map(|_| String::from_utf8(side.receive().payload).unwrap());
    messages.find(|message| message.starts_with(start)).unwrap()
}

fn body(message: &str) -> &str {
    message.split_once("\r\n\r\n").unwrap().1
}

/// The message with its media sent to `end`.
fn rewritten(message: &str, end: SocketAddr) -> String {
    let lines = body(message).lines().map(|line| match line.get(..2) {
        Some("c=") => format!("c=IN IP4 {}\r\n", end.ip()),
        Some("m=") => format!("m=audio {} RTP/AVP 8\r\n", end.port()),
        _ => [line, "\r\n"].concat(),
    });
    let sdp: String = lines.collect();
    let head = message.split_once("Content-Length:").unwrap().0;
    format!("{head}Content-Length: {}\r\n\r\n{sdp}", sdp.len())
}

/// The gateway's access-side and core-side ends.
fn outputs(answer: &Value) -> [SocketAddr; 2] {
    [0, 1].map(|side| answer["bindings"][0]["output"][side].as_str().unwrap().parse().unwrap())
}

/// Counts the RTP that arrives from `source` marked EF: version 2, and payload type 8.
fn count_rtp(namespace: &Namespace, source: SocketAddr) -> impl Fn() -> u64 {
    namespace.nft(&format!(
        "add table ip media
         add chain ip media arrivals {{ type filter hook input priority 0; }}
         add rule ip media arrivals ip saddr {} udp sport {} ip dscp ef @th,64,2 2 @th,73,7 8 counter",
        source.ip(),
        source.port()
    ));
    || {
        let listed = namespace.exec("nft list table ip media");
        let mut words = listed.split_whitespace().skip_while(|&word| word != "packets");
        words.nth(1).unwrap().parse().unwrap()
    }
}

#[test]
fn rtp_from_a_sipp_phone_behind_a_nat_crosses_a_latched_binding_both_ways() {
    let chain = Chain::start("");
    let lab = &chain.gateway.lab;
    let near = lab.gateway.udp(Ip::V4.access(1, 5060));
    let far = lab.gateway.udp(Ip::V4.core(1, 5060));
    let alice = Ip::V4.access(2, 5060);
    let bob = Ip::V4.core(2, 5060);
    fs::write(chain.gateway.path("silence.alaw"), [0xd5; 8000]).unwrap();
    let options = "-i 198.19.0.2 -mi 198.19.0.2 -mp 6004 -rtp_echo";
    let mut answering = sipp(&chain, &lab.core, "callee", include_str!("callee.xml"), options);
    until("the callee listens", || lab.core.read("udp").contains(":13C4 "));
    let options = "198.18.0.1:5060 -i 198.18.0.2 -mi 198.18.0.2 -mp 40000";
    let mut calling = sipp(&chain, &lab.subscriber, "caller", include_str!("caller.xml"), options);

    let invite = receive(&near, "INVITE");
    let [access, core] = outputs(&chain.call(&[body(&invite)], &["--bind", "latch"]));
    let heard = count_rtp(&lab.core, core);
    let echoed = count_rtp(&lab.subscriber, access);
    far.send(bob, rewritten(&invite, core).as_bytes());

    let accepted = receive(&far, "SIP/2.0 200");
    let committed = chain.call(&[body(&invite), body(&accepted)], &["--bind", "latch"]);
    assert_eq!(outputs(&committed), [access, core]);
    near.send(alice, rewritten(&accepted, access).as_bytes());
    far.send(bob, receive(&near, "ACK").as_bytes());

    // The echo can reach 198.18.0.2 only by the latch: the SDP said 10.0.0.2.
    until("RTP reaches the callee, and its echo the caller", || {
        heard() >= PACKETS && echoed() >= PACKETS
    });
    let other = lab.subscriber.udp(Ip::V4.access(3, 40000));
    chain.gateway.drops(Verdict::WrongSource, &other, access);

    far.send(bob, receive(&near, "BYE").as_bytes());
    near.send(alice, receive(&far, "SIP/2.0 200").as_bytes());
    assert!(calling.wait().success() && answering.wait().success());
    chain.call(&[body(&invite)], &["--end"]);
    chain.gateway.drops(Verdict::NoBinding, &other, access);
}
