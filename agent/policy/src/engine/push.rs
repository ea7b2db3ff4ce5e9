//! Requests from a PD-PE (clause 6.1.2).

use std::hash::{DefaultHasher, Hash, Hasher};

use super::decide::{bound_rules, installs, removed_by};
use super::draft::Draft;
use super::{Engine, folded, is_same};
use crate::collections::table::Lookup;
use crate::enforce::{Enforcer, Timestamp};
use crate::session::{Answered, PendingCcr, Session};
use crate::{
    Accepted, Access, Application, BoundRule, Cause, ControlResult, CreditKind, Mode, Output,
    Phase, Procedure, Refusal, Request, Subject, TerminationCause, Token,
};

/// The most requests that wait for one session's first answer, and the most such sessions.
const MAX_HELD_PER_SESSION: usize = 8;
const MAX_HOLDING_SESSIONS: usize = 1024;

impl Engine {
    /// Decides on a PD-PE's request. Its [`Output::Answer`] comes with this batch or, if the
    /// request overtook its session's first answer, with a later one.
    pub fn request(
        &mut self,
        now: Timestamp,
        token: Token,
        request: Request,
        enforcer: &mut impl Enforcer,
    ) {
        self.note_sender(now, &request.sender);
        // The answer goes out before any request that it causes.
        let place = self.batch.outputs.len();
        let verdict = match self.session_of(&request) {
            Ok(Some((key, session))) if session.phase == Phase::Pending => {
                let room =
                    self.held.get(&key).map_or(self.held.len() < MAX_HOLDING_SESSIONS, |held| {
                        held.len() < MAX_HELD_PER_SESSION
                    });
                if room {
                    self.held.entry(key).or_default().push((token, request));
                    return;
                }
                Err(Self::still_pending())
            }
            Ok(Some((key, session))) => {
                self.on_session(self.draft(key, session, now), &request, enforcer)
            }
            Ok(None) => self.without_session(now, &request, enforcer),
            Err(refusal) => Err(refusal),
        };
        let verdict = verdict.map_err(|refusal| self.attribute(refusal, &request));
        self.batch.outputs.insert(place, Output::Answer(token, verdict));
    }

    /// Completes a refusal for its report. A lack that no one rule caused is put on the first.
    fn attribute(&self, mut refusal: Refusal, request: &Request) -> Refusal {
        if refusal.subject.is_none()
            && matches!(refusal.cause, Cause::Resources | Cause::Malfunction)
        {
            refusal.subject =
                installs(&request.decision).find_map(|install| install.what.subject());
        }
        match refusal.subject.as_ref().and_then(|_| self.session_of(request).ok()?) {
            Some((_, session)) => session.assess(refusal),
            None => refusal,
        }
    }

    pub(super) fn still_pending() -> Refusal {
        Refusal::new(Cause::Pending, "the session's initial request is unanswered; answer it first")
    }

    pub(super) fn refuse_held(&mut self, key: u64, refusal: &Refusal) {
        let held = self.held.remove(&key).into_iter().flatten();
        self.batch
            .outputs
            .extend(held.map(|(token, _)| Output::Answer(token, Err(refusal.clone()))));
    }

    fn session_of(&self, request: &Request) -> Result<Option<(u64, Session)>, Refusal> {
        let Request { sender, decision, .. } = request;
        let owns = |session: &Session| {
            // Whose a pending session is shows with its answer, when the request is taken again.
            let unknown = session.phase == Phase::Pending;
            session.application == sender.application
                && (unknown || is_same(&session.owner.peer_realm, &sender.peer_realm))
        };
        if let Some(class) = &decision.class {
            // A Class is unique only within a realm.
            let found =
                self.table.find(Lookup::Class(class.as_bytes())).find(|(_, session)| owns(session));
            if found.is_some() || (decision.stateless && request.procedure == Procedure::Initiate) {
                return Ok(found);
            }
        }
        match self.table.find(Lookup::Id(request.session_id.as_bytes())).next() {
            // The request names a stateless session, and its Session-Id means nothing.
            Some((_, session))
                if decision.class.is_some()
                    && session.phase != Phase::Pending
                    && (decision.stateless || session.stateless) =>
            {
                Ok(None)
            }
            Some((_, session)) if !owns(&session) => Err(Refusal::new(
                Cause::OtherRealm,
                "the session belongs to another realm or application; send this from there",
            )),
            found => Ok(found),
        }
    }

    fn without_session(
        &mut self,
        now: Timestamp,
        request: &Request,
        enforcer: &mut impl Enforcer,
    ) -> Result<Accepted, Refusal> {
        let class = request.decision.class.as_ref();
        match request.procedure {
            Procedure::Initiate => return self.initiate(now, request, enforcer),
            Procedure::Terminate => {
                let seen = |end| self.ended.contains(end, now) || self.batch.ended.contains(&end);
                if fingerprint(request).is_some_and(seen) {
                    self.counters.duplicates += 1;
                    return Ok(Accepted { class: class.cloned(), ..Accepted::default() });
                }
            }
            Procedure::Modify | Procedure::Reauthorize | Procedure::Release => {}
        }
        let id = request.session_id.abridged();
        let message = match class {
            Some(class) => {
                format!("no session has the Class `{}` or the id `{id}`", class.abridged())
            }
            None => format!("no session has the id `{id}`"),
        };
        Err(Refusal::new(Cause::UnknownSession, message + "; start it with an initial request"))
    }

    fn initiate(
        &mut self,
        now: Timestamp,
        request: &Request,
        enforcer: &mut impl Enforcer,
    ) -> Result<Accepted, Refusal> {
        self.check_room()?;
        let session = self.pushed_session(now, request)?;
        let key = self.new_group_id();
        self.modify(self.draft(key, session, now), request, enforcer)
    }

    fn pushed_session(&self, now: Timestamp, request: &Request) -> Result<Session, Refusal> {
        let Request { sender, session_id, decision, .. } = request;
        if let Some(name) = decision.install.iter().find_map(removed_by) {
            let message = "a session cannot start with a rule whose status is REMOVED";
            return Err(
                Refusal::new(Cause::RemovedAtStart, message).about(Subject::Rule(name.clone()))
            );
        }
        self.check_id("a Session-Id", Some(session_id))?;
        self.check_name("a user's name", decision.user_name.as_ref())?;
        self.check_name("a called station's id", decision.called_station.as_ref())?;

        let realm = folded(&sender.peer_realm);
        let mut session =
            Session::new(session_id.clone(), sender.application, Mode::Push, realm, now);
        session.stateless = decision.stateless && decision.class.is_some();
        let mut access = Access::default();
        access.merge(&Access {
            addresses: decision.addresses.clone(),
            user: decision.user_name.clone(),
            apn: decision.called_station.clone(),
            ..Access::default()
        });
        session.terms.addresses = std::mem::take(&mut access.addresses);
        session.access = (access != Access::default()).then(|| Box::new(access));
        Ok(session)
    }

    fn on_session(
        &mut self,
        draft: Draft,
        request: &Request,
        enforcer: &mut impl Enforcer,
    ) -> Result<Accepted, Refusal> {
        let session = &draft.session;
        if request.procedure == Procedure::Initiate && self.servers.has_forgotten(session) {
            return self.supersede(draft, request, enforcer);
        }
        // A number counts within one Session-Id (clause 7.3.3.2). A termination repeats nothing
        // while its session lives.
        if let Some(answered) = &session.answered
            && Some(answered.number) == request.number
            && *answered.under.as_ref().unwrap_or(&session.id) == request.session_id
            && request.procedure != Procedure::Terminate
        {
            self.counters.duplicates += 1;
            return Ok(self.accepted(&draft, answered.installed, answered.bindings.clone()));
        }
        let cause = match request.procedure {
            Procedure::Modify | Procedure::Reauthorize => {
                return self.modify(draft, request, enforcer);
            }
            Procedure::Initiate => {
                let message = "the session exists; modify it, or start one with another identity";
                return Err(Refusal::new(Cause::SessionExists, message));
            }
            Procedure::Terminate => None,
            Procedure::Release => Some(TerminationCause::Administrative),
        };
        let accepted = self.accepted(&draft, false, Vec::new());
        self.end(draft, cause, enforcer)?;
        self.batch.ended.extend(fingerprint(request));
        Ok(accepted)
    }

    /// A restarted PD-PE has used an id of its former life again. The request replaces all that
    /// the old session had, in one step.
    fn supersede(
        &mut self,
        mut draft: Draft,
        request: &Request,
        enforcer: &mut impl Enforcer,
    ) -> Result<Accepted, Refusal> {
        let fresh = self.pushed_session(draft.now, request)?;
        if draft.session.is_pulled() {
            return Err(Refusal::new(
                Cause::SessionExists,
                "the gateway chose this id; use another",
            ));
        }
        self.step(&mut draft, enforcer, |engine, draft| {
            draft.remove_rules(|_, _| true);
            draft.session.terms.clone_from(&fresh.terms);
            engine.edit_whole(draft, &request.decision)
        })?;
        let Session { terms, next_number, rules, .. } = draft.session;
        draft.session = Session { terms, next_number, rules, ..fresh };
        self.tell_all_waiting(&draft, ControlResult::Failed, "the PD-PE replaced the session");
        Ok(self.conclude(draft, request, Vec::new()))
    }

    fn modify(
        &mut self,
        mut draft: Draft,
        request: &Request,
        enforcer: &mut impl Enforcer,
    ) -> Result<Accepted, Refusal> {
        let decision = &request.decision;
        let failures = match request.sender.application {
            Application::Rw => {
                self.step(&mut draft, enforcer, |engine, draft| {
                    engine.edit_whole(draft, decision)
                })?;
                Vec::new()
            }
            Application::Gx => self.decide_each(&mut draft, decision, enforcer)?,
        };
        Ok(self.conclude(draft, request, failures))
    }

    /// Keeps a session whose decision is staged, and words the answer.
    fn conclude(
        &mut self,
        mut draft: Draft,
        request: &Request,
        failures: Vec<Refusal>,
    ) -> Accepted {
        let Request { sender, decision, .. } = request;
        let session = &mut draft.session;
        self.note(session, sender, decision);
        let bindings = bound_rules(session, decision);
        let installed = installs(decision).next().is_some();
        if let Some(number) = request.number {
            let under = (request.session_id != session.id).then(|| request.session_id.clone());
            session.answered =
                Some(Answered { number, under, installed, bindings: bindings.clone() });
        }
        let synchronization = decision.synchronize;
        if synchronization
            || (request.procedure == Procedure::Reauthorize && !decision.has_operation())
        {
            session.queue_ccr(PendingCcr {
                synchronization,
                ..PendingCcr::new(CreditKind::Update, draft.now)
            });
        }
        let accepted = Accepted {
            failures: failures.into_iter().map(|failure| draft.session.assess(failure)).collect(),
            synchronizing: synchronization,
            ..self.accepted(&draft, installed, bindings)
        };
        self.keep(draft);
        accepted
    }

    fn accepted(&self, draft: &Draft, installed: bool, bindings: Vec<BoundRule>) -> Accepted {
        Accepted {
            bindings,
            correlation: installed.then(|| self.correlation(draft.key)),
            class: draft.session.class.clone(),
            ..Accepted::default()
        }
    }
}

/// Identifies a numbered termination after its session has gone.
fn fingerprint(request: &Request) -> Option<u64> {
    let mut hasher = DefaultHasher::new();
    let identity = (&request.session_id, &request.decision.class);
    (folded(&request.sender.peer_realm), identity, request.number?).hash(&mut hasher);
    Some(hasher.finish())
}
