//! Debian's `kamailio.cfg`, unchanged.

use std::collections::BTreeSet;

use rwgate_lab::sip::{
    Flow, Kamailio,
    Party::{self, Alice, Bob, Carol},
    Path,
    Place::{self, Core, Home, MediaServer, OtherCore, OtherHome},
    Script, Sdp, Setup,
};

use crate::{
    compare::{Scenario, compare},
    differences::Difference,
    phase::{AUDIO, Phase},
};

/// A call that is answered at once, with audio both ways.
pub(crate) fn answered(alice: Place, bob: Place) -> Script<Phase> {
    let script = Script::new(alice, bob).invite(Sdp::audio()).ring(Bob).accept(Sdp::audio());
    script.pause(Phase::talking("answered"))
}

pub(crate) fn hung_up(script: Script<Phase>, by: Party) -> Script<Phase> {
    script.bye(by).pause(Phase::ended())
}

/// Carol plays early media, and Bob takes the call.
pub(crate) fn forked([alice, bob, carol]: [Place; 3], answered: Phase) -> Script<Phase> {
    let script = Script::new(alice, bob)
        .forked_to(carol)
        .invite(Sdp::audio())
        .ring(Bob)
        .early_media(Carol, Sdp::audio())
        .pause(Phase::new("early", Path::both_ways(Carol, AUDIO)))
        .accept(Sdp::audio())
        .pause(answered);
    hung_up(script, Alice)
}

#[track_caller]
pub(crate) fn compare_stock(scenarios: &[Scenario]) {
    compare(&Setup::new(Kamailio::stock()), scenarios);
}

#[test]
fn calls_to_and_from_phones_behind_nat_have_media_until_either_hangs_up() {
    let late = |alice, bob| {
        let script = Script::new(alice, bob).invite(None).ring(Bob);
        script.accept_with_offer(Sdp::audio(), Sdp::audio()).pause(Phase::talking("answered"))
    };
    let misplaced = Script::new(Home, MediaServer).invite(Sdp::audio()).accept(Sdp::audio()).pause(
        Phase::new("answered", Path::one_way(Bob, Alice, AUDIO))
            .but(Difference::LatchesInTheCore, |phase| phase.passing(Path::both_ways(Bob, AUDIO))),
    );
    let plain = Script::new(Home, Core).invite(Sdp::audio()).ring(Bob).accept(Sdp::audio()).pause(
        Phase::talking("answered")
            .sdp_has(Alice, "c=IN IP4 198.18.0.1")
            .sdp_has(Bob, "c=IN IP4 198.19.0.1")
            .but(Difference::OneAddressForBothSides, |phase| {
                phase.sdp_lacks(Bob, "c=IN IP4 198.19.0.1").sdp_has(Bob, "c=IN IP4 198.18.0.1")
            }),
    );
    compare_stock(&[
        ("from behind NAT", hung_up(plain, Alice)),
        ("to behind NAT", hung_up(answered(Core, Home), Bob)),
        ("both behind NAT", hung_up(answered(Home, OtherHome), Alice)),
        ("late offer from the core", hung_up(late(Home, Core), Bob)),
        ("late offer from behind NAT", hung_up(late(Core, Home), Alice)),
        ("a core phone that is not where it is said to be", hung_up(misplaced, Alice)),
    ]);
}

#[test]
fn media_follows_a_reinvite_from_either_side_unless_it_is_refused() {
    let moves = |alice, bob| {
        let script = answered(alice, bob)
            .reinvite(Alice, Sdp::moved_audio(), Sdp::audio())
            .pause(Phase::talking("the caller has moved"))
            .reinvite(Bob, Sdp::moved_audio(), Sdp::moved_audio())
            .pause(Phase::talking("the callee has moved"))
            .reinvite(Bob, Sdp::moved_audio(), Sdp::audio())
            .pause(Phase::talking("the caller has moved back in an answer"));
        hung_up(script, Alice)
    };
    let refused = |by: Party| {
        let script = answered(Home, Core).refused_reinvite(by.peer(), Sdp::fax()).pause(
            Phase::talking("refused")
                .but(Difference::RefusalEndsTheCall, |phase| phase.passing(BTreeSet::new())),
        );
        hung_up(script, Alice)
    };
    compare_stock(&[
        ("moves in a call from behind NAT", moves(Home, Core)),
        ("moves in a call to behind NAT", moves(Core, Home)),
        ("488 from the core", refused(Bob)),
        ("488 from behind NAT", refused(Alice)),
    ]);
}

#[test]
fn hold_stops_media_and_resuming_brings_it_back() {
    let audio = |direction| Sdp::audio().line(direction);
    let reports = || Path::both_ways(Bob, &[Flow::AudioRtcp]);
    let ungated = |phase: Phase| {
        phase.but(Difference::HoldShutsGates, |phase| phase.passing(Path::both_ways(Bob, AUDIO)))
    };
    let held = |by: Party, offer, answer, phase, resumed| {
        let script = answered(Home, Core)
            .reinvite(by, offer, answer)
            .pause(phase)
            .reinvite(by, audio("a=sendrecv"), audio("a=sendrecv"))
            .pause(resumed);
        hung_up(script, Alice)
    };
    let resumed = || Phase::talking("resumed");
    let with_music = |by: Party| {
        let music = Path::one_way(by, by.peer(), &[Flow::Audio]);
        let phase = Phase::new("held", &music | &reports())
            .sdp_has(by.peer(), "a=sendonly")
            .sdp_has(by, "a=recvonly");
        held(by, audio("a=sendonly"), audio("a=recvonly"), ungated(phase), resumed())
    };
    let inactive = held(
        Alice,
        audio("a=inactive"),
        audio("a=inactive"),
        ungated(Phase::new("held", reports()).sdp_has(Bob, "a=inactive")),
        resumed(),
    );
    let no_address = held(
        Alice,
        Sdp::audio().without_address(),
        Sdp::audio(),
        Phase::new("held", Path::one_way(Alice, Bob, AUDIO)),
        resumed().but(Difference::SlowToLatchAgain, Phase::after_a_gap),
    );
    compare_stock(&[
        ("sendonly from behind NAT", with_music(Alice)),
        ("sendonly from the core", with_music(Bob)),
        ("inactive", inactive),
        ("0.0.0.0", no_address),
    ]);
}

#[test]
fn early_media_lasts_until_the_call_is_answered_lost_to_another_phone_or_cancelled() {
    let early = || {
        let script = Script::new(Home, Core).invite(Sdp::audio()).early_media(Bob, Sdp::audio());
        script.pause(Phase::talking("early"))
    };
    let won = |change: fn(Phase) -> Phase| {
        // rtpengine takes both callees for one phone, so Carol's packets would race Bob's there.
        Phase::talking("answered")
            .but(Difference::ForkGetsNewPorts, |phase| change(phase.while_silent(Carol)))
    };
    let won_in_core = || won(|phase| phase.asymmetric_on(Path::one_way(Alice, Bob, AUDIO)));
    let won_at_home = won(|phase| phase.passing(Path::one_way(Bob, Alice, AUDIO)));
    let accepted = early().accept(Sdp::audio()).pause(Phase::talking("answered"));
    compare_stock(&[
        ("183, then 200", hung_up(accepted, Alice)),
        ("183, then CANCEL", early().cancel().pause(Phase::ended())),
        ("a fork in the core", forked([Home, Core, OtherCore], won_in_core())),
        ("a fork to two homes", forked([Core, Home, OtherHome], won_at_home)),
        ("a fork to both sides", forked([Home, Core, OtherHome], won_in_core())),
    ]);
}
