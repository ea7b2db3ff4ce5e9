//! What the programs tell the agent.

use crate::{Direction, Tuple, Verdict};

#[repr(u8)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum EventKind {
    /// The tuple's source is the new access-side endpoint of `rule`.
    Latched,
    /// The tuple's source is in a pull prefix, and nothing matched it.
    FirstPacket,
    /// A sampled drop.
    Dropped,
    /// XDP sent a packet to the tuple's destination on `ifindex`, unseen by the neighbour code.
    NeighbourUsed,
}

record! {
    pub struct Event {
        pub tuple: Tuple,
        /// 0 where no rule took the packet.
        pub rule: u64,
        pub verdict: Verdict,
        pub ifindex: u32,
        pub length: u32,
        pub kind: EventKind,
        pub direction: Direction,
        pub reserved: u16,
    }
}

record! {
    /// The question to the `explain` program, and its answer.
    pub struct Explanation {
        /// Room for the Ethernet header that a test run expects.
        pub reserved: [u64; 2],
        /// In: the packet. Out: the packet as it would leave.
        pub tuple: Tuple,
        /// The rules that take it: two where it goes from one gateway port to another.
        pub rules: [u64; 2],
        pub verdict: Verdict,
        pub direction: Direction,
        pub translated: bool,
        pub would_latch: bool,
        pub marked: bool,
    }
}
