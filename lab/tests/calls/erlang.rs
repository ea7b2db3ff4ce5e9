//! Calls that Erlang/OTP's Diameter asks for, down to packets.

use std::net::SocketAddr;

use rwgate_dataplane::layout::Verdict;
use rwgate_lab::{Ip, Udp};
use serde_json::{Value, json};

use crate::{
    application::{
        Application, DISABLED, ENABLED, REMOVED, UPLINK, gate, next_port, result, voice, with,
    },
    chain::Chain,
};

const EF: u8 = 46;

fn ends(chain: &Chain, near: SocketAddr, far: SocketAddr) -> (Udp, Udp) {
    (chain.gateway.lab.subscriber.udp(near), chain.gateway.lab.core.udp(far))
}

#[track_caller]
fn flows_both_ways((near, far): &(Udp, Udp)) {
    assert_eq!(near.reaches(far.address, far).dscp(), EF);
    assert_eq!(far.reaches(near.address, near).dscp(), EF);
}

#[track_caller]
fn drops_both_ways(chain: &Chain, reason: Verdict, (near, far): &(Udp, Udp)) {
    chain.gateway.drops(reason, near, far.address);
    chain.gateway.drops(reason, far, near.address);
}

#[test]
fn a_gq_call_is_reserved_committed_held_with_rtcp_open_resumed_and_ended() {
    let chain = Chain::start("");
    let mut af = Application::connect(&chain);
    for ip in Ip::BOTH {
        let near = ip.access(2, 5004);
        let far = ip.core(2, 6004);
        let media = ends(&chain, near, far);
        let rtcp = ends(&chain, next_port(near), next_port(far));
        drops_both_ways(&chain, Verdict::Unmatched, &media);

        let reserve = with(voice(near, far, DISABLED, 80_000), "Specific-Action", json!([1]));
        let reserved = af.ask(with(reserve, "AF-Charging-Identifier", json!(["icid-7"])));
        assert_eq!(result(&reserved), 2001);
        assert!(reserved["Authorization-Token"][0].as_str().unwrap().contains("pd.lab.example"));
        let charging = &reserved["Access-Network-Charging-Identifier"];
        assert!(charging.is_array());
        assert_eq!(af.notice()["Access-Network-Charging-Identifier"], *charging);
        drops_both_ways(&chain, Verdict::GateClosed, &media);

        assert_eq!(result(&af.ask(gate(ENABLED))), 2001);
        flows_both_ways(&media);
        flows_both_ways(&rtcp);

        assert_eq!(result(&af.ask(gate(DISABLED))), 2001);
        drops_both_ways(&chain, Verdict::GateClosed, &media);
        flows_both_ways(&rtcp);

        assert_eq!(result(&af.ask(gate(UPLINK))), 2001);
        media.0.reaches(far, &media.1);
        chain.gateway.drops(Verdict::GateClosed, &media.1, near);
        flows_both_ways(&rtcp);

        let mut malformed = voice(near, far, ENABLED, 80_000);
        let flow = &mut malformed["Media-Component-Description"][0]["Media-Sub-Component"][1];
        flow["Flow-Description"] = json!(["permit in 17 from here"]);
        assert_eq!(result(&af.ask(malformed)), 5061);
        chain.gateway.drops(Verdict::GateClosed, &media.1, near);

        assert_eq!(result(&af.ask(gate(ENABLED))), 2001);
        flows_both_ways(&media);

        assert_eq!(result(&af.ask(gate(REMOVED))), 2001);
        drops_both_ways(&chain, Verdict::Unmatched, &rtcp);
        assert_eq!(result(&af.hang_up()), 2001);
        assert_eq!(chain.sessions(), 0);
    }
}

#[test]
fn forked_dialogues_all_pass_until_one_answers_and_a_reserved_change_stops_nothing() {
    let chain = Chain::start("[admission]\nuplink = '200 kbit/s'");
    let mut af = Application::connect(&chain);
    let near = Ip::V4.access(2, 5004);
    let first = ends(&chain, near, Ip::V4.core(2, 6004));
    let phone = &first.0;
    let second = chain.gateway.lab.core.udp(Ip::V4.core(3, 7004));

    let too_much = af.ask(voice(near, second.address, ENABLED, 300_000));
    assert_eq!(too_much["Experimental-Result"][0]["Vendor-Id"], 13019);
    assert_eq!((result(&too_much), chain.sessions()), (4041, 0));

    // Their sum would not fit.
    let early = voice(near, first.1.address, ENABLED, 120_000);
    assert_eq!(result(&af.ask(with(early, "User-Name", json!(["alice"])))), 2001);
    let fork = voice(near, second.address, ENABLED, 120_000);
    assert_eq!(result(&af.ask(with(fork.clone(), "SIP-Forking-Indication", json!([1])))), 2001);
    flows_both_ways(&first);
    second.reaches(near, phone);

    assert_eq!(result(&af.ask(fork)), 2001);
    drops_both_ways(&chain, Verdict::Unmatched, &first);
    second.reaches(near, phone);

    assert_eq!(result(&af.ask(voice(near, first.1.address, DISABLED, 300_000))), 4041);
    assert_eq!(result(&af.ask(voice(near, first.1.address, DISABLED, 150_000))), 2001);
    second.reaches(near, phone);
    drops_both_ways(&chain, Verdict::Unmatched, &first);
    assert_eq!(result(&af.ask(gate(ENABLED))), 2001);
    flows_both_ways(&first);
    chain.gateway.drops(Verdict::Unmatched, &second, near);
}

fn transport_address(end: SocketAddr) -> Value {
    let SocketAddr::V4(end) = end else { panic!("{end}") };
    json!({ "Framed-IP-Address": end.ip().octets(), "Port-Number": end.port() })
}

#[test]
fn a_gq_prime_call_latches_relatches_and_hears_of_loss_recovery_and_expiry() {
    let chain = Chain::start("");
    let mut af = Application::connect(&chain);
    let private = "10.0.0.2:5004".parse().unwrap();
    let far = Ip::V4.core(2, 6004);
    let list = json!({ "V4-Transport-Address": ([private, far].map(transport_address)) });
    let mut request = voice(private, far, ENABLED, 80_000);
    request["Binding-Information"] = json!([{ "Binding-Input-List": list }]);
    request["Latching-Indication"] = json!([0]);
    request["Reservation-Priority"] = json!([15]);
    request["Specific-Action"] = json!([2, 3, 7]);
    let answer = af.ask(request);
    assert_eq!((result(&answer), &answer["Reservation-Priority"]), (2001, &json!([15])));
    let outputs = &answer["Binding-Information"][0]["Binding-Output-List"][0];
    let port = |side: usize| {
        u16::try_from(outputs["V4-Transport-Address"][side]["Port-Number"].as_u64().unwrap())
            .unwrap()
    };
    let access = Ip::V4.access(1, port(0));
    let core = Ip::V4.core(1, port(1));

    let (phone, peer) = ends(&chain, Ip::V4.access(2, 40000), far);
    assert_eq!(phone.reaches(access, &peer).from, core);
    assert_eq!(peer.reaches(core, &phone).from, access);
    let rtcp = ends(&chain, Ip::V4.access(2, 41000), next_port(far));
    assert_eq!(rtcp.0.reaches(next_port(access), &rtcp.1).from, next_port(core));

    let moved = chain.gateway.lab.subscriber.udp(Ip::V4.access(3, 42000));
    chain.gateway.drops(Verdict::WrongSource, &moved, access);
    assert_eq!(result(&af.ask(json!({ "Latching-Indication": [1] }))), 2001);
    moved.reaches(access, &peer);
    peer.reaches(core, &moved);

    for (state, action) in [("down", 2), ("up", 3)] {
        chain.gateway.lab.subscriber.ip(&format!("link set eth0 {state}"));
        assert_eq!(af.notice()["Specific-Action"], json!([action]));
    }

    assert_eq!(
        af.ask(json!({ "Authorization-Lifetime": [1] }))["Authorization-Lifetime"],
        json!([1])
    );
    assert_eq!(af.notice()["Specific-Action"], json!([7]));
    assert_eq!(af.notice()["command"], "ASR");
    chain.wait_until_empty();
    assert_eq!(result(&af.hang_up()), 2001);
}
