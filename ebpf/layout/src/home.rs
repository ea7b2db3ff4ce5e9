//! Where the filter and the counters of a single flow are put, if there is room: their *homes*.
//!
//! A packet can work its homes out from its own header. So it asks for them together with its hash
//! bucket, and waits for memory once instead of twice. Homes are only a guess. The hash bucket still
//! says which filter to read, and a filter that is elsewhere costs the second wait.

use core::ops::Range;

use crate::{Direction, Family, Filter, Settings, Table, Tuple, pick, stir};

/// The neighbouring slots that make up a home. `counters` is about twice as full as `filters`.
pub const FILTER_HOME: u32 = 2;
pub const COUNTERS_HOME: u32 = 4;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Homes {
    pub filter: Range<u32>,
    /// Both directions of a flow have the same, as they have the same rule.
    pub counters: Range<u32>,
}

impl Homes {
    #[inline(always)]
    pub fn of(flow: &Tuple, direction: Direction, settings: &Settings) -> Self {
        let mut uplink = *flow;
        if direction == Direction::Downlink {
            uplink.reverse();
        }
        let ([a, b], [c, d]) = (uplink.source.words(), uplink.destination.words());
        let ports = u64::from(uplink.source_port) << 16 | u64::from(uplink.destination_port);
        let digest = if flow.family == Family::V4 {
            stir(stir(settings.seed, a | c.rotate_left(32)), ports)
        } else {
            stir(stir(stir(stir(stir(settings.seed, a), b), c), d), ports)
        };
        let filter = pick(stir(digest, direction as u64), settings.filters);
        let counters = pick(stir(digest, 2), settings.counters);
        Self { filter: filter..filter + FILTER_HOME, counters: counters..counters + COUNTERS_HOME }
    }
}

impl Filter {
    /// Whether it is for a single flow. One with a translation stays with its like, since
    /// `translations` takes memory wherever there is such a filter.
    pub fn has_home(&self) -> bool {
        let pattern = &self.pattern;
        let whole = if pattern.family == Family::V4 { 32 } else { 128 };
        matches!(pattern.table, Table::Uplink | Table::Downlink)
            && self.translation == 0
            && (pattern.source_prefix, pattern.destination_prefix) == (whole, whole)
            && pattern.source_port_first == pattern.source_port_last
            && pattern.destination_port_first == pattern.destination_port_last
    }
}
