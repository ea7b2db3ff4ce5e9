//! The end of a batch: store, show, answer.

use std::time::{Duration, Instant};

use rwgate_cluster::NotWritten;
use rwgate_diameter::{Event, Failure, Reply};
use rwgate_policy::{ControlOutcome, ControlResult};
use rwgate_signalling::Dispatch;

use super::Daemon;

/// A batch ends after this long, so that costly requests do not hold back each other's answers.
const LONGEST_BATCH: Duration = Duration::from_millis(25);

#[derive(Clone, Debug, thiserror::Error)]
pub(super) enum NotStored {
    #[error("{0}")]
    OnDisk(String),
    #[error("{0}")]
    InEtcd(NotWritten),
}

impl Daemon {
    pub(super) fn take_messages(&mut self, events: impl Iterator<Item = Event>) {
        let mut start = Instant::now();
        let mut lead = self.check_lead();
        for event in events {
            if let Err(reason) = &lead {
                self.put_off(event, &reason.to_string());
                continue;
            }
            self.signalling.handle(self.clock.now(), event, &mut self.engine, &mut self.dataplane);
            if self.dataplane.is_batch_full() || start.elapsed() >= LONGEST_BATCH {
                self.end_batch();
                start = Instant::now();
                lead = self.check_lead();
            }
        }
    }

    /// Has a server try again. An answer is dropped, since a leader asks anew.
    pub(super) fn put_off(&mut self, event: Event, reason: &str) {
        let event = self.member.as_mut().and_then(|member| member.unless_in_doubt(event));
        if let Some(Event::Request { peer, request, reply }) = event {
            reply.send(self.signalling.put_off(self.clock.now(), &peer, &request, reason));
        }
    }

    pub(super) fn end_batch(&mut self) {
        self.collect();
        let stored = self.store_batch();
        self.finish(stored);
    }

    pub(super) fn store_batch(&mut self) -> Result<(), NotStored> {
        let start = Instant::now();
        let is_dirty = self.engine.is_dirty();
        let stored = if self.member.is_some() {
            self.store_in_cluster()
        } else if is_dirty {
            self.store.write(&self.engine.writes(), &self.moment()).map_err(|error| {
                tracing::error!("cannot write to {error}; decisions are refused until it works");
                NotStored::OnDisk(error)
            })
        } else {
            Ok(())
        };
        if is_dirty {
            self.chores.batches_stored += 1;
            self.timings.commit.observe(start.elapsed().as_secs_f64());
        }
        stored
    }

    pub(super) fn finish(&mut self, stored: Result<(), NotStored>) {
        let mut unsent = self.dispatch(stored);
        // The engine waits before it asks again, so this ends.
        while !unsent.is_empty() {
            for failure in unsent {
                self.signalling.handle(
                    self.clock.now(),
                    failure,
                    &mut self.engine,
                    &mut self.dataplane,
                );
            }
            let stored = self.store_batch();
            unsent = self.dispatch(stored);
        }
    }

    /// A request whose write may have worked gets no answer until that is known.
    fn roll_back_unwritten(&mut self, fault: &NotWritten) -> Vec<Dispatch<Reply>> {
        let reason = fault.to_string();
        let requests = self.signalling.withdraw();
        self.dataplane.rollback();
        let mut dispatches = self.signalling.rollback(self.clock.now(), &mut self.engine, &reason);
        self.note_unwritten(fault);
        let (NotWritten::InDoubt(_), Some(member)) = (fault, &mut self.member) else {
            for request in requests {
                self.put_off(request, &reason);
            }
            return dispatches;
        };
        member.hold_in_doubt(requests);
        for dispatch in &mut dispatches {
            if let Dispatch::Control(_, outcome) = dispatch {
                let message =
                    Some(format!("it is not known whether this has been stored: {reason}"));
                *outcome = ControlOutcome { id: None, result: ControlResult::Unanswered, message };
            }
        }
        dispatches
    }

    /// Returns the failures of the requests that the node would not take.
    pub(super) fn dispatch(&mut self, stored: Result<(), NotStored>) -> Vec<Event> {
        let now = self.clock.now();
        let dispatches = match stored {
            Ok(()) => {
                self.dataplane.commit();
                self.signalling.commit(now, &mut self.engine)
            }
            Err(NotStored::OnDisk(reason)) => {
                self.dataplane.rollback();
                self.signalling.rollback(now, &mut self.engine, &reason)
            }
            Err(NotStored::InEtcd(fault)) => self.roll_back_unwritten(&fault),
        };
        let mut unsent = Vec::new();
        let node = self.speaker.as_ref().map(|speaker| &speaker.node);
        let _cork = node.map(|node| node.cork());
        for dispatch in dispatches {
            match dispatch {
                Dispatch::Answer(reply, answer) => reply.send(answer),
                Dispatch::Request(token, request) => {
                    let sent = node.map_or(Err(Failure::NoRoute), |node| node.send(token, request));
                    unsent.extend(sent.err().map(|failure| Event::Failed { token, failure }));
                }
                Dispatch::Control(token, outcome) => {
                    // The caller may have hung up.
                    drop(self.callers.remove(&token).map(|caller| caller.send(outcome)));
                }
                // The store has it, and keeps it until the usage file does.
                Dispatch::Usage(_) => {}
            }
        }
        unsent
    }
}
