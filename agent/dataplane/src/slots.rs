//! Hands out the indexes of an array map, and counts the references to each.

pub(crate) struct Slots {
    references: Vec<u32>,
    free: Vec<u32>,
    /// No index from here on has been handed out.
    fresh: u32,
}

impl Slots {
    pub(crate) fn new(entries: u32) -> Self {
        Self { references: vec![0; entries as usize], free: Vec::new(), fresh: 1 }
    }

    /// An index with one reference.
    pub(crate) fn take(&mut self) -> Option<u32> {
        let index = self.free.pop().or_else(|| {
            ((self.fresh as usize) < self.references.len()).then(|| {
                self.fresh += 1;
                self.fresh - 1
            })
        })?;
        self.references[index as usize] = 1;
        Some(index)
    }

    /// Tells whether this is the index's first reference. Index 0 stands for none.
    pub(crate) fn retain(&mut self, index: u32) -> bool {
        index != 0 && {
            self.references[index as usize] += 1;
            self.references[index as usize] == 1
        }
    }

    /// Tells whether that was the last reference.
    pub(crate) fn release(&mut self, index: u32) -> bool {
        let last = index != 0 && {
            self.references[index as usize] -= 1;
            self.references[index as usize] == 0
        };
        if last {
            self.free.push(index);
        }
        last
    }

    pub(crate) fn is_taken(&self, index: u32) -> bool {
        self.references[index as usize] != 0
    }

    /// Frees all that `retain` has not claimed, after the maps of an earlier run were read.
    pub(crate) fn settle(&mut self) {
        let last = self.references.iter().rposition(|&references| references != 0).unwrap_or(0);
        self.fresh = u32::try_from(last + 1).unwrap_or(u32::MAX);
        self.free = (1..self.fresh).rev().filter(|&index| !self.is_taken(index)).collect();
    }

    pub(crate) fn taken(&self) -> usize {
        self.fresh as usize - 1 - self.free.len()
    }
}
