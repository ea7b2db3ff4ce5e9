//! The carriers of the links, and how far the sessions have been compared with them.

use std::collections::BTreeSet;

use crate::enforce::Timestamp;
use crate::settings::names;

#[derive(Default)]
pub(super) struct Links {
    up: BTreeSet<String>,
    down: BTreeSet<String>,
    /// Whether no access link is left.
    pub all_down: bool,
    /// When to go on, and after which session's key.
    sweep: Option<(Timestamp, u64)>,
    /// A link changed behind the sweep. Starting over at once could starve the newest sessions.
    sweep_again: bool,
}

impl Links {
    pub(super) fn is_down(&self, interface: &str) -> bool {
        self.down.contains(interface)
    }

    /// An entry of `access` is down once a link that it names is, and none is known to be up.
    pub(super) fn note(&mut self, now: Timestamp, interface: &str, up: bool, access: &[String]) {
        let (to, from) =
            if up { (&mut self.up, &mut self.down) } else { (&mut self.down, &mut self.up) };
        if !to.insert(interface.into()) {
            return;
        }
        let turned = from.remove(interface) || !up;
        let has = |set: &BTreeSet<String>, entry| set.iter().any(|link| names(entry, link));
        let all_down = !access.is_empty()
            && access.iter().all(|entry| !has(&self.up, entry) && has(&self.down, entry));
        if turned || all_down != self.all_down {
            self.all_down = all_down;
            match self.sweep {
                Some((_, 1..)) => self.sweep_again = true,
                _ => self.sweep_afresh(now),
            }
        }
    }

    pub(super) fn sweep_afresh(&mut self, now: Timestamp) {
        self.sweep = Some((now, 0));
        self.sweep_again = false;
    }

    pub(super) fn next_sweep(&self) -> Option<Timestamp> {
        self.sweep.map(|(due, _)| due)
    }

    /// The key to go on after, if a step is due.
    pub(super) fn due_after(&self, now: Timestamp) -> Option<u64> {
        self.sweep.filter(|&(due, _)| due <= now).map(|(_, key)| key)
    }

    /// Ends a step at the key `last`, or at the end of the sessions.
    pub(super) fn swept(&mut self, last: Option<u64>, resume: Timestamp) {
        let after = last.or_else(|| std::mem::take(&mut self.sweep_again).then_some(0));
        self.sweep = after.map(|key| (resume, key));
    }
}
