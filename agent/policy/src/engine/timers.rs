//! Each session has one timer, set to the first thing that it waits for.

use std::time::Duration;

use super::asking::MAX_TERMINATION_ATTEMPTS;
use super::draft::Draft;
use super::{Engine, RETRY_MILLIS};
use crate::enforce::{Enforcer, Timestamp};
use crate::rules::metering::last_packet;
use crate::session::{Lease, PendingCcr, Session, Waits};
use crate::{CreditKind, Mode, Phase, TerminationCause};

/// The most sessions that one tick wakes, so that a batch stays short.
const WAKE_STEP: usize = 256;
/// The pause between the steps of a sweep, which paces the requests that it causes.
pub(super) const SWEEP_PAUSE_MILLIS: u64 = 10;
/// How often in its period a silence is looked for.
const POLLS_PER_PERIOD: u32 = 4;

impl Engine {
    /// When to call [`Engine::tick`] next. It may be in the past.
    pub fn next_timer(&self) -> Option<Timestamp> {
        let session = self.table.next_timer().map(|(due, _)| due);
        let links = self.links.next_sweep();
        let refresh = self.refresh.as_ref().map(|refresh| refresh.due);
        let due =
            [session, links, refresh, self.servers.next_release()].into_iter().flatten().min();
        due.map(|due| due.max(self.timers_resume))
    }

    /// Does a bounded part of what is due, as one input of the batch.
    pub fn tick(&mut self, now: Timestamp, enforcer: &mut impl Enforcer) {
        if now < self.timers_resume {
            return;
        }
        for _ in 0..WAKE_STEP {
            let due = self.table.next_timer().filter(|&(due, _)| due <= now);
            let Some((key, session)) = due.and_then(|(_, key)| Some((key, self.table.get(key)?)))
            else {
                break;
            };
            self.awake(self.draft(key, session, now), enforcer);
        }
        self.refresh_some(now, enforcer);
        self.sweep_links(now);
        self.sweep_releases(now, enforcer);
    }

    fn awake(&mut self, mut draft: Draft, enforcer: &mut impl Enforcer) {
        let key = draft.key;
        let now = draft.now;
        let lease = draft.session.terms.lease;
        let cause = if lease.is_some_and(|lease| lease.expires() <= now) {
            Some(TerminationCause::Expired)
        } else {
            self.is_idle(&draft.session, now, enforcer).then_some(TerminationCause::Idle)
        };
        if let Some(cause) = cause {
            match self.end(draft, Some(cause), enforcer) {
                Ok(()) if cause == TerminationCause::Expired => self.counters.sessions_expired += 1,
                Ok(()) => {}
                Err(_) => self.table.rearm(key, Some(now.after_millis(RETRY_MILLIS))),
            }
            return;
        }

        if let Some(ccr) =
            draft.session.pending_ccrs.front().filter(|ccr| ccr.attempts > 0 && ccr.due <= now)
        {
            if draft.session.phase == Phase::Closing && ccr.attempts >= MAX_TERMINATION_ATTEMPTS {
                return self.table.delete(key);
            }
            self.unanswered(&mut draft);
        }
        let session = &mut draft.session;
        if session.renewal().is_some_and(|due| due <= now) {
            session.terms.lease = lease.map(|lease| Lease { asked: true, ..lease });
            session
                .queue_ccr(PendingCcr { renews: true, ..PendingCcr::new(CreditKind::Update, now) });
        }
        self.listen_for_silence(session, now, enforcer);
        self.record_interval(&mut draft, enforcer);
        self.keep(draft);
    }

    fn is_idle(&self, session: &Session, now: Timestamp, enforcer: &impl Enforcer) -> bool {
        let recent = |time: Timestamp| now < time.after(self.settings().pull.idle_timeout.0);
        let rules = session.rules.values();
        let mut heard = rules.filter_map(|rule| last_packet(&enforcer.usage(rule.id)?));
        session.mode == Mode::FirstPacket
            && session.phase != Phase::Closing
            && !recent(session.started.max(self.counting_since))
            && !heard.any(recent)
    }

    pub(super) fn wake(&self, session: &Session, now: Timestamp) -> Option<Timestamp> {
        self.first_wait(&Waits::of(session), now)
    }

    /// Polls are counted from a stored instant, so that one which finds nothing writes nothing.
    pub(super) fn first_wait(&self, waits: &Waits, now: Timestamp) -> Option<Timestamp> {
        let settings = self.settings();
        let poll = |start, period: Duration| next_beat(start, period / POLLS_PER_PERIOD, now);
        let silence = waits.silence.zip(settings.events.media_silence);
        [
            // A request that this batch had no room for is left to the next.
            waits.ccr.map(|due| due.max(now.after_millis(1))),
            waits.lease,
            waits.idleness.map(|start| poll(start, settings.pull.idle_timeout.0)),
            silence.map(|(start, period)| poll(start, period.0)),
            waits.metering.map(|start| next_beat(start, settings.metering.interval.0, now)),
        ]
        .into_iter()
        .flatten()
        .min()
    }
}

/// The first instant after `now` that is a whole number of periods from `start`.
fn next_beat(start: Timestamp, period: Duration, now: Timestamp) -> Timestamp {
    let period = Timestamp(0).after(period).0.max(1);
    now.after_millis(period - now.0.saturating_sub(start.0) % period)
}
