//! A set of bounded size that forgets its oldest members first.

use std::collections::{HashMap, VecDeque};
use std::hash::Hash;

use crate::enforce::Timestamp;

pub(crate) struct Recent<T> {
    until: HashMap<T, Timestamp>,
    order: VecDeque<(T, Timestamp)>,
    limit: usize,
}

impl<T: Copy + Eq + Hash> Recent<T> {
    pub(crate) fn new(limit: usize) -> Self {
        Self { until: HashMap::new(), order: VecDeque::new(), limit }
    }

    pub(crate) fn insert(&mut self, member: T, until: Timestamp) {
        if self.order.len() >= self.limit
            && let Some((oldest, its_end)) = self.order.pop_front()
            // It may have been inserted again since.
            && self.until.get(&oldest) == Some(&its_end)
        {
            self.until.remove(&oldest);
        }
        self.until.insert(member, until);
        self.order.push_back((member, until));
    }

    pub(crate) fn contains(&self, member: T, now: Timestamp) -> bool {
        self.until.get(&member).is_some_and(|&until| now < until)
    }
}
