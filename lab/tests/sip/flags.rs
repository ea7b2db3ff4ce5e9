//! Debian's `kamailio.cfg`, with other flags in its `rtpengine_manage()`.

use std::collections::BTreeSet;

use rwgate_lab::sip::{
    Kamailio,
    Party::{Alice, Bob, Carol},
    Path,
    Place::{Core, CoreIpv6, Home, MediaServer, OtherCore, OtherHome},
    Script, Sdp, Setup,
};

use crate::{
    compare::compare,
    differences::Difference,
    media::with_ice,
    phase::{AUDIO, Phase},
    stock::{forked, hung_up},
};

#[test]
fn ice_remove_leaves_neither_phone_a_line_of_ice() {
    let phase = [Alice, Bob].into_iter().fold(Phase::talking("answered"), |phase, party| {
        phase.sdp_lacks(party, "a=ice-").sdp_lacks(party, "a=candidate")
    });
    let script = Script::new(Home, Core).invite(with_ice()).accept(with_ice()).pause(phase);
    compare(&Setup::new(Kamailio::with_flags("ICE=remove")), &[("ICE", hung_up(script, Alice))]);
}

#[test]
fn trust_address_sends_media_where_the_sdp_says_and_not_where_sip_came_from() {
    let script = Script::new(Home, MediaServer)
        .invite(Sdp::audio())
        .accept(Sdp::audio())
        .pause(Phase::new("only listening", Path::one_way(Alice, Bob, AUDIO)).while_silent(Bob))
        .pause(Phase::talking("talking"));
    let setup = Setup::new(Kamailio::with_flags("trust-address"));
    compare(&setup, &[("a media server", hung_up(script, Alice))]);
}

#[test]
fn direction_gives_each_phone_the_address_of_its_own_side() {
    let phase = |name| {
        Phase::talking(name)
            .sdp_has(Alice, "c=IN IP4 198.18.0.1")
            .sdp_has(Bob, "c=IN IP4 198.19.0.1")
    };
    let script = Script::new(Home, Core)
        .invite(Sdp::audio())
        .accept(Sdp::audio())
        .pause(phase("answered"))
        .reinvite(Alice, Sdp::moved_audio(), Sdp::audio())
        .pause(phase("the caller has moved"))
        .reinvite(Bob, Sdp::moved_audio(), Sdp::moved_audio())
        .pause(phase("the callee has moved"));
    // `$Ri` is Kamailio's address that the message came to.
    let kamailio = Kamailio::with_flags(
        "direction=$(Ri{s.replace,198.18.0.1,access}{s.replace,198.19.0.1,core}) \
         direction=$(Ri{s.replace,198.18.0.1,core}{s.replace,198.19.0.1,access})",
    );
    let setup = Setup { options: &[], ..Setup::new(kamailio) };
    compare(&setup, &[("access to core", hung_up(script, Bob))]);
}

#[test]
fn address_family_joins_an_ipv4_phone_to_an_ipv6_one() {
    let script = Script::new(Home, CoreIpv6).invite(Sdp::audio()).accept(Sdp::audio()).pause(
        Phase::talking("answered").sdp_has(Alice, "c=IN IP4 198.").sdp_has(Bob, "c=IN IP6 2001:"),
    );
    // `$mt` is 1 in a request and 2 in a response: IP6 for the offer, and IP4 for the answer.
    let kamailio = Kamailio::with_flags("address-family=IP$(mt{s.replace,1,6}{s.replace,2,4})");
    compare(&Setup::new(kamailio), &[("IPv4 to IPv6", hung_up(script, Alice))]);
}

#[test]
fn via_branch_gives_each_callee_of_a_fork_ports_of_its_own() {
    // Nothing tells a relay that Carol's branch has lost, so what she still sends is relayed.
    let losers = || Path::one_way(Carol, Alice, AUDIO);
    let won = || {
        Phase::new("answered", &Path::both_ways(Bob, AUDIO) | &losers())
            .asymmetric_on(losers())
            .but(Difference::BranchesShareTheCallersPorts, |phase| {
                phase.asymmetric_on(BTreeSet::new())
            })
    };
    compare(
        &Setup::new(Kamailio::with_flags("SIP-source-address via-branch=auto-next")),
        &[
            ("a fork in the core", forked([Home, Core, OtherCore], won())),
            ("a fork to two homes", forked([Core, Home, OtherHome], won())),
        ],
    );
}
