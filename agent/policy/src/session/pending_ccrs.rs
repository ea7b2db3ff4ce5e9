//! The queue of a session's requests to its PD-PE.

use super::{PendingCcr, Session};
use crate::enforce::Timestamp;
use crate::{CreditKind, Refusal, Subject};

/// The most requests that a session queues. Further ones are folded into the last.
pub(crate) const MAX_PENDING_CCRS: usize = 16;
/// The most entries in each list of one request.
pub(crate) const MAX_REPORTS: usize = 4096;

impl Session {
    /// Queues a request, and gives the number of the one that will carry it.
    pub(crate) fn queue_ccr(&mut self, mut ccr: PendingCcr) -> u32 {
        let full = self.pending_ccrs.len() >= MAX_PENDING_CCRS;
        if let Some(last) = self.pending_ccrs.back_mut().filter(|_| full) {
            last.absorb(ccr);
            return last.number;
        }
        ccr.reports.truncate(MAX_REPORTS);
        let number = self.next_number;
        self.next_number = number.wrapping_add(1);
        self.pending_ccrs.push_back(PendingCcr { number, ..ccr });
        number
    }

    /// Says of a failure whether its rule is still active, as it is after a failed modification.
    pub(crate) fn assess(&self, failure: Refusal) -> Refusal {
        let still_active = match &failure.subject {
            Some(Subject::Rule(name)) => self.rules.contains_key(name),
            Some(Subject::Base(name)) => self.terms.bases.iter().any(|base| base.name == *name),
            None => false,
        };
        Refusal { still_active, ..failure }
    }
}

impl PendingCcr {
    pub(crate) fn new(kind: CreditKind, now: Timestamp) -> Self {
        Self {
            kind,
            number: 0,
            attempts: 0,
            failed: false,
            due: now,
            renews: false,
            synchronization: false,
            events: Vec::new(),
            bearer: None,
            traffic: Vec::new(),
            reports: Vec::new(),
            bindings: Vec::new(),
        }
    }

    /// Takes in a later request. Of two reports on one rule, the later is the truth.
    fn absorb(&mut self, later: Self) {
        fn replace<T>(list: &mut Vec<T>, later: Vec<T>, same: impl Fn(&T, &T) -> bool) {
            list.retain(|old| !later.iter().any(|new| same(old, new)));
            list.extend(later);
            list.truncate(MAX_REPORTS);
        }

        self.renews |= later.renews;
        self.synchronization |= later.synchronization;
        replace(&mut self.events, later.events, PartialEq::eq);
        replace(&mut self.traffic, later.traffic, PartialEq::eq);
        replace(&mut self.reports, later.reports, |old, new| old.subject == new.subject);
        replace(&mut self.bindings, later.bindings, |old, new| old.name == new.name);
    }
}
