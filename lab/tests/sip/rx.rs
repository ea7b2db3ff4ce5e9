//! Kamailio's `ims_qos` asks for the media over Rx. No SDP is rewritten, and none has `b=AS`.

use rwgate_lab::{
    sip::{
        Call, Kamailio,
        Party::{Alice, Bob},
        Place::{self, Access, Core},
        Relay, Script, Sdp, Setup, Site,
    },
    until,
};

use crate::phase::Phase;

fn script(alice: Place, bob: Place, talking: Phase) -> Script<Phase> {
    let script = Script::new(alice, bob).invite(Sdp::audio()).ring(Bob).accept(Sdp::audio());
    script.pause(talking).bye(Alice).pause(Phase::ended())
}

#[track_caller]
fn check(phase: &Phase, call: &Call<Phase>) {
    let faults = phase.faults(call, Relay::Rwgate);
    assert!(faults.is_empty(), "{}:\n{}", phase.name, faults.join("\n"));
}

/// Kamailio passes the BYE on without waiting for the answer to its STR.
#[track_caller]
fn hang_up(site: &mut Site, mut call: Call<Phase>) {
    assert_eq!(site.server().sessions(), 1);
    let ended = call.proceed().unwrap();
    until("the STR has ended the gateway's session", || site.server().sessions() == 0);
    check(ended, &call);
    assert!(call.proceed().is_none());
}

/// Kamailio asks for 64 kbit/s. Three seconds outlast the burst that would hide policing at that.
fn call_each_way(kamailio: Kamailio) {
    let mut site = Site::start(Relay::Rwgate, &Setup::new(kamailio));
    for (name, alice, bob) in [("originating", Access, Core), ("terminating", Core, Access)] {
        let script = script(alice, bob, Phase::talking(name).for_seconds(3));
        let mut call = Call::dial(&site, &script);
        check(call.proceed().unwrap(), &call);
        hang_up(&mut site, call);
    }
}

#[test]
fn g711_and_its_rtcp_pass_marked_and_whole_until_the_bye() {
    call_each_way(Kamailio::rx().define("WITH_RTCP"));
}

#[test]
fn rtcp_passes_though_kamailio_does_not_name_it() {
    call_each_way(Kamailio::rx());
}

#[test]
fn a_call_outlives_the_lifetime_that_kamailio_asks_for_and_never_refreshes() {
    let mut site = Site::start(Relay::Rwgate, &Setup::new(Kamailio::rx().define("LIFETIME=2")));
    let script = script(Access, Core, Phase::talking("three lifetimes").for_seconds(6));
    let mut call = Call::dial(&site, &script);
    check(call.proceed().unwrap(), &call);
    hang_up(&mut site, call);
}

#[test]
fn a_call_outlives_a_killed_server_and_the_next_one_ends_it() {
    let mut site = Site::start(Relay::Rwgate, &Setup::new(Kamailio::rx()));
    let script = script(Access, Core, Phase::talking("before the kill"));
    let mut call = Call::dial(&site, &script);
    check(call.proceed().unwrap(), &call);

    site.server().kill();
    check(&Phase::talking("with no server"), &call);
    site.server().restart();
    site.server().process.wait_for("up peer=pcscf.lab.example");
    site.wait_for_kamailio();
    check(&Phase::talking("with the next server").for_seconds(1), &call);
    hang_up(&mut site, call);
}
