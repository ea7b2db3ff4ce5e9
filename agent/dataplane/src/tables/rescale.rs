//! Keeps a bucket's level when its rate changes.
//!
//! A bucket holds its debt as time. The same octets are less time at a higher rate: left alone,
//! the debt of a slow rule would shut out the packets of its faster successor.

use std::{
    mem::offset_of,
    sync::atomic::{AtomicU64, Ordering},
};

use rwgate_layout::{
    Counters, Filter, Group, Lane,
    bucket::{DEEPENED, Rate, TICKS_PER_NS, full_at},
};
use rwgate_policy::enforce::Direction;

use crate::{clock, kernel::maps::Maps};

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum BucketWord {
    Counters(u32, usize),
    Group(u32, usize),
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Rescale {
    place: BucketWord,
    old: Rate,
    new: Rate,
}

pub(crate) fn lane_offset(direction: Direction) -> usize {
    match direction {
        Direction::Uplink => offset_of!(Counters, uplink),
        Direction::Downlink => offset_of!(Counters, downlink),
    }
}

fn buckets(maps: &Maps, filter: &Filter, direction: Direction) -> [(BucketWord, Rate); 8] {
    let action_set = maps.action_sets.get(filter.action_set);
    let own = |offset| BucketWord::Counters(filter.counters, offset);
    let word = direction as usize * 8;
    let group = |slot| BucketWord::Group(slot, offset_of!(Group, bucket) + word);
    let burst_ticks = action_set.committed.burst_ticks + action_set.excess_burst_ticks;
    [
        (own(lane_offset(direction) + offset_of!(Lane, ceiling_bucket)), filter.ceiling),
        (own(offset_of!(Counters, committed_bucket) + word), action_set.committed),
        (
            own(offset_of!(Counters, excess_bucket) + word),
            Rate { burst_ticks, ..action_set.committed },
        ),
        (group(action_set.session), action_set.session_ceiling),
        (group(action_set.bearer), action_set.bearer_ceiling),
        (group(action_set.guarantee_holder), action_set.guarantee),
        (group(action_set.session_guaranteed), action_set.session_ceiling),
        (group(action_set.bearer_guaranteed), action_set.bearer_ceiling),
    ]
}

/// The buckets whose rate differs between two versions of a filter.
pub(crate) fn between(
    maps: &Maps,
    old: &Filter,
    new: &Filter,
    direction: Direction,
) -> impl Iterator<Item = Rescale> + use<> {
    let pairs = buckets(maps, old, direction).into_iter().zip(buckets(maps, new, direction));
    pairs.filter_map(|((was, old), (place, new))| {
        (was == place && old != new && new.bits_per_second != 0).then_some(Rescale {
            place,
            old,
            new,
        })
    })
}

impl Rescale {
    /// A debt is lowered before the new rate shows and raised after it, so that the change itself
    /// never drops a packet.
    pub(crate) fn lowers_debt(&self) -> bool {
        self.new.bits_per_second >= self.old.bits_per_second
    }

    pub(crate) fn apply(&self, maps: &Maps) {
        let bucket: &AtomicU64 = match self.place {
            BucketWord::Counters(slot, offset) => maps.counters.u64_at(slot, offset),
            BucketWord::Group(slot, offset) => maps.groups.u64_at(slot, offset),
        };
        let now = clock::monotonic_ns() * TICKS_PER_NS;
        let rescaled = |word: u64| {
            let debt =
                u128::from(full_at(word).checked_sub(now)?) * u128::from(self.old.bits_per_second);
            let debt =
                u64::try_from(debt / u128::from(self.new.bits_per_second)).unwrap_or(u64::MAX);
            let flag = word & DEEPENED;
            let depth = if flag == 0 { self.new.burst_ticks } else { self.new.tcp_burst_ticks };
            Some((now + debt.min(depth)) | flag)
        };
        // An error means that the bucket is full, and so has no debt.
        _ = bucket.fetch_update(Ordering::SeqCst, Ordering::SeqCst, rescaled);
    }
}
