//! Takes a PD-PE's answers to the gateway's requests (clause 6.2.2).

use std::borrow::Cow;
use std::collections::HashSet;
use std::mem::discriminant;

use super::Engine;
use super::decide::{bound_rules, installs};
use super::draft::Draft;
use crate::collections::table::Lookup;
use crate::enforce::{Enforcer, Timestamp};
use crate::session::{Lease, PendingCcr, Session, Terms};
use crate::{
    Application, CcrId, ControlResult, CreditAnswer, CreditKind, Decision, Denial, Lifetime, Mode,
    Name, Phase, Refusal, RuleReport, Sender, TerminationCause, WallTime,
};

/// How often an end, a renewal or a usage report is sent to a PD-PE that cannot take it at present.
const MOST_REFUSED_ATTEMPTS: u32 = 8;

impl Engine {
    /// Takes the answer to a [`CreditRequest`](crate::CreditRequest), or the news that there will
    /// be none.
    pub fn answer(
        &mut self,
        now: Timestamp,
        ccr_id: CcrId,
        answer: CreditAnswer,
        enforcer: &mut impl Enforcer,
    ) {
        let sender = match &answer {
            CreditAnswer::Granted(sender, _) | CreditAnswer::Refused(sender, ..) => Some(sender),
            _ => None,
        };
        if let Some(sender) = sender {
            self.note_sender(now, sender);
        }
        let in_flight = |ccr: &PendingCcr| ccr.number == ccr_id.number && ccr.attempts > 0;
        let session = self.table.get(ccr_id.session);
        let Some(session) =
            session.filter(|session| session.pending_ccrs.front().is_some_and(in_flight))
        else {
            let is_silence = matches!(
                answer,
                CreditAnswer::Undelivered | CreditAnswer::Bounced | CreditAnswer::Unanswered
            );
            self.counters.late_answers += u64::from(!is_silence);
            return;
        };
        let is_binding = is_binding(&session, &answer);
        let is_of_owner = sender.is_some_and(|sender| session.is_held_by(sender));
        if is_binding && is_of_owner {
            let is_forgotten =
                matches!(answer, CreditAnswer::Refused(_, Denial::UnknownSession, _));
            self.note_probed(now, ccr_id.session, is_forgotten);
        }
        let at_least_one = |copies: u32| copies.saturating_sub(1).max(1);
        let mut draft = self.draft(ccr_id.session, session, now);
        match answer {
            CreditAnswer::Unanswered => self.try_again(draft, |copies| copies),
            CreditAnswer::Undelivered => self.try_again(draft, |copies| copies.saturating_sub(1)),
            // The PD-PE has taken no copy. Under the same End-to-End id it would answer the same.
            CreditAnswer::Refused(_, Denial::Temporary, _) if !is_binding && is_of_owner => {
                self.try_again(draft, |_| 0);
            }
            // This attempt does not count, but the node may have sent it to the owner first.
            CreditAnswer::Bounced => self.try_again(draft, at_least_one),
            _ if !is_binding => self.try_again(draft, at_least_one),
            _ if draft.session.phase == Phase::Closing => {
                draft.session.pending_ccrs.pop_front();
                if draft.session.pending_ccrs.is_empty() {
                    self.table.delete(draft.key);
                } else {
                    self.keep(draft);
                }
            }
            CreditAnswer::Granted(sender, decision) => {
                self.granted(draft, &sender, *decision, enforcer);
            }
            CreditAnswer::Refused(_, denial, reason) => {
                self.refused(draft, denial, reason, enforcer);
            }
            CreditAnswer::Unreadable(reason) => self.unreadable(draft, reason, enforcer),
        }
    }

    /// `outstanding` gives the new number of copies that a PD-PE may have taken.
    fn try_again(&mut self, mut draft: Draft, outstanding: fn(u32) -> u32) {
        self.unanswered(&mut draft);
        if let Some(ccr) = draft.session.pending_ccrs.front_mut() {
            ccr.outstanding = outstanding(ccr.outstanding);
            ccr.due = draft.now.after_millis(self.back_off(ccr.attempts));
        }
        self.keep(draft);
    }

    fn refused(
        &mut self,
        mut draft: Draft,
        denial: Denial,
        reason: String,
        enforcer: &mut impl Enforcer,
    ) {
        let session = &mut draft.session;
        let Some(ccr) = session.pending_ccrs.front() else { return };
        match denial {
            _ if ccr.kind == CreditKind::Initial => self.give_up(draft, &reason, None, enforcer),
            Denial::UnknownSession if session.is_pulled() && !session.stateless => {
                tracing::warn!(session = %session.id, "the PD-PE has forgotten the session, so it is asked for anew");
                // The wait keeps a PD-PE that forgets at once from being asked without end.
                let due = draft.now.after_millis(self.back_off(1));
                self.ask_anew(&mut draft, due);
                self.keep(draft);
            }
            Denial::UnknownSession => self.give_up(draft, &reason, None, enforcer),
            Denial::Forbidden if ccr.reauthorizes() => {
                if let Some(ccr) = session.pending_ccrs.front_mut() {
                    ccr.usage.clear();
                }
                self.give_up(draft, &reason, Some(TerminationCause::Administrative), enforcer);
            }
            _ => {
                tracing::warn!(session = %session.id, "an update was refused, and the session goes on: {reason}");
                self.undecided(&mut draft, reason);
                self.keep(draft);
            }
        }
    }

    /// The PD-PE may have granted a session that it must now be told the end of. Of an update it is
    /// told once, and may then decide again.
    fn unreadable(&mut self, mut draft: Draft, reason: String, enforcer: &mut impl Enforcer) {
        let Some(ccr) = draft.session.pending_ccrs.front() else { return };
        if ccr.kind == CreditKind::Initial {
            return self.give_up(draft, &reason, Some(TerminationCause::BadAnswer), enforcer);
        }
        tracing::warn!(session = %draft.session.id, "{reason}");
        let news = PendingCcr {
            error: Some(reason.clone()),
            ..PendingCcr::new(CreditKind::Update, draft.now)
        };
        let is_told = ccr.error.is_some();
        self.undecided(&mut draft, reason);
        if !is_told {
            draft.session.queue_ccr(news);
        }
        self.keep(draft);
    }

    fn undecided(&mut self, draft: &mut Draft, reason: String) {
        let Some(ccr) = draft.session.dequeue_ccr(draft.now) else { return };
        draft.session.close_reports(&ccr.usage, false);
        if ccr.revalidates {
            draft.session.revalidation.get_or_insert(self.next_revalidation(draft.now));
        }
        self.tell_waiting(draft, ccr.number, ControlResult::Refused, Some(reason));
    }

    /// The soonest that a revalidation which brought no later time is repeated.
    fn next_revalidation(&self, now: Timestamp) -> WallTime {
        self.wall.date(now.after(self.settings().pull.max_retry.0))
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
        let session = &draft.session;
        if session.phase == Phase::Pending {
            self.counters.sessions_refused += 1;
        }
        if session.phase == Phase::Open || cause.is_some() {
            tracing::warn!(session = %session.id, "the session ends: {reason}");
        }
        if session.mode == Mode::FirstPacket && (session.phase == Phase::Pending || cause.is_some())
        {
            let until = draft.now.after(self.settings().pull.remember_refusal.0);
            self.triggers.remember_refusal(&session.terms.addresses, until);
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
        self.counters.avps_ignored += u64::from(decision.ignored);
        let Some(ccr) = draft.session.dequeue_ccr(draft.now) else { return };
        let initial = ccr.kind == CreditKind::Initial;
        if draft.session.phase == Phase::Pending {
            draft.session.owner.peer_realm = sender.peer_realm.folded();
            self.note(&mut draft.session, sender, &Decision::default());
            // The requests behind the first were never sent, yet the PD-PE knows of the session.
            if decision.releases {
                draft.session.pending_ccrs.clear();
                draft.session.next_number = 1;
            }
        }
        if decision.releases {
            let cause = Some(TerminationCause::Administrative);
            return self.give_up(draft, "the PD-PE released the session", cause, enforcer);
        }
        if let Some(fault) = decision.fault.as_ref().filter(|_| initial) {
            return self.disobey(draft, fault, enforcer);
        }

        self.complete(&draft, &ccr, sender, &mut decision);
        let bound_before =
            if initial { Vec::new() } else { bound_rules(&draft.session, &decision) };
        let taken = self.take_rules(&mut draft, &decision, initial, enforcer);
        // A session that has lost its default bearer, or that has no rule to report, is of no use.
        if let Err(refusal) = &taken
            && initial
            && (sender.application == Application::Gx || installs(&decision).next().is_none())
        {
            return self.disobey(draft, refusal, enforcer);
        }
        let session = &mut draft.session;
        self.note(session, sender, &decision);
        session.stateless |= initial && decision.stateless && session.class.is_some();
        session.phase = Phase::Open;
        let is_taken = taken.is_ok();
        if is_taken {
            self.order_monitoring(&mut draft, &decision.monitoring, enforcer);
        }
        let session = &mut draft.session;
        session.close_reports(&ccr.usage, is_taken);
        // RFC 6733 section 8.9. A PD-PE that always says so is asked by the timer, which is slower.
        if let Some(lease) =
            session.terms.lease.as_mut().filter(|it| it.seconds == 0 && !ccr.renews && !it.asked)
        {
            lease.asked = true;
            session.queue_ccr(PendingCcr {
                renews: true,
                ..PendingCcr::new(CreditKind::Update, draft.now)
            });
        }

        let failures = taken.unwrap_or_else(|refusal| {
            let subjects = installs(&decision).filter_map(|install| install.what.subject());
            let of_rules =
                subjects.map(|subject| Refusal { subject: Some(subject), ..refusal.clone() });
            [Refusal { subject: None, ..refusal.clone() }].into_iter().chain(of_rules).collect()
        });
        let mut news = news_of(session, &failures, draft.now);
        news.bindings = bound_rules(session, &decision);
        news.bindings.retain(|bound| !bound_before.contains(bound));
        // A PCRF may repeat every rule in every answer. Asking only when there is news ends that
        // exchange, provided that the request holds all that the next answer is compared with.
        let told: HashSet<_> = ccr
            .reports
            .iter()
            .filter_map(|report| Some((&report.subject, discriminant(&report.failure?))))
            .collect();
        let is_told = news.reports.iter().all(|report| {
            report.failure.is_some_and(|it| told.contains(&(&report.subject, discriminant(&it))))
        }) && (news.error.is_none() || ccr.error.is_some());
        let message = summary(&failures);
        if let Some(message) = message.as_ref().filter(|_| !is_told) {
            tracing::warn!(session = %session.id, "a part of the PD-PE's answer is not obeyed: {message}");
        }
        if !(is_told && news.bindings.is_empty()) {
            session.queue_ccr(news);
        }

        self.tell_waiting(&draft, ccr.number, ControlResult::Granted, message);
        let Draft { key, now, .. } = draft;
        self.keep(draft);
        for (token, request) in self.held.remove(&key).into_iter().flatten() {
            self.request(now, token, request, enforcer);
        }
    }

    /// Ends a session for the answer to its initial request.
    fn disobey(&mut self, mut draft: Draft, fault: &Refusal, enforcer: &mut impl Enforcer) {
        if draft.session.phase == Phase::Pending {
            draft.session.pending_ccrs.clear();
            draft.session.next_number = 1;
        }
        let reason = format!("the PD-PE's answer cannot be obeyed: {fault}");
        self.give_up(draft, &reason, Some(TerminationCause::BadAnswer), enforcer);
    }

    /// Fills in what an answer implies, and takes out what would do harm.
    fn complete(&self, draft: &Draft, ccr: &PendingCcr, sender: &Sender, decision: &mut Decision) {
        let session = &draft.session;
        // An answer to a renewal that names no lifetime grants the earlier one again.
        if let Some(Lease { seconds, grace_seconds, .. }) =
            session.terms.lease.filter(|_| ccr.renews)
        {
            let again = Lifetime::Limited { seconds, grace_seconds };
            decision.lifetime.get_or_insert(if seconds == 0 { Lifetime::Unlimited } else { again });
        }
        decision.lifetime = self.with_time_to_ask(session, decision, true).lifetime;
        if ccr.revalidates
            && decision.revalidation.is_some_and(|it| it <= self.wall.date(draft.now))
        {
            decision.revalidation = Some(self.next_revalidation(draft.now));
        }
        // A PCRF that asks for a report in every answer has just had it.
        for order in &mut decision.monitoring {
            order.report &=
                !ccr.usage.iter().any(|report| order.key.is_none() || report.key == order.key);
        }
        // Taking the Class of another stateless session would put that one out of reach.
        if session.stateless || (ccr.kind == CreditKind::Initial && decision.stateless) {
            decision.class.take_if(|class| self.is_class_taken(class, draft, sender));
        }
    }

    /// A lifetime of 0 has the gateway ask again, so the session must last until the answer.
    pub(super) fn with_time_to_ask<'a>(
        &self,
        session: &Session,
        decision: &'a Decision,
        is_answer: bool,
    ) -> Cow<'a, Decision> {
        match decision.lifetime {
            Some(Lifetime::Limited { seconds: 0, grace_seconds })
                if is_answer || session.is_pulled() =>
            {
                let wait = self.settings().pull.answer_timeout.0.as_secs();
                let grace_seconds = grace_seconds.max(u32::try_from(wait + 1).unwrap_or(u32::MAX));
                let lifetime = Some(Lifetime::Limited { seconds: 0, grace_seconds });
                Cow::Owned(Decision { lifetime, ..decision.clone() })
            }
            _ => Cow::Borrowed(decision),
        }
    }

    fn is_class_taken(&self, class: &Name, draft: &Draft, sender: &Sender) -> bool {
        self.table.find(Lookup::Class(class.as_bytes())).any(|(key, other)| {
            key != draft.key
                && other.application == sender.application
                && other.owner.includes(sender)
        })
    }

    /// Gives the failures of single rules. If the session's own terms fail, only the removals are
    /// made, since the rules would run without the limits that were meant for them.
    fn take_rules(
        &mut self,
        draft: &mut Draft,
        decision: &Decision,
        initial: bool,
        enforcer: &mut impl Enforcer,
    ) -> Result<Vec<Refusal>, Refusal> {
        let terms = self.step(draft, enforcer, |engine, draft| {
            if initial {
                draft.remove_rules(|_, _| true);
                let Terms { addresses, line, .. } = std::mem::take(&mut draft.session.terms);
                draft.session.terms = Terms { addresses, line, ..Terms::default() };
            }
            engine.set_terms_and_remove(draft, decision)
        });
        if let Err(refusal) = terms {
            self.step(draft, enforcer, |_, draft| {
                Self::remove_named(draft, decision);
                Ok(())
            })?;
            return Err(refusal);
        }
        if initial {
            draft.session.start_afresh(decision, draft.now);
        }
        let mut failures = Vec::new();
        if initial
            && draft.session.application == Application::Gx
            && self.implies_default_bearer(decision)
        {
            failures.extend(self.step(draft, enforcer, Self::install_default_bearer).err());
        }
        failures.extend(self.install_each(draft, decision, enforcer));
        Ok(failures)
    }
}

impl Session {
    fn is_held_by(&self, sender: &Sender) -> bool {
        self.owner.includes(sender)
            && self.owner.host.as_ref().is_some_and(|host| host.is_same_identity(&sender.host))
    }

    /// Drops what a PD-PE asked for before it forgot the session. Usage is still reported, and counts
    /// towards a new grant under the same key.
    fn start_afresh(&mut self, decision: &Decision, now: Timestamp) {
        self.events = 0;
        self.revalidation = None;
        self.class = None;
        self.more_classes.clear();
        let is_granted = |key: &Option<Name>| {
            decision.monitoring.iter().any(|order| order.key == *key && order.grant.is_some())
        };
        let kept = self.monitors.extract_if(.., |monitor| is_granted(&monitor.key)).collect();
        let reports = self.stop_monitoring();
        self.monitors = kept;
        self.queue_usage(reports, now);
    }
}

/// Whether an answer settles its request. Another realm has no say over a session, and another
/// PD-PE of its realm may simply never have heard of it.
fn is_binding(session: &Session, answer: &CreditAnswer) -> bool {
    let (sender, denial) = match answer {
        CreditAnswer::Granted(sender, _) => (sender, None),
        CreditAnswer::Refused(sender, denial, _) => (sender, Some(*denial)),
        _ => return true,
    };
    if session.owner.host.is_none() {
        return true;
    }
    match denial {
        _ if !session.owner.includes(sender) => false,
        Some(Denial::Temporary) => {
            let is_worth_repeating = |ccr: &PendingCcr| {
                ccr.attempts < MOST_REFUSED_ATTEMPTS
                    && (ccr.renews || !ccr.usage.is_empty() || session.phase == Phase::Closing)
            };
            !session.is_asked_anew()
                && !session.pending_ccrs.front().is_some_and(is_worth_repeating)
        }
        Some(Denial::UnknownSession) => {
            session.is_asked_anew() || session.stateless || session.is_held_by(sender)
        }
        _ => true,
    }
}

/// A request that reports as many of the failures as one message holds, and says if there are more.
fn news_of(session: &Session, failures: &[Refusal], now: Timestamp) -> PendingCcr {
    let mut news = PendingCcr::new(CreditKind::Update, now);
    let report =
        |failure: &Refusal| -> Option<RuleReport> { session.assess(failure.clone()).report() };
    news.reports = failures.iter().filter_map(report).collect();
    let all = news.reports.len();
    news.reports.truncate(news.part(0).reports.min(crate::session::MAX_REPORTS));
    let left_out = all - news.reports.len();
    let general = failures.iter().find(|failure| failure.subject.is_none());
    news.error = general.map(ToString::to_string).or_else(|| {
        (left_out != 0).then(|| format!("{left_out} more rules failed than one request can name"))
    });
    news
}

fn summary(failures: &[Refusal]) -> Option<String> {
    failures.first().map(|first| match failures.len() {
        1 => first.to_string(),
        count => format!("{first} (and {} more failures)", count - 1),
    })
}
