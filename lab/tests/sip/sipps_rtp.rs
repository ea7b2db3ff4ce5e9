//! A plain call whose RTP is SIPp's own: the caller plays a file, and the callee echoes it.

use rwgate_lab::{
    Mode, Namespace,
    sip::{
        Call, EF, Flow, Kamailio,
        Party::{Alice, Bob},
        Place::{Core, Home},
        Relay, Script, Sdp, Setup, Site,
    },
    until,
};

/// Half a second of media.
const PACKETS: u64 = 25;

/// Counts the UDP packets at a hook that match `filter`, and are RTP with payload type 8.
fn count<'a>(
    namespace: &'a Namespace,
    name: &'a str,
    hook: &str,
    filter: &str,
) -> impl Fn() -> u64 + use<'a> {
    namespace.nft(&format!(
        "add table ip {name}
         add chain ip {name} rtp {{ type filter hook {hook} priority 0; }}
         add rule ip {name} rtp ip protocol udp {filter} @th,64,2 2 @th,73,7 8 counter"
    ));
    move || {
        let listed = namespace.exec(&format!("nft list table ip {name}"));
        let mut words = listed.split_whitespace().skip_while(|&word| word != "packets");
        words.nth(1).unwrap().parse().unwrap()
    }
}

fn call_from_behind_nat(relay: Relay, mode: Mode, dscp: u8) {
    let site = Site::start(relay, &Setup { mode, ..Setup::new(Kamailio::stock()) });
    let script = Script::new(Home, Core)
        .invite(Sdp::sipps_audio())
        .accept(Sdp::sipps_audio())
        .play()
        .pause(())
        .bye(Bob)
        .pause(());
    let mut call = Call::dial(&site, &script);

    call.proceed();
    let [echoed, heard] = [Alice, Bob].map(|party| {
        let place = script.place(party);
        let end = call.destinations(party)[&Flow::Audio];
        let facing = if relay == Relay::Rwgate { place } else { Home };
        assert_eq!(end.ip(), facing.proxy().ip());
        let filter = format!("ip saddr {} udp sport {} ip dscp {dscp}", end.ip(), end.port());
        count(site.namespace(place), "relayed", "input", &filter)
    });
    until("RTP reaches the callee, and its echo the caller", || {
        heard() >= PACKETS && echoed() >= PACKETS
    });

    call.proceed();
    let played = count(site.namespace(Home), "played", "output", "");
    let leaked = count(site.namespace(Core), "leaked", "input", "");
    until("the caller has played on after the BYE", || played() >= PACKETS);
    assert_eq!(leaked(), 0);
    assert!(call.proceed().is_none());
}

#[test]
fn sipps_rtp_crosses_the_gateway_both_ways_marked_until_the_bye() {
    for mode in Mode::each() {
        call_from_behind_nat(Relay::Rwgate, mode, EF);
    }
}

#[test]
fn sipps_rtp_crosses_rtpengine_both_ways_until_the_bye() {
    call_from_behind_nat(Relay::Rtpengine, Mode::TC_KERNEL, 0);
}
