//! Spares TC the search for a packet that XDP has classified already.
//!
//! Not every driver carries XDP's metadata to TC. So XDP leaves the filter in a small table of its
//! CPU, under a digest of all that the search depended on.

use rwgate_layout::{Table, pick, stir_well};

use super::Passage;
use crate::{
    frame::Frame,
    maps::{self, LEFT_TO_TC},
    receiver, report,
};

/// An entry's low bits are the index in `filters`, and the others are the digest's.
const INDEX: u64 = (1 << 26) - 1;

impl<F: Frame> Passage<'_, F> {
    #[inline(always)]
    fn entry(&self) -> Option<(*mut u64, u64)> {
        let rest = u64::from(self.flow.protocol) << 16 | u64::from(self.flow.tos) << 8;
        let digest = stir_well(self.flow_digest(), rest | self.direction as u64);
        let digest = stir_well(digest, self.ctx.handover.generation);
        let entry = maps::left_to_tc.get_ptr_mut(pick(digest << 32, LEFT_TO_TC as u32))?;
        Some((entry, digest & !INDEX))
    }

    #[inline(always)]
    pub(super) fn leave_filter_to_tc(&self) {
        if let Some((entry, digest)) = self.entry() {
            // SAFETY: it is a word of this CPU's own copy.
            unsafe { entry.write_volatile(digest | u64::from(self.ctx.handover.found) & INDEX) };
        }
    }

    /// The filter that XDP has found for this flow in this generation.
    #[inline(always)]
    pub(super) fn filter_from_xdp(&self) -> Option<u32> {
        self.frame.tc().ok()?;
        receiver::port(self.frame.ifindex()).filter(|port| port.runs_xdp)?;
        let (entry, digest) = self.entry()?;
        // SAFETY: as above.
        let entry = unsafe { entry.read_volatile() };
        let index = (entry & INDEX) as u32;
        let filter = maps::filter(index).ok()?;
        if entry & !INDEX == digest && filter.takes(Table::rules(self.direction), &self.flow) {
            return Some(index);
        }
        report::count_slow_work(|work| &mut work.rule_searches);
        None
    }
}
