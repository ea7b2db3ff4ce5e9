//! Session keys by the hash of a name. Hashes rather than names keep a session small.

use std::collections::BTreeSet;

use hashbrown::HashTable;

#[derive(Default)]
pub(crate) struct KeysByHash {
    /// The lowest key of each hash, found with a single cache miss.
    first: HashTable<(u64, u64)>,
    /// The others. Any number of stateless sessions may share an id, and probing past them all
    /// would make each cost more than the last.
    rest: BTreeSet<(u64, u64)>,
}

impl KeysByHash {
    /// From pairs of a hash and a key.
    pub(crate) fn of(entries: &[(u64, u64)]) -> Self {
        let mut keys = Self { first: HashTable::with_capacity(entries.len()), ..Self::default() };
        for &(hash, key) in entries {
            keys.insert(hash, key);
        }
        keys
    }

    /// Lowest first, so that neither a rollback nor a restart changes which session a name finds.
    pub(crate) fn get(&self, hash: u64) -> impl Iterator<Item = u64> + use<'_> {
        let first = self.first.find(hash, |entry| entry.0 == hash);
        first.into_iter().chain(self.rest.range((hash, 0)..=(hash, u64::MAX))).map(|entry| entry.1)
    }

    pub(crate) fn insert(&mut self, hash: u64, key: u64) {
        if let Some((_, first)) = self.first.find_mut(hash, |entry| entry.0 == hash) {
            self.rest.insert((hash, key.max(*first)));
            *first = key.min(*first);
        } else {
            self.first.insert_unique(hash, (hash, key), |entry| entry.0);
        }
    }

    pub(crate) fn remove(&mut self, hash: u64, key: u64) {
        if let Ok(entry) = self.first.find_entry(hash, |&entry| entry == (hash, key)) {
            entry.remove();
            if let Some(&next) = self.rest.range((hash, 0)..=(hash, u64::MAX)).next() {
                self.rest.remove(&next);
                self.first.insert_unique(hash, next, |entry| entry.0);
            }
        } else {
            self.rest.remove(&(hash, key));
        }
    }
}
