//! Every way in which a phase may go otherwise with rtpengine than with us.
//!
//! One more holds for all calls: we mark audio and video EF, and by default it marks nothing.

#[derive(Clone, Copy, Debug)]
pub(crate) enum Difference {
    /// We stop the media that `sendonly`, `recvonly` or `inactive` forbids. It relays what comes.
    HoldShutsGates,
    /// When signalling resets a stream and the phone behind NAT sends from where it did before, it
    /// takes 3 to 4 seconds to send there again. We latch on the next packet.
    SlowToLatchAgain,
    /// Without `via-branch` it gives a fork's second answer new ports, of which the callee is never
    /// told. That phone gets media from another port than it sends to, or none behind NAT.
    ForkGetsNewPorts,
    /// With `via-branch` the caller has the same ports for every branch. Here each has its own.
    BranchesShareTheCallersPorts,
    /// It checks SRTCP with the SDP's keys, and drops ours, which is not authentic. We use no key.
    ChecksSrtcp,
    /// It offers more suites beside the phone's `a=crypto`, and DTLS. We add nothing.
    AddsToSrtp,
    /// It is an ICE agent itself, with its own credentials. We pass on the phones'.
    EndsIce,
    /// Kamailio's failure route sends `delete` after a refused re-INVITE. That ends the call's
    /// media there, and here only takes the offer back.
    RefusalEndsTheCall,
    /// Without `direction` it gives both phones its first address. We give each its own side's.
    OneAddressForBothSides,
    /// It sends to wherever any phone's media comes from. We latch only on the access side, so a
    /// phone in the core whose media is not at its signalled address hears nothing.
    LatchesInTheCore,
}
