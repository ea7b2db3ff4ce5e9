//! Hands out the indexes of an array map, and counts the references to each.
//!
//! A packet waits longer for an entry the more pages the busy entries are spread over. So entries
//! of one kind are given neighbouring slots, as long as that leaves no slot unusable.

use foldhash::HashMap;

/// The slots that are set aside for a kind at a time: a few pages.
const RUN: u32 = 64;

/// Entries that are likely to be busy together. The default stands for any.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Kind(pub(crate) u64);

pub(crate) struct Slots {
    references: Vec<u32>,
    taken: usize,
    /// The kind of each run that has been opened.
    runs: Vec<Kind>,
    /// The free slots of those runs.
    free: HashMap<Kind, Vec<u32>>,
}

impl Slots {
    pub(crate) fn new(entries: u32) -> Self {
        let references = vec![0; entries as usize];
        Self { references, taken: 0, runs: Vec::new(), free: HashMap::default() }
    }

    /// An index with one reference.
    pub(crate) fn take(&mut self) -> Option<u32> {
        self.take_beside(Kind::default())
    }

    pub(crate) fn take_beside(&mut self, kind: Kind) -> Option<u32> {
        let index = self.pop(kind).or_else(|| self.pop(Kind::default())).or_else(|| {
            self.open_run(kind);
            self.pop(kind).or_else(|| self.free.values_mut().find_map(Vec::pop))
        })?;
        self.retain(index);
        Some(index)
    }

    fn pop(&mut self, kind: Kind) -> Option<u32> {
        self.free.get_mut(&kind)?.pop()
    }

    /// Does nothing if all are open.
    fn open_run(&mut self, kind: Kind) {
        let start = self.runs.len() * RUN as usize;
        let Some(rest) = self.references.get(start..).filter(|rest| !rest.is_empty()) else {
            return;
        };
        let indexes = u32::try_from(start).unwrap_or(u32::MAX)..;
        let run = indexes.zip(rest).take(RUN as usize);
        let free = self.free.entry(kind).or_default();
        let before = free.len();
        free.extend(run.filter_map(|(index, &count)| (index != 0 && count == 0).then_some(index)));
        free[before..].reverse();
        self.runs.push(kind);
    }

    /// Tells whether this is the index's first reference. Index 0 stands for none.
    pub(crate) fn retain(&mut self, index: u32) -> bool {
        let first = index != 0 && {
            self.references[index as usize] += 1;
            self.references[index as usize] == 1
        };
        self.taken += usize::from(first);
        first
    }

    /// Tells whether that was the last reference.
    pub(crate) fn release(&mut self, index: u32) -> bool {
        let last = index != 0 && {
            self.references[index as usize] -= 1;
            self.references[index as usize] == 0
        };
        if last {
            self.taken -= 1;
            self.free.entry(self.runs[(index / RUN) as usize]).or_default().push(index);
        }
        last
    }

    pub(crate) fn is_taken(&self, index: u32) -> bool {
        self.references[index as usize] != 0
    }

    /// Frees all that `retain` has not claimed, after the maps of an earlier run were read.
    pub(crate) fn settle(&mut self) {
        let last = self.references.iter().rposition(|&references| references != 0);
        while last.is_some_and(|last| self.runs.len() <= last / RUN as usize) {
            self.open_run(Kind::default());
        }
    }

    pub(crate) fn taken(&self) -> usize {
        self.taken
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn kinds_that_take_turns_share_no_run_while_there_is_room() {
        let mut slots = Slots::new(100 * RUN);
        let mut runs = [BTreeSet::new(), BTreeSet::new()];
        for turn in 0..1000 {
            let index = slots.take_beside(Kind(1 + turn % 2)).unwrap();
            runs[usize::from(turn % 2 == 1)].insert(index / RUN);
            if turn % 3 == 0 {
                slots.release(index);
            }
        }
        assert!(runs[0].is_disjoint(&runs[1]));
        assert_eq!(runs.map(|runs| runs.len()), [6, 6]);
    }

    #[test]
    fn every_slot_but_0_can_be_taken_whatever_the_kinds_and_after_adoption() {
        let mut slots = Slots::new(1000);
        for index in [3, 64, 700] {
            slots.retain(index);
        }
        slots.settle();
        slots.release(64);
        let taken: Vec<_> = (0..).map_while(|turn| slots.take_beside(Kind(turn % 50))).collect();
        let expected: BTreeSet<_> = (1..1000).filter(|index| ![3, 700].contains(index)).collect();
        assert_eq!((taken.len(), slots.taken()), (997, 999));
        assert_eq!(BTreeSet::from_iter(taken), expected);
    }
}
