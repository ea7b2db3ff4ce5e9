//! Finds the first filter that takes a flow: in one list for each shape in use, or in the list of
//! its gateway port.

use rwgate_layout::{
    Filter, HashBucket, List, MAX_LIST_WALK, MAX_SHAPES, Settings, Table, Tags, Tuple, bucket::Word,
};

use crate::{
    atomic::{Atomic, opaque, read_once},
    context::PacketContext,
    latch, maps,
};

/// Worse than any filter's rank.
pub const NO_RANK: (u64, u64) = (u64::MAX, u64::MAX);

/// Sets `ctx.found`, and tells whether there is one.
#[inline(always)]
pub fn find(ctx: &mut PacketContext, table: Table) -> bool {
    begin(ctx);
    classify(ctx, table as u32, 0)
}

#[inline(always)]
fn begin(ctx: &mut PacketContext) {
    ctx.found = 0;
    ctx.passed_over = 0;
    ctx.best = NO_RANK;
}

subprogram!(
    /// Goes on with a search that has dealt with the shapes before `first_shape`.
    pub fn classify(ctx: &mut PacketContext, table: u32, first_shape: u32) -> bool {
        let Ok(set) = maps::shape_set(as_table(table).shape_set(ctx.flow.family)) else {
            return false;
        };
        let mut in_use = read_once(&set.in_use) & u64::MAX.wrapping_shl(first_shape);
        for index in 0..MAX_SHAPES as u32 {
            if in_use == 0 {
                break;
            }

            if in_use & 1 != 0
                && let first @ 1.. = probe(ctx, table, index)
            {
                let next = consider(ctx, table, first);
                if next != 0 {
                    walk(ctx, table, next);
                }
            }
            in_use >>= 1;
        }
        ctx.found != 0
    }
);

/// As [`find`], for a flow to a gateway port.
#[inline(always)]
pub fn find_at_port(ctx: &mut PacketContext, table: Table) -> bool {
    begin(ctx);
    walk_at_port(ctx, table as u32);
    classify(ctx, table as u32, 0)
}

subprogram!(
    fn walk_at_port(ctx: &mut PacketContext, table: u32) -> bool {
        let Ok(settings) = maps::current_settings() else { return false };
        let first = head_at_port(&ctx.flow, ctx.side(), settings);
        first == 0 || walk(ctx, table, first)
    }
);

subprogram!(
    /// The first filter worth a look in the shape at `index`, or 0. Inline, the verifier would
    /// follow it for each of the 64 shapes.
    fn probe(ctx: &mut PacketContext, table: u32, index: u32) -> u32 {
        let Ok(settings) = maps::current_settings() else { return 0 };
        let Ok(set) = maps::shape_set(as_table(table).shape_set(ctx.flow.family)) else { return 0 };
        let Some(shape) = set.shapes.get(opaque(index) as usize) else { return 0 };
        if read_once(&shape.lowest_rank) > ctx.best.0 {
            return 0;
        }
        let place = shape.place(&ctx.flow, settings.seed, settings.hash_buckets);
        let Ok(hash_bucket) = maps::hash_bucket(place.hash_bucket) else { return 0 };
        list(hash_bucket, place.tag).map_or(0, |list| fetch_first(list, ctx.side()))
    }
);

/// The list that a key with this tag must walk, if any.
#[inline(always)]
pub fn list(hash_bucket: &mut HashBucket, tag: u8) -> Option<&List> {
    let tags = Tags::from_word(Atomic::of(&mut hash_bucket.tags).load());
    hash_bucket.lists.get(opaque(tags.list(tag)? as u32) as usize)
}

/// The first filter of the list of the flow's gateway port, or 0.
#[inline(always)]
pub fn head_at_port(flow: &Tuple, side: usize, settings: &Settings) -> u32 {
    let Ok(pool) = maps::pool_at(0) else { return 0 };
    let index = settings.port_list(pool.number(&flow.destination), flow.destination_port);
    maps::gateway_port(index).map_or(0, |list| fetch_first(list, side))
}

/// Returns the list's first filter, and reads a word of all else that its packets need. Those waits
/// for memory then overlap with the wait for the filter. eBPF has no other way to prefetch.
#[inline(always)]
pub fn fetch_first(list: &List, side: usize) -> u32 {
    let first = read_once(&list.first);
    let hint = read_once(&list.hint);
    if let Ok(counters) = maps::rule_counters(hint >> 1) {
        read_once(if side == 0 {
            &counters.uplink.expires_ns
        } else {
            &counters.downlink.expires_ns
        });
    }
    if hint & 1 != 0 {
        if let Ok(translation) = maps::translation(first) {
            read_once(&translation.latch);
        }
        // A rule's first latch has the index of its counters, if that was free.
        if let Ok(latch) = maps::latch(hint >> 1) {
            read_once(&latch.owner);
        }
    }
    first
}

/// Whether packets of this generation see the filter.
#[inline(always)]
pub fn is_live(filter: &Filter, generation: u64) -> bool {
    (filter.born..read_once(&filter.dies)).contains(&generation)
}

#[inline(always)]
fn as_table(table: u32) -> Table {
    // SAFETY: `find` made the number from a `Table`.
    unsafe { core::mem::transmute(table as u8) }
}

subprogram!(
    pub fn walk(ctx: &mut PacketContext, table: u32, first: u32) -> bool {
        let mut next = first;
        for _ in 0..MAX_LIST_WALK {
            next = consider(ctx, table, next);
            if next == 0 {
                return true;
            }
        }
        false
    }
);

subprogram!(
    /// Returns the next filter worth a look. A list is in rank order, so the walk ends at its
    /// first match, or at a filter that could not beat an earlier list's match.
    fn consider(ctx: &mut PacketContext, table: u32, index: u32) -> u32 {
        let Ok(filter) = maps::filter(index) else { return 0 };
        if filter.rank() >= ctx.best {
            return 0;
        }
        if filter.takes(as_table(table), &ctx.flow) && is_live(filter, ctx.generation) {
            // The latch stands in for the filter's source, so other sources do not match.
            if !filter.latching || latch::latch_admits(ctx, filter.translation) {
                ctx.found = index;
                ctx.best = filter.rank();
                return 0;
            }
            ctx.passed_over = index;
        }
        read_once(&filter.next)
    }
);
