//! The end of a batch: store, show, answer.

use std::time::{Duration, Instant};

use rwgate_diameter::Event;
use rwgate_signalling::Dispatch;

use super::Daemon;

/// A batch ends after this long, so that costly requests do not hold back each other's answers.
const LONGEST_BATCH: Duration = Duration::from_millis(25);

impl Daemon {
    pub(super) fn take_messages(&mut self, events: impl Iterator<Item = Event>) {
        let mut start = Instant::now();
        for event in events {
            self.signalling.handle(self.clock.now(), event, &mut self.engine, &mut self.dataplane);
            if self.dataplane.is_batch_full() || start.elapsed() >= LONGEST_BATCH {
                self.end_batch();
                start = Instant::now();
            }
        }
    }

    pub(super) fn end_batch(&mut self) {
        self.collect();
        let stored = self.store_batch();
        self.finish(stored);
    }

    pub(super) fn store_batch(&mut self) -> Result<(), String> {
        let writes = self.engine.writes();
        if writes.meta.is_none() {
            return Ok(());
        }
        self.chores.batches_stored += 1;
        let start = Instant::now();
        let stored = self.store.write(&writes, &self.clock.reading());
        self.timings.commit.observe(start.elapsed().as_secs_f64());
        stored.inspect_err(|error| {
            tracing::error!("cannot write to {error}; decisions are refused until it works");
        })
    }

    pub(super) fn finish(&mut self, stored: Result<(), String>) {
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

    /// Returns the failures of the requests that the node would not take.
    pub(super) fn dispatch(&mut self, stored: Result<(), String>) -> Vec<Event> {
        let now = self.clock.now();
        let dispatches = match stored {
            Ok(()) => {
                self.dataplane.commit();
                self.signalling.commit(now, &mut self.engine)
            }
            Err(reason) => {
                self.dataplane.rollback();
                self.signalling.rollback(now, &mut self.engine, &reason)
            }
        };
        let mut unsent = Vec::new();
        let _cork = self.node.cork();
        for dispatch in dispatches {
            match dispatch {
                Dispatch::Answer(reply, answer) => reply.send(answer),
                Dispatch::Request(token, request) => {
                    unsent.extend(
                        self.node
                            .send(token, request)
                            .err()
                            .map(|failure| Event::Failed { token, failure }),
                    );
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
