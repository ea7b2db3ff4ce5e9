//! `cargo xtask demo sip`: SIPp calls through Kamailio, with what each phone really got.

use std::{collections::BTreeSet, time::Duration};

use rwgate_lab::{
    Mode,
    sip::{
        Call, EF, Flow, Kamailio,
        Party::{self, Alice, Bob},
        Path, Place, Relay, Script, Sdp, Setup, Site, Talk,
    },
    until,
};

/// One second of G.711.
const PACKETS: usize = 50;

/// Has both phones send for a second, prints what arrived, and returns how much of it is marked.
fn talk(call: &Call<()>, awaited: BTreeSet<Path>) -> [usize; 2] {
    let arrived = call.talk(&Talk::new(awaited, Duration::from_secs(1)));
    [Alice, Bob].map(|from| {
        let to = from.peer();
        let arrivals = arrived.get(&Path { from, to, flow: Flow::Audio });
        let received = arrivals.map_or(&[][..], |arrivals| &arrivals.received);
        let seen = (received.last())
            .map(|last| format!(", DSCP {}, from {}", last.dscp(), last.from))
            .unwrap_or_default();
        let count = received.len();
        println!("  {from:<5} sent {PACKETS} RTP packets | {to:<5} received {count:>2}{seen}");
        received.iter().filter(|packet| packet.dscp() == EF).count()
    })
}

fn show_sdp(call: &Call<()>, party: Party, place: Place) {
    let own = place.media_address();
    let told = call.destinations(party)[&Flow::Audio];
    println!("  {party:<5} is at {own:<11} | the SDP that arrives says to send to {told}");
}

/// Alice calls Bob in the core. The titles are those of the answer and of the BYE.
fn call(kamailio: Kamailio, alice: Place, titles: [&str; 2]) {
    let setup = Setup { mode: Mode::XDP_DIRECT, ..Setup::new(kamailio) };
    let mut site = Site::start(Relay::Rwgate, &setup);
    let script = Script::new(alice, Place::Core).invite(Sdp::audio()).ring(Bob);
    let script = script.accept(Sdp::audio()).pause(()).bye(Alice).pause(());
    let mut call = Call::dial(&site, &script);

    println!("\n{}", titles[0]);
    call.proceed();
    for party in [Alice, Bob] {
        show_sdp(&call, party, script.place(party));
    }
    assert_eq!(talk(&call, Path::both_ways(Bob, &[Flow::Audio])), [PACKETS; 2]);
    println!("\n  $ rwgate sessions");
    super::indented(&site.server().gateway.text("sessions"));

    println!("\n{}", titles[1]);
    call.proceed();
    until("the gateway's session has ended", || site.server().sessions() == 0);
    assert_eq!(talk(&call, BTreeSet::new()), [0; 2]);
    call.proceed();
}

pub(crate) fn run() {
    println!(
        "alice (SIPp) --- [acc0] rwgate on XDP, rwgate-pdpe and Kamailio [core0] --- bob (SIPp)"
    );
    call(
        Kamailio::stock(),
        Place::Home,
        [
            "1. ng: alice calls from behind a NAT. Kamailio runs Debian's own script for rtpengine,\n   \
             and gets the gateway's ports for the SDP. The kernel relays voice, marked EF (46)",
            "2. BYE: Kamailio sends `delete`. The phones send on, and nothing passes",
        ],
    );
    call(
        Kamailio::rx(),
        Place::Access,
        [
            "3. Rx: Kamailio asks for the call's media in an AAR, as a P-CSCF does. The SDP stays\n   \
             as it is, and the gates open for its addresses and ports",
            "4. BYE: Kamailio sends an STR, and the gates close",
        ],
    );
    println!("\nThe lab is removed.");
}
