//! Reserves guaranteed rates against the configured capacity.

use rwgate_text::Rate;

use super::Engine;
use super::draft::Draft;
use crate::enforce::Direction;
use crate::messages::qos::DIRECTIONS;
use crate::session::Rule;
use crate::{Cause, Refusal, Subject};

impl Engine {
    /// Admits, downgrades or refuses the rules that the step has touched. They are weighed
    /// together, so one may grow by what another gives up.
    pub(super) fn admit(&self, draft: &mut Draft) -> Result<(), Refusal> {
        let admission = &self.settings().admission;
        let limited = admission.uplink.or(admission.downlink).is_some();
        let mut claims = Vec::new();
        for (name, before) in &draft.rules_before {
            let Some(rule) = draft.session.rules.get_mut(name) else { continue };
            let held = before.as_deref().is_some_and(|before| holds_enough(before, rule));
            rule.downgraded = limited && rule.qos.has_guarantee() && !held;
            if rule.downgraded {
                let priority = rule.priority.unwrap_or(draft.session.terms.priority);
                claims.push((rule.may_downgrade, rule.id, priority, name.clone()));
            }
        }
        self.check_fit(draft, draft.session.terms.priority)?;

        // Those that cannot be downgraded go first, or a lenient rule could fail the request.
        claims.sort();
        for (may_downgrade, _, priority, name) in claims {
            let set_downgraded = |draft: &mut Draft, downgraded| {
                if let Some(rule) = draft.session.rules.get_mut(&name) {
                    rule.downgraded = downgraded;
                }
            };
            set_downgraded(draft, false);
            match self.check_fit(draft, priority) {
                Ok(()) => {}
                Err(_) if may_downgrade => set_downgraded(draft, true),
                Err(refusal) => return Err(refusal.about(Subject::Rule(name))),
            }
        }
        Ok(())
    }

    fn check_fit(&self, draft: &Draft, priority: u8) -> Result<(), Refusal> {
        let admission = &self.settings().admission;
        let kept = if priority < admission.high_priority { admission.priority_percent } else { 0 };
        for direction in DIRECTIONS {
            let (key, capacity) = match direction {
                Direction::Uplink => ("uplink", admission.uplink),
                Direction::Downlink => ("downlink", admission.downlink),
            };
            let Some(capacity) = capacity else { continue };
            let usable = u128::from(capacity.0) * u128::from(100 - kept) / 100;
            let others = self.table.census.reserved[direction]
                - u128::from(draft.stored_reservation[direction]);
            let room = u64::try_from(usable.saturating_sub(others)).unwrap_or(u64::MAX);
            let wanted = draft.session.reserved(direction);
            // What a session holds it keeps, also if the capacity has been lowered since.
            if wanted > room.max(draft.reservation_before[direction]) {
                let message = format!(
                    "the session's guaranteed {key} rate of {} does not fit in the {} left at \
                     priority {priority}; ccr for less, or raise admission.{key}",
                    Rate(wanted),
                    Rate(room),
                );
                return Err(Refusal::new(Cause::Resources, message));
            }
        }
        Ok(())
    }
}

/// Whether a rule asks for no more than it was admitted with. It is then not weighed again, since
/// rules of high priority may since have taken the total past what its own may reach.
fn holds_enough(before: &Rule, after: &Rule) -> bool {
    before.id == after.id
        && !before.downgraded
        && before.placement.bearer == after.placement.bearer
        && DIRECTIONS.iter().all(|&way| after.qos.guaranteed(way) <= before.qos.guaranteed(way))
}
