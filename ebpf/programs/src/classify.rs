//! Finds the first filter that takes a flow: one list for each shape in use.

use rwgate_layout::{
    Filter, MAX_LIST_WALK, MAX_SHAPES, Settings, Shape, Table, Tags, Tuple, bucket::Word,
};

use crate::{
    atomic::{Atomic, opaque, read_once},
    context::PacketContext,
    latch, maps,
};

/// Sets `ctx.found`, and tells whether there is one.
#[inline(always)]
pub fn find(ctx: &mut PacketContext, table: Table) -> bool {
    classify(ctx, table as u32)
}

subprogram!(
    fn classify(ctx: &mut PacketContext, table: u32) -> bool {
        ctx.found = 0;
        ctx.passed_over = 0;
        ctx.best = (u64::MAX, u64::MAX);
        let Ok(set) = maps::shape_set(as_table(table).shape_set(ctx.flow.family)) else {
            return false;
        };
        let mut in_use = read_once(&set.in_use);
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

subprogram!(
    /// The first filter worth a look in the shape at `index`, or 0. Inline, the verifier would
    /// follow it for each of the 64 shapes.
    fn probe(ctx: &mut PacketContext, table: u32, index: u32) -> u32 {
        let Ok(settings) = maps::current_settings() else { return 0 };
        let Ok(set) = maps::shape_set(as_table(table).shape_set(ctx.flow.family)) else { return 0 };
        let Some(shape) = set.shapes.get(opaque(index) as usize) else { return 0 };
        if read_once(&shape.lowest_rank) > ctx.best.0 {
            0
        } else {
            head(shape, &ctx.flow, ctx.side(), settings)
        }
    }
);

/// The first filter of the flow's list in this shape, or 0.
#[inline(always)]
pub fn head(shape: &Shape, flow: &Tuple, side: usize, settings: &Settings) -> u32 {
    let place = shape.place(flow, settings.seed, settings.hash_buckets);
    let Ok(hash_bucket) = maps::hash_bucket(place.hash_bucket) else { return 0 };
    let tags = Tags::from_word(Atomic::of(&mut hash_bucket.tags).load());
    let Some(list) =
        tags.list(place.tag).and_then(|at| hash_bucket.lists.get(opaque(at as u32) as usize))
    else {
        return 0;
    };
    let first = read_once(&list.first);
    let hint = read_once(&list.hint);
    if let Ok(counters) = maps::rule_counters(hint >> 1) {
        read_once(if side == 0 {
            &counters.uplink.expires_ns
        } else {
            &counters.downlink.expires_ns
        });
    }
    if hint & 1 != 0
        && let Ok(translation) = maps::translation(first)
    {
        read_once(&translation.latch);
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
    fn walk(ctx: &mut PacketContext, table: u32, first: u32) -> bool {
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
