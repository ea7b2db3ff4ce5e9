//! Finds the first filter that takes a flow: one list for each shape in use.

use rwgate_layout::{
    Filter, MAX_LIST_WALK, MAX_SHAPES, Settings, Shape, Table, Tags, Tuple, bucket::Word,
};

use crate::{
    atomic::{Atomic, once, opaque},
    job::Job,
    latch, maps,
};

/// Sets `job.found`, and tells whether there is one.
#[inline(always)]
pub fn find(job: &mut Job, table: Table) -> bool {
    classify(job, table as u32)
}

stage!(
    fn classify(job: &mut Job, table: u32) -> bool {
        (job.found, job.passed_over, job.best) = (0, 0, (u64::MAX, u64::MAX));
        let Ok(settings) = maps::current_settings() else { return false };
        let Ok(set) = maps::shape_set(as_table(table).shape_set(job.flow.family)) else {
            return false;
        };
        let mut in_use = once(&set.in_use);
        for index in 0..MAX_SHAPES {
            if in_use == 0 {
                break;
            }
            let shape = &set.shapes[index];
            if in_use & 1 != 0
                && once(&shape.lowest_rank) <= job.best.0
                && let first @ 1.. = head(shape, &job.flow, job.side(), settings)
            {
                let next = consider(job, table, first);
                if next != 0 {
                    walk(job, table, next);
                }
            }
            in_use >>= 1;
        }
        job.found != 0
    }
);

/// The first filter of the flow's list in this shape, or 0.
#[inline(always)]
pub fn head(shape: &Shape, flow: &Tuple, side: usize, settings: &Settings) -> u32 {
    let place = shape.place(flow, settings.seed, settings.shelves);
    let Ok(shelf) = maps::shelf(place.shelf) else { return 0 };
    let tags = Tags::from_word(Atomic::of(&mut shelf.tags).load());
    let Some(list) =
        tags.list(place.tag).and_then(|at| shelf.lists.get(opaque(at as u32) as usize))
    else {
        return 0;
    };
    let (first, hint) = (once(&list.first), once(&list.hint));
    if let Ok(counters) = maps::rule_counters(hint >> 1) {
        once(if side == 0 { &counters.uplink.expires_ns } else { &counters.downlink.expires_ns });
    }
    if hint & 1 != 0
        && let Ok(translation) = maps::translation(first)
    {
        once(&translation.latch);
    }
    first
}

/// Whether packets of this generation see the filter.
#[inline(always)]
pub fn is_live(filter: &Filter, generation: u64) -> bool {
    (filter.born..once(&filter.dies)).contains(&generation)
}

#[inline(always)]
fn as_table(table: u32) -> Table {
    // SAFETY: `find` made the number from a `Table`.
    unsafe { core::mem::transmute(table as u8) }
}

stage!(
    fn walk(job: &mut Job, table: u32, first: u32) -> bool {
        let mut next = first;
        for _ in 0..MAX_LIST_WALK {
            next = consider(job, table, next);
            if next == 0 {
                return true;
            }
        }
        false
    }
);

stage!(
    /// Returns the next filter worth a look. A list is in rank order, so the walk ends at its
    /// first match, or at a filter that could not beat an earlier list's match.
    fn consider(job: &mut Job, table: u32, index: u32) -> u32 {
        let Ok(filter) = maps::filter(index) else { return 0 };
        if filter.rank() >= job.best {
            return 0;
        }
        if filter.takes(as_table(table), &job.flow) && is_live(filter, job.generation) {
            // The latch stands in for the filter's source, so other sources do not match.
            if !filter.latching || latch::latch_admits(job, filter.translation) {
                (job.found, job.best) = (index, filter.rank());
                return 0;
            }
            job.passed_over = index;
        }
        once(&filter.next)
    }
);
