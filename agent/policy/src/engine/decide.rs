//! Applies a whole decision to a session, and ends sessions.

use std::collections::BTreeSet;

use super::draft::Draft;
use super::{Engine, folded, is_same};
use crate::enforce::{Enforcer, GroupId};
use crate::messages::decision::overwrite;
use crate::messages::qos::DIRECTIONS;
use crate::rules::binding::bound_rule;
use crate::session::{Bearer, Lease, PendingCcr, Session, Terms};
use crate::{
    BoundRule, Cause, ControlResult, CreditKind, Decision, FlowStatus, Install, Installed,
    Lifetime, Name, Phase, Refusal, Sender, TerminationCause,
};

impl Engine {
    /// The whole decision as one edit, so that it happens whole or not at all.
    pub(super) fn edit_whole(
        &mut self,
        draft: &mut Draft,
        decision: &Decision,
    ) -> Result<(), Refusal> {
        self.set_terms_and_remove(draft, decision)?;
        installs(decision).try_for_each(|install| self.install(draft, install))
    }

    /// Gives the failures of single rules. If the session's own terms fail nothing is installed,
    /// since the rules would run without the limits that were meant for them.
    pub(super) fn decide_each(
        &mut self,
        draft: &mut Draft,
        decision: &Decision,
        enforcer: &mut impl Enforcer,
    ) -> Result<Vec<Refusal>, Refusal> {
        self.step(draft, enforcer, |engine, draft| engine.set_terms_and_remove(draft, decision))?;
        let mut failures = Vec::new();
        for install in installs(decision) {
            let result = self.step(draft, enforcer, |engine, draft| engine.install(draft, install));
            // The data plane may blame a member of a base, but it is the base that was asked for.
            let subject = install.what.subject();
            failures.extend(result.err().map(|refusal| Refusal { subject, ..refusal }));
        }
        Ok(failures)
    }

    fn set_terms_and_remove(
        &mut self,
        draft: &mut Draft,
        decision: &Decision,
    ) -> Result<(), Refusal> {
        self.check_id("a Class", decision.class.as_ref())?;
        self.check_groups(decision.multicast.as_deref())?;
        for subject in &decision.remove {
            Self::remove(draft, subject);
        }
        for name in decision.install.iter().filter_map(removed_by) {
            draft.remove_rule(name);
        }

        let terms = &mut draft.session.terms;
        if let Some(qos) = &decision.qos {
            terms.qos.get_or_insert_default().merge(qos);
        }
        for (name, qos) in &decision.bearers {
            let limit = self.settings().limits.bearers_per_session;
            if let Some(bearer) = terms.bearers.iter_mut().find(|bearer| bearer.name == *name) {
                bearer.qos.merge(qos);
            } else if terms.bearers.len() < limit {
                self.check_name("a bearer's id", Some(name))?;
                let id = GroupId(self.new_group_id());
                terms.bearers.push(Bearer { name: name.clone(), id, qos: *qos });
            } else {
                return Err(Refusal::over_limit("bearers", limit, "limits.bearers_per_session"));
            }
        }
        for direction in DIRECTIONS {
            overwrite(&mut terms.aggregate[direction], decision.aggregate[direction].as_ref());
        }
        terms.priority = decision.priority.unwrap_or(terms.priority);
        if let Some(groups) = &decision.multicast {
            terms.multicast.clone_from(groups);
        }
        match decision.lifetime {
            Some(Lifetime::Limited { seconds, grace_seconds }) => {
                terms.lease =
                    Some(Lease { granted: draft.now, seconds, grace_seconds, asked: false });
            }
            Some(Lifetime::Unlimited) => terms.lease = None,
            None => {}
        }
        Ok(())
    }

    /// Takes from a decision what the kernel has no part in.
    pub(super) fn note(&self, session: &mut Session, sender: &Sender, decision: &Decision) {
        let owner = &mut session.owner;
        owner.host = Some(folded(&sender.host));
        owner.realm = (!is_same(&sender.realm, &owner.peer_realm)).then(|| folded(&sender.realm));
        owner.generation = self.servers.generation;
        if self.check_id("a Class", decision.class.as_ref()).is_ok() {
            overwrite(&mut session.class, decision.class.as_ref());
        }
        if let Some(events) = &decision.events {
            session.subscribe(events);
        }
        // The PD-PE's choice replaces the subscriber's preference (clause 6.2.1.2).
        if decision.bearer_control_mode.is_some() {
            session.access.get_or_insert_default().bearer_control_mode =
                decision.bearer_control_mode;
        }
    }

    pub(super) fn check_id(&self, what: &str, id: Option<&Name>) -> Result<(), Refusal> {
        let limit = self.settings().limits.id_length;
        if id.is_some_and(|id| id.as_bytes().len() > limit) {
            return Err(Refusal::over_limit(
                &format!("octets in {what}"),
                limit,
                "limits.id_length",
            ));
        }
        Ok(())
    }

    /// Shuts the session's gates and frees what it holds. With a `cause` the PD-PE is told, and
    /// the session lingers until it has been. After an error the session is as it was.
    pub(super) fn end(
        &mut self,
        mut draft: Draft,
        cause: Option<TerminationCause>,
        enforcer: &mut impl Enforcer,
    ) -> Result<(), Refusal> {
        self.step(&mut draft, enforcer, |_, draft| {
            draft.remove_rules(|_, _| true);
            let addresses = std::mem::take(&mut draft.session.terms.addresses);
            draft.session.terms = Terms { addresses, ..Terms::default() };
            Ok(())
        })?;
        let ended = "the session ended before the PD-PE answered";
        self.tell_all_waiting(&draft, ControlResult::Failed, ended);
        self.refuse_held(draft.key, &Refusal::new(Cause::UnknownSession, ended));
        let Some(cause) = cause else {
            self.batch.now = Some(draft.now);
            self.table.delete(draft.key);
            return Ok(());
        };
        let session = &mut draft.session;
        if let Some(unsent) = session.pending_ccrs.iter().find(|ccr| ccr.attempts == 0) {
            session.next_number = unsent.number;
        }
        session.pending_ccrs.clear();
        session.phase = Phase::Closing;
        session.events = 0;
        session.answered = None;
        session.queue_ccr(PendingCcr::new(CreditKind::Termination(cause), draft.now));
        self.keep(draft);
        Ok(())
    }
}

/// The rule that an install removes by its status.
pub(super) fn removed_by(install: &Install) -> Option<&Name> {
    match &install.what {
        Installed::Definition(rule) if rule.status == Some(FlowStatus::Removed) => Some(&rule.name),
        _ => None,
    }
}

pub(super) fn installs(decision: &Decision) -> impl Iterator<Item = &Install> {
    decision.install.iter().filter(|install| removed_by(install).is_none())
}

/// The bound rules among those that `decision` defines, in its order.
pub(super) fn bound_rules(session: &Session, decision: &Decision) -> Vec<BoundRule> {
    let mut seen = BTreeSet::new();
    installs(decision)
        .filter_map(|install| {
            let Installed::Definition(definition) = &install.what else { return None };
            let name = &definition.name;
            bound_rule(name, session.rules.get(name)?).filter(|_| seen.insert(name))
        })
        .collect()
}
