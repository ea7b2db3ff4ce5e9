//! Subscribers in VLAN 7, for which the gateway has the device `acc0.7`.

use std::net::SocketAddr;

use rwgate_dataplane::layout::Verdict;
use rwgate_lab::{Gateway, Ip, Mac, Mode, Wire, mac_text};

use crate::call::{Call, EF, gate};

/// The subscriber has this address only in the VLAN, so only a look-up in there finds it.
const TAGGED_MAC: Mac = [2, 0, 0, 0, 7, 2];

fn tagged_lab(mode: Mode, settings: &str) -> Gateway {
    let gateway = Gateway::prepare(mode, settings);
    gateway.lab.gateway.ip("link add acc0.7 link acc0 type vlan id 7
         address add 198.18.7.1/24 dev acc0.7
         address add 2001:db8:7::1/64 dev acc0.7
         link set acc0.7 up");
    gateway.lab.subscriber.ip(&format!(
        "link add eth0.7 link eth0 address {} type vlan id 7
         address add 198.18.7.2/24 dev eth0.7
         address add 2001:db8:7::2/64 dev eth0.7
         link set eth0.7 up
         route add 198.19.0.0/24 via 198.18.7.1
         route add 2001:db8:c::/64 via 2001:db8:7::1",
        mac_text(TAGGED_MAC)
    ));
    gateway.lab.gateway.wait_for_link("acc0.7");
    gateway.lab.subscriber.wait_for_link("eth0.7");
    gateway
}

/// The destination and the tag of each UDP frame that has arrived.
fn udp_frames(wire: &Wire) -> Vec<(Mac, Option<u16>)> {
    let is_udp = |frame: &[u8]| {
        let packet = etherparse::SlicedPacket::from_ethernet(frame).unwrap();
        matches!(packet.transport, Some(etherparse::TransportSlice::Udp(_)))
    };
    let frames = wire.drain().into_iter().filter(|(frame, _)| is_udp(frame));
    frames.map(|(frame, tag)| (*frame.first_chunk().unwrap(), tag)).collect()
}

fn tagged_calls_obey(mode: Mode, access: &str) {
    let mut gateway = tagged_lab(mode, &format!("dataplane.access = ['{access}']"));
    gateway.launch();
    let wire = gateway.lab.subscriber.wire("eth0");
    for (ip, near) in [(Ip::V4, "198.18.7.2:5004"), (Ip::V6, "[2001:db8:7::2]:5004")] {
        let call = Call::between(&gateway, near.parse::<SocketAddr>().unwrap(), ip.core(2, 6004));
        call.is_dropped(Verdict::Unmatched);
        gateway.push(call.pir());
        // The first packets find no neighbour, and so take another way than the second.
        call.passes(EF);
        call.passes(EF);
        assert_eq!(udp_frames(&wire), [(TAGGED_MAC, Some(7)); 2]);
        let rule = gateway.session("call")["rules"][0].clone();
        for lane in ["uplink", "downlink"] {
            assert_eq!(
                rule["usage"]["traffic"][lane]["packets"], 2,
                "each is counted once: {rule}"
            );
        }
        gateway.push(gate("disabled"));
        call.is_dropped(Verdict::GateClosed);
        gateway.push("send = 'asr'\nsession = 'call'");
    }
}

#[test]
#[ignore = "needs a kernel with VLAN devices: `cargo xtask vm`"]
fn policy_holds_on_a_vlan_device() {
    // A VLAN device has no XDP of its own, so `auto` gives it TC.
    let usable = |mode: Mode| Mode { attach: rwgate_dataplane::Attach::Auto, ..mode };
    Mode::each().for_each(|mode| tagged_calls_obey(usable(mode), "acc0.7"));
}

#[test]
#[ignore = "needs a kernel with VLAN devices: `cargo xtask vm`"]
fn policy_on_the_parent_holds_for_tagged_packets() {
    Mode::each().for_each(|mode| tagged_calls_obey(mode, "acc0"));
}

#[test]
#[ignore = "needs a kernel with VLAN devices: `cargo xtask vm`"]
fn a_path_with_a_tag_leaves_by_the_vlan_device_whatever_the_routes_prefer() {
    for mode in Mode::each() {
        let path = "path = [{ logical_access_id = 'line-7', interface = 'acc0', vlan = 7 }]";
        let mut gateway = tagged_lab(mode, path);
        gateway.lab.gateway.ip("route add 198.18.0.0/24 dev acc0.7 metric 100");
        gateway.launch();
        let wire = gateway.lab.subscriber.wire("eth0");
        let call = Call::new(&gateway, Ip::V4, 2);
        gateway.push(format!("logical_access = 'line-7'\n{}", call.pir()));
        call.passes(EF);
        call.passes(EF);
        assert_eq!(udp_frames(&wire), [(TAGGED_MAC, Some(7)); 2]);

        gateway.push("send = 'asr'\nsession = 'call'");
        gateway.push(call.pir());
        call.passes(EF);
        assert_eq!(udp_frames(&wire), [(rwgate_lab::SUBSCRIBER_MAC, None)]);
    }
}

#[test]
#[ignore = "needs a kernel with VLAN devices: `cargo xtask vm`"]
fn listing_a_vlan_device_and_its_parent_is_refused() {
    let gateway = tagged_lab(Mode::TC_KERNEL, "dataplane.access = ['acc0*']");
    let mut agent = rwgate_lab::Process::spawn(&mut gateway.command(["run"]), &gateway.path("log"));
    assert!(!agent.wait().success());
    assert!(agent.log().contains("judged twice"), "{}", agent.log());
}
