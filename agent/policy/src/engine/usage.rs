//! When usage records are cut.

use std::collections::BTreeMap;

use super::Engine;
use super::draft::Draft;
use crate::enforce::{Enforcer, RuleId, Usage};
use crate::rules::metering::gather;
use crate::session::Reported;
use crate::{Output, RecordReason, UsageRecord};

impl Engine {
    /// Takes the final counters of a rule whose removal is committed, at any time, in or between
    /// batches. Gives the last record once every rule that shares it has been retired, and
    /// nothing for a rule that was not metered. Pass `Usage::default()` if the kernel has none.
    pub fn rule_retired(&mut self, rule: RuleId, usage: &Usage) -> Option<UsageRecord> {
        self.retiring.retire(rule, usage, self.ids.counter_epoch)
    }

    /// A period without traffic has no record, and becomes part of the next.
    pub(super) fn record_interval(&mut self, draft: &mut Draft, enforcer: &impl Enforcer) {
        let Draft { key, now, ref mut session, .. } = *draft;
        if now < session.metered_since.after(self.settings().metering.interval.0) {
            return;
        }
        let epoch = self.ids.counter_epoch;
        let mut covered = BTreeMap::new();
        let rules = session.rules.iter().map(|(name, rule)| (name, &**rule));
        for mut open_record in gather(key, session, rules, RecordReason::Interval, now) {
            let before = covered.len();
            for (rule, reported) in std::mem::take(&mut open_record.members) {
                if let Some(usage) = enforcer.usage(rule)
                    && open_record.add(reported, &usage, epoch)
                {
                    covered.insert(rule, Reported::at(&usage, epoch));
                }
            }
            if covered.len() > before {
                self.batch.outputs.push(Output::Usage(Box::new(open_record.finish())));
                session.metered_since = now;
            }
        }
        for rule in session.rules.values_mut() {
            rule.reported = covered.get(&rule.id).copied().or(rule.reported);
        }
    }

    /// Closes the accounts of the rules that a step removes, or charges differently.
    pub(super) fn close_usage(&mut self, draft: &mut Draft, enforcer: &impl Enforcer) {
        let Draft { key, now, ref mut session, ref rules_before, .. } = *draft;
        let epoch = self.ids.counter_epoch;
        let mut removed = Vec::new();
        for (name, old) in rules_before {
            let Some(old) = old.as_deref() else { continue };
            let Some(new) = session.rules.get_mut(name).filter(|new| new.id == old.id) else {
                removed.push((name, old));
                continue;
            };
            if new.charging == old.charging
                || new.charging.metering.or(old.charging.metering).is_none()
            {
                continue;
            }
            let Some(usage) = enforcer.usage(old.id) else { continue };
            new.reported = Some(Reported::at(&usage, epoch));
            for mut open_record in
                gather(key, session, [(name, old)].into_iter(), RecordReason::Change, now)
            {
                if open_record.add(old.reported, &usage, epoch) {
                    self.batch.outputs.push(Output::Usage(Box::new(open_record.finish())));
                }
            }
        }
        self.batch.retiring.extend(gather(
            key,
            session,
            removed.into_iter(),
            RecordReason::End,
            now,
        ));
    }
}
