//! Sends a session's requests to its PD-PE, and takes the answers (clause 6.2.2).

use rand::Rng;

use super::decide::{bound_rules, installs};
use super::draft::Draft;
use super::{Engine, folded, is_same};
use crate::collections::table::Lookup;
use crate::enforce::{Enforcer, Timestamp};
use crate::session::{Lease, MAX_REPORTS, PendingCcr, Session};
use crate::{
    Application, CcrId, ControlOutcome, ControlResult, CreditAnswer, CreditKind, CreditRequest,
    Decision, Lifetime, Mode, Name, Output, Phase, Refusal, Sender, Subject, TerminationCause,
};

/// Past this, a batch leaves its sessions' requests to their timers.
const MAX_REQUESTS_PER_BATCH: usize = 1024;
/// An ended session is forgotten after this many attempts to tell the PD-PE.
pub(super) const MAX_TERMINATION_ATTEMPTS: u32 = 10;

impl Engine {
    /// Takes the answer to a [`CreditRequest`], or the news that there will be none.
    pub fn answer(
        &mut self,
        now: Timestamp,
        ccr_id: CcrId,
        answer: CreditAnswer,
        enforcer: &mut impl Enforcer,
    ) {
        if let CreditAnswer::Granted(sender, _) = &answer {
            self.note_sender(now, sender);
        }
        let in_flight = |ccr: &PendingCcr| ccr.number == ccr_id.number && ccr.attempts > 0;
        let session = self.table.get(ccr_id.session);
        let Some(session) =
            session.filter(|session| session.pending_ccrs.front().is_some_and(in_flight))
        else {
            self.counters.late_answers += u64::from(answer != CreditAnswer::Undelivered);
            return;
        };
        let mut draft = self.draft(ccr_id.session, session, now);
        match (answer, draft.session.phase) {
            (CreditAnswer::Undelivered, _) => {
                self.unanswered(&mut draft);
                if let Some(ccr) = draft.session.pending_ccrs.front_mut() {
                    ccr.due = now.after_millis(self.back_off(ccr.attempts));
                }
                self.keep(draft);
            }
            (_, Phase::Closing) => self.table.delete(draft.key),
            (CreditAnswer::Granted(sender, decision), _) => {
                self.granted(draft, &sender, *decision, enforcer);
            }
            (CreditAnswer::Refused(reason) | CreditAnswer::Unreadable(reason), Phase::Open) => {
                draft.session.pending_ccrs.pop_front();
                self.tell_waiting(&draft, ccr_id.number, ControlResult::Refused, Some(reason));
                self.keep(draft);
            }
            (CreditAnswer::Refused(reason), _) => self.give_up(draft, &reason, None, enforcer),
            (CreditAnswer::Unreadable(reason), _) => {
                self.give_up(draft, &reason, Some(TerminationCause::BadAnswer), enforcer);
            }
            (CreditAnswer::UnknownSession, _) => {
                self.give_up(draft, "the PD-PE does not know the session", None, enforcer);
            }
        }
    }

    /// Without a `cause` the PD-PE has no such session, so there is no one to tell of its end.
    fn give_up(
        &mut self,
        draft: Draft,
        reason: &str,
        cause: Option<TerminationCause>,
        enforcer: &mut impl Enforcer,
    ) {
        self.tell_all_waiting(&draft, ControlResult::Refused, reason);
        if draft.session.phase == Phase::Pending {
            self.counters.sessions_refused += 1;
            let until = draft.now.after(self.settings().pull.remember_refusal.0);
            if draft.session.mode == Mode::FirstPacket {
                self.triggers.remember_refusal(&draft.session.terms.addresses, until);
            }
        }
        // After a failure the request is still queued, so it is sent and refused again.
        let _ = self.end(draft, cause, enforcer);
    }

    fn granted(
        &mut self,
        mut draft: Draft,
        sender: &Sender,
        mut decision: Decision,
        enforcer: &mut impl Enforcer,
    ) {
        let Some(ccr) = draft.session.pending_ccrs.pop_front() else { return };
        let initial = ccr.kind == CreditKind::Initial;
        // An answer to a renewal that names no lifetime grants the earlier one again.
        if let Some(Lease { seconds, grace_seconds, .. }) = draft.session.terms.lease
            && ccr.renews
        {
            decision.lifetime.get_or_insert(Lifetime::Limited { seconds, grace_seconds });
        }
        // Taking the Class of another stateless session would put that one out of reach.
        if draft.session.stateless || (initial && decision.stateless) {
            decision.class.take_if(|class| self.is_class_taken(class, &draft, sender));
        }
        let bound_before = bound_rules(&draft.session, &decision);
        let failures = self.take_rules(&mut draft, &decision, initial, enforcer);

        let session = &mut draft.session;
        if initial {
            session.owner.peer_realm = folded(&sender.peer_realm);
        }
        self.note(session, sender, &decision);
        session.stateless |= initial && decision.stateless && session.class.is_some();
        session.phase = Phase::Open;
        // A PCRF may repeat every rule in every answer. Asking only when there is news ends that
        // exchange, provided that the request holds all that the next answer is compared with.
        let mut report = PendingCcr::new(CreditKind::Update, draft.now);
        let reports =
            failures.iter().filter_map(|failure| session.assess(failure.clone()).report());
        report.reports.extend(reports.take(MAX_REPORTS));
        report.bindings = bound_rules(session, &decision);
        report.bindings.retain(|bound| !bound_before.contains(bound));
        let told = report.reports.iter().all(|report| ccr.reports.contains(report));
        if !(told && report.bindings.is_empty()) {
            session.queue_ccr(report);
        }

        let message = failures.first().map(|first| match failures.len() {
            1 => first.to_string(),
            count => format!("{first} (and {} more failures)", count - 1),
        });
        self.tell_waiting(&draft, ccr.number, ControlResult::Granted, message);
        let key = draft.key;
        let now = draft.now;
        self.keep(draft);
        for (token, request) in self.held.remove(&key).into_iter().flatten() {
            self.request(now, token, request, enforcer);
        }
    }

    fn is_class_taken(&self, class: &Name, draft: &Draft, sender: &Sender) -> bool {
        self.table.find(Lookup::Class(class.as_bytes())).any(|(key, other)| {
            key != draft.key
                && other.application == sender.application
                && is_same(&other.owner.peer_realm, &sender.peer_realm)
        })
    }

    /// An answer cannot be refused, so whatever fails is a failure of its rules.
    fn take_rules(
        &mut self,
        draft: &mut Draft,
        decision: &Decision,
        initial: bool,
        enforcer: &mut impl Enforcer,
    ) -> Vec<Refusal> {
        let failures = match self.decide_each(draft, decision, enforcer) {
            Ok(failures) => failures,
            Err(refusal) => {
                let installed =
                    decision.install.iter().filter_map(|install| install.what.subject());
                let subjects = decision.remove.iter().cloned().chain(installed).map(Some);
                let of_rules = subjects.map(|subject| Refusal { subject, ..refusal.clone() });
                let failures: Vec<_> = of_rules.collect();
                return if failures.is_empty() { vec![refusal] } else { failures };
            }
        };
        if initial
            && draft.session.application == Application::Gx
            && installs(decision).next().is_none()
        {
            let result = self.step(draft, enforcer, Self::install_default_bearer);
            let name = Subject::Rule(Self::default_bearer_name());
            return result.err().map(|refusal| refusal.about(name)).into_iter().collect();
        }
        failures
    }

    /// Sends the first request of the queue if it is new, or if its time to be repeated has come.
    pub(super) fn send_due(&mut self, draft: &mut Draft) {
        let Some(ccr) = draft.session.pending_ccrs.front() else { return };
        let spent =
            draft.session.phase == Phase::Closing && ccr.attempts >= MAX_TERMINATION_ATTEMPTS;
        if ccr.due > draft.now || spent || self.batch.requests >= MAX_REQUESTS_PER_BATCH {
            return;
        }
        let request = self.credit_request(draft.key, &draft.session, ccr);
        self.batch.outputs.push(Output::Request(Box::new(request)));
        self.batch.requests += 1;
        if let Some(ccr) = draft.session.pending_ccrs.front_mut() {
            ccr.attempts = ccr.attempts.saturating_add(1);
            ccr.failed = false;
            let timeout = draft.now.after(self.settings().pull.answer_timeout.0);
            ccr.due = timeout.after_millis(self.back_off(ccr.attempts));
        }
    }

    /// Doubles with each attempt. Up to a quarter is taken off at random, so that the sessions
    /// of one outage do not all ask at the same instant.
    fn back_off(&mut self, attempts: u32) -> u64 {
        let pull = &self.settings().pull;
        let doubled = pull.retry.0.saturating_mul(1 << attempts.saturating_sub(1).min(20));
        let millis = Timestamp(0).after(doubled.min(pull.max_retry.0)).0;
        millis - self.random.random_range(0..=millis / 4)
    }

    fn credit_request(&self, key: u64, session: &Session, ccr: &PendingCcr) -> CreditRequest {
        let mut access = session.access.as_deref().cloned().unwrap_or_default();
        access.addresses.clone_from(&session.terms.addresses);
        let mut traffic = ccr.traffic.clone();
        if ccr.synchronization {
            let mut rules: Vec<_> = session.rules.values().collect();
            rules.sort_by_key(|rule| rule.id);
            traffic.extend(rules.iter().map(|rule| rule.traffic_report(rule.status)));
        }
        let owner = &session.owner;
        CreditRequest {
            ccr_id: CcrId { session: key, number: ccr.number },
            application: session.application,
            realm: owner
                .realm
                .clone()
                .or_else(|| owner.host.as_ref().map(|_| owner.peer_realm.clone())),
            host: owner.host.clone(),
            session_id: session.id.clone(),
            kind: ccr.kind,
            stateless: session.stateless,
            class: session.class.clone(),
            access,
            bearer: ccr.bearer.as_deref().cloned(),
            events: ccr.events.clone(),
            synchronization: ccr.synchronization,
            traffic,
            reports: ccr.reports.clone(),
            bindings: ccr.bindings.clone(),
            correlation: (ccr.kind == CreditKind::Initial).then(|| self.correlation(key)),
        }
    }

    /// No one waits through a retry: the request goes on without them.
    pub(super) fn unanswered(&mut self, draft: &mut Draft) {
        let Some(ccr) = draft.session.pending_ccrs.front_mut().filter(|ccr| !ccr.failed) else {
            return;
        };
        ccr.failed = true;
        self.counters.requests_unanswered += 1;
        let message = "no PD-PE answered; the gateway goes on asking";
        self.tell_all_waiting(draft, ControlResult::Unanswered, message);
        self.refuse_held(draft.key, &Self::still_pending());
    }

    pub(super) fn tell_all_waiting(&mut self, draft: &Draft, result: ControlResult, message: &str) {
        let ccr_id = |number| CcrId { session: draft.key, number };
        let waiting = self.waiting.range(ccr_id(0)..=ccr_id(u32::MAX));
        for number in waiting.map(|(ccr_id, _)| ccr_id.number).collect::<Vec<_>>() {
            self.tell_waiting(draft, number, result, Some(message.into()));
        }
    }

    fn tell_waiting(
        &mut self,
        draft: &Draft,
        number: u32,
        result: ControlResult,
        message: Option<String>,
    ) {
        if let Some(token) = self.waiting.remove(&CcrId { session: draft.key, number }) {
            let id = Some(draft.session.id.clone());
            self.batch.outputs.push(Output::Control(token, ControlOutcome { id, result, message }));
        }
    }
}
