//! Frees what has died, once no packet can stand on it.

use rwgate_layout::Filter;
use rwgate_policy::enforce::{RuleId, Usage};

use super::{OWN_RULES, Tables, usage};

#[derive(Default)]
pub(crate) struct Garbage {
    pub(crate) filters: Vec<u32>,
    pub(crate) counters: Vec<u32>,
    pub(crate) unlinked: bool,
    /// No packet has seen these rules, so they have no usage to report.
    pub(crate) unborn: bool,
}

impl Tables {
    pub(crate) fn discard(&mut self, garbage: Garbage) {
        if !garbage.filters.is_empty() || !garbage.counters.is_empty() {
            self.garbage.push_back((self.grace.next_period(), garbage));
        }
    }

    pub(crate) fn has_garbage(&self) -> bool {
        !self.garbage.is_empty() || !self.resources.retired.is_empty()
    }

    pub(crate) fn collect(&mut self) {
        while let Some((_, mut garbage)) =
            self.garbage.pop_front_if(|(period, _)| self.grace.has_passed(*period))
        {
            if !std::mem::replace(&mut garbage.unlinked, true) {
                for &index in &garbage.filters {
                    self.classifier.unlink(&self.maps, index);
                }
                self.discard(garbage);
                continue;
            }
            for index in garbage.filters {
                let filter = self.maps.filters.get(index);
                self.classifier.release_shape(&self.maps, &filter);
                self.resources.release_action_set(&self.maps, filter.action_set);
                self.resources.release_translation(&self.maps, index, &filter);
                self.resources.release_counters(&self.maps, filter.counters, true);
                self.resources.filters.release(index);
                self.maps.filters.set(index, Filter::default());
            }
            for slot in garbage.counters {
                self.resources.release_counters(&self.maps, slot, !garbage.unborn);
            }
        }
    }

    /// Blocks for two grace periods.
    pub(crate) fn collect_all(&mut self) {
        while !self.garbage.is_empty() {
            self.grace.wait();
            self.collect();
        }
    }

    pub(crate) fn take_retired(&mut self) -> Vec<(RuleId, Usage)> {
        let start = self.reported.len();
        self.reported.extend(std::mem::take(&mut self.resources.retired));
        let retired = self.reported[start..].iter().map(|retired| &retired.last);
        retired
            .filter(|last| !OWN_RULES.contains(&RuleId(last.rule)))
            .map(|last| (RuleId(last.rule), usage(last, self.clock)))
            .collect()
    }

    pub(crate) fn free_retired(&mut self) {
        for retired in std::mem::take(&mut self.reported) {
            self.resources.release_counters(&self.maps, retired.slot, false);
        }
    }

    pub(crate) fn recall_retired(&mut self) {
        self.resources.retired.append(&mut self.reported);
    }
}
