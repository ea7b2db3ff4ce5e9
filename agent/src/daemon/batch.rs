//! The end of a batch: store, show, answer.

use std::time::Instant;

use rwgate_diameter::Event;
use rwgate_signalling::Dispatch;

use super::Daemon;

impl Daemon {
    pub(super) fn take_message(&mut self, event: Event) {
        self.signalling.handle(self.clock.now(), event, &mut self.engine, &mut self.dataplane);
        if self.dataplane.is_batch_full() {
            self.end_batch();
        }
    }

    pub(super) fn end_batch(&mut self) {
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
        let stored = self.store.write(&writes);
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
        if self.dataplane.has_garbage() {
            self.collect();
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
                Dispatch::Usage(record) => self.usage.push(&record),
            }
        }
        self.usage.flush();
        unsent
    }
}
