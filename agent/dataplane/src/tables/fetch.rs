//! Reads ahead what staging will need.
//!
//! A rule's entries lie all over large tables, and each is a wait for memory. Reads that follow one
//! another with nothing between them wait together.

use std::hint::black_box;

use rwgate_layout::Filter;
use rwgate_policy::enforce::EnforcedRule;

use super::Tables;

/// A CPU has no more reads under way than these need.
const MOST_FILTERS: usize = 2;

impl Tables {
    pub(super) fn fetch_for_new(&self, filters: &[Filter]) {
        let places: [_; MOST_FILTERS] = std::array::from_fn(|at| {
            let filter = filters.get(at)?;
            Some((self.classifier.likely_hash_bucket(filter)?, self.classifier.homes(filter)))
        });
        for (hash_bucket, homes) in places.into_iter().flatten() {
            self.maps.hash_buckets.fetch(hash_bucket);
            let Some(homes) = homes else { continue };
            self.maps.filters.fetch(homes.filter.start);
            self.maps.counters.fetch(homes.counters.start);
            black_box(self.resources.filters.is_taken(homes.filter.start));
            black_box(self.resources.counters.is_taken(homes.counters.start));
        }
    }

    pub(super) fn fetch_installed(&self, rules: &[EnforcedRule]) {
        let installed: Vec<_> =
            rules.iter().filter_map(|rule| self.installed.get(&rule.id)).collect();
        let filters = installed.iter().flat_map(|rule| rule.filters.iter().take(MOST_FILTERS));
        for index in filters.copied().collect::<Vec<_>>() {
            self.maps.filters.fetch(index);
        }
    }
}
