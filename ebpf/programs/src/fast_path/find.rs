//! The usual case of the [classifier](crate::classify), inline: few shapes, and no list to walk
//! beyond its first filter. The classifier goes on from where that ends. There is no loop, which
//! would take the verifier past its limit.

use core::intrinsics::{cold_path, likely};

use rwgate_layout::{Direction, Filter, HashBucket, Shape, ShapeSet, Table};

use super::{Passage, Sort, Step, require};
use crate::{
    atomic::read_once,
    classify::{self, NO_RANK},
    context::Known,
    frame::Frame,
    latch, maps, order, scope,
};

/// The best filter so far, or 0, and its rank.
type Best = (u32, (u64, u64));

/// A key's hash bucket, and its tag there.
type Tagged = (&'static mut HashBucket, u8);

impl<F: Frame> Passage<'_, F> {
    /// Fills in `ctx.handover`.
    #[inline(always)]
    pub(super) fn search(&mut self) -> Step<Sort> {
        self.ctx.handover.generation = read_once(&self.settings.generation);
        self.ctx.handover.is_way_known = false;
        require(scope::has_plain_destination(&self.flow))?;
        let is_to_port = scope::may_be_local(&self.flow.destination, self.runtime);
        let mut found = 0;
        if is_to_port {
            require(scope::is_gateway_port(self.flow.destination_port, self.settings))?;
            // A filter for a gateway port names its address, so a match proves what the hint only
            // suggests.
            found = self.find_at_port()?;
            require(found != 0 || scope::is_in_pool(&self.flow.destination, self.flow.family))?;
        }
        // A subscriber reaches a core-side gateway port by a rule of its own, in two hops.
        let is_unbound = is_to_port && found == 0;
        if !is_to_port || (is_unbound && self.direction == Direction::Uplink) {
            found = match self.filter_from_xdp() {
                Some(found) => found,
                None => self.find_in_shapes()?,
            };
        }
        // Filter 0 is all zeros.
        let filter = &*maps::filter(found)?;
        // For any source but the one that holds the latch, the filter may not be the packet's.
        require(
            likely(!filter.latching)
                || latch::is_settled_on(&self.flow, maps::translation(filter.translation)?),
        )?;
        let handover = &mut self.ctx.handover;
        (handover.found, handover.is_unbound) = (found, is_unbound);
        handover.known = if is_to_port { Known::AtGatewayPort } else { Known::InTransit };
        let is_plain = found != 0
            && !is_to_port
            && (filter.translation | filter.action_set) == 0
            && !self.settings.has_deny_list;
        Ok(if is_plain { Sort::Plain } else { Sort::Other })
    }

    #[inline(always)]
    fn is_live(&self, filter: &Filter) -> bool {
        classify::is_live(filter, self.ctx.handover.generation)
    }

    /// The first filter that takes the flow, or 0. Its latch is yet to be checked.
    #[inline(always)]
    fn find_in_shapes(&mut self) -> Step<u32> {
        let table = Table::rules(self.direction);
        let set = &*maps::shape_set(table.shape_set(self.flow.family))?;
        let in_use = read_once(&set.in_use);
        let first_hash_bucket = self.hash_bucket(&set.shapes[0])?;
        // The way needs nothing of the rule, so the CPU works it out while it waits for this read.
        read_once(&first_hash_bucket.0.tags.spilled);
        self.foresee_way();
        let mut best = (0, NO_RANK);
        let Some(first_shape) =
            self.probe_first_shapes(set, in_use, first_hash_bucket, &mut best)?
        else {
            return Ok(best.0);
        };
        cold_path();
        let ctx = self.share();
        (ctx.found, ctx.best) = best;
        ctx.passed_over = 0;
        classify::classify(ctx, table as u32, first_shape);
        self.classifiers_result()
    }

    /// The same, in the list of the flow's gateway port.
    #[inline(always)]
    fn find_at_port(&mut self) -> Step<u32> {
        let table = Table::ports(self.direction);
        order::prefetch(&self.flow);
        let first = classify::head_at_port(&self.flow, self.direction as usize, self.settings);
        let filter = &*maps::filter(first)?;
        let is_match = first != 0 && filter.takes(table, &self.flow) && self.is_live(filter);
        let next = if is_match { 0 } else { read_once(&filter.next) };
        let best = if is_match { (first, filter.rank()) } else { (0, NO_RANK) };
        // Only ports with very many filters have any in shapes.
        let in_use = read_once(&maps::shape_set(table.shape_set(self.flow.family))?.in_use);
        if likely(next == 0 && in_use == 0) {
            return Ok(best.0);
        }
        let ctx = self.share();
        (ctx.found, ctx.best) = best;
        ctx.passed_over = 0;
        if next != 0 {
            classify::walk(ctx, table as u32, next);
        }
        classify::classify(ctx, table as u32, 0);
        self.classifiers_result()
    }

    /// Whether a latch admits another source depends on the payload, which only the pipeline reads.
    #[inline(always)]
    fn classifiers_result(&self) -> Step<u32> {
        require(self.ctx.passed_over == 0)?;
        Ok(self.ctx.found)
    }

    #[inline(always)]
    fn hash_bucket(&self, shape: &Shape) -> Step<Tagged> {
        let place = shape.place(&self.flow, self.settings.seed, self.settings.hash_buckets);
        Ok((maps::hash_bucket(place.hash_bucket)?, place.tag))
    }

    /// Returns the first shape that is left to the classifier, if any is.
    #[inline(always)]
    fn probe_first_shapes(
        &self,
        set: &ShapeSet,
        in_use: u64,
        first: Tagged,
        best: &mut Best,
    ) -> Step<Option<u32>> {
        if in_use & 1 != 0 && !self.probe(first, best)? {
            return Ok(Some(0));
        }
        macro_rules! probe {
            ($($slot:literal)+) => {$(
                if likely(in_use >> $slot == 0) {
                    return Ok(None);
                }
                let shape = &set.shapes[$slot];
                if in_use & 1 << $slot != 0
                    && read_once(&shape.lowest_rank) <= best.1.0
                    && !self.probe(self.hash_bucket(shape)?, best)?
                {
                    return Ok(Some($slot));
                }
            )+};
        }
        probe!(1 2 3 4 5);
        Ok((in_use >> 6 != 0).then_some(6))
    }

    /// Tells whether the first filter of the shape's list settles the matter.
    #[inline(always)]
    fn probe(&self, (hash_bucket, tag): Tagged, best: &mut Best) -> Step<bool> {
        let (table, (_, rank)) = (Table::rules(self.direction), *best);
        let Some(list) = classify::list(hash_bucket, tag) else { return Ok(true) };
        let index = classify::fetch_first(list, self.direction as usize);
        if index == 0 {
            return Ok(true);
        }
        let filter = &*maps::filter(index)?;
        if !likely(filter.takes(table, &self.flow) && self.is_live(filter)) {
            return Ok(read_once(&filter.next) == 0);
        }
        if filter.rank() < rank {
            *best = (index, filter.rank());
        }
        Ok(true)
    }
}
