//! The usual case of the [classifier](crate::classify), inline: few shapes, and no list to walk
//! beyond its first filter. There is no loop, which would take the verifier past its limit.

use rwgate_layout::{Direction, Settings, Shape, Table, Tuple};

use super::require;
use crate::{atomic::read_once, classify, context::PacketContext, maps};

pub struct Search {
    pub direction: Direction,
    pub generation: u64,
    pub settings: &'static Settings,
}

/// The best filter so far, or 0, and its rank.
type Best = (u32, (u64, u64));

impl Search {
    /// The first filter that takes the flow, or 0 if there is none. `None` where a latch is in
    /// question, which is the pipeline's to judge.
    #[inline(always)]
    pub fn first(&self, ctx: &mut PacketContext, table: Table, flow: &Tuple) -> Option<u32> {
        match self.at_heads(table, flow) {
            None => self.in_full(ctx, table, flow),
            found => found,
        }
    }

    #[inline(always)]
    pub fn require_not_denied(&self, ctx: &mut PacketContext, flow: &Tuple) -> Option<()> {
        require(
            !self.settings.has_deny_list
                || self.in_full(ctx, Table::deny(self.direction), flow)? == 0,
        )
    }

    #[inline(always)]
    fn in_full(&self, ctx: &mut PacketContext, table: Table, flow: &Tuple) -> Option<u32> {
        ctx.flow = *flow;
        ctx.generation = self.generation;
        ctx.direction = self.direction;
        classify::find(ctx, table);
        require(ctx.passed_over == 0)?;
        Some(ctx.found)
    }

    #[inline(always)]
    fn at_heads(&self, table: Table, flow: &Tuple) -> Option<u32> {
        let set = maps::shape_set(table.shape_set(flow.family)).ok()?;
        let in_use = read_once(&set.in_use);
        let mut best = (0, (u64::MAX, u64::MAX));
        macro_rules! probe {
            ($($slot:literal)+) => {$(
                if in_use & 1 << $slot != 0 {
                    self.probe(&set.shapes[$slot], table, flow, &mut best)?;
                }
                if in_use >> $slot <= 1 {
                    return Some(best.0);
                }
            )+};
        }
        probe!(0 1 2 3 4 5);
        None
    }

    #[inline(always)]
    fn probe(&self, shape: &Shape, table: Table, flow: &Tuple, best: &mut Best) -> Option<()> {
        let (_, rank) = *best;
        if read_once(&shape.lowest_rank) > rank.0 {
            return Some(());
        }
        let index = classify::head(shape, flow, self.direction as usize, self.settings);
        if index == 0 {
            return Some(());
        }
        let filter = &*maps::filter(index).ok()?;
        if !(filter.takes(table, flow) && classify::is_live(filter, self.generation)) {
            return require(read_once(&filter.next) == 0);
        }
        if filter.rank() < rank {
            *best = (index, filter.rank());
        }
        Some(())
    }
}
