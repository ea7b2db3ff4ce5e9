//! The calls' way into the store, and back.

use std::time::Instant;

use super::Calls;
use crate::server::context::Unstored;
use crate::server::session::Session;
use crate::server::store::{Contents, Store};

impl<R> Calls<R> {
    /// Takes up what an earlier run has stored. From now on, nothing is promised before
    /// [`Self::save`] has stored it.
    pub(in crate::server) fn restore(
        &mut self,
        now: Instant,
        contents: Contents,
    ) -> Result<(), String> {
        self.context.epoch = contents.epoch;
        self.context.unstored = Some(Unstored::default());
        self.last_number = contents.last_number;
        for (number, record) in contents.records {
            let session = Session::restore(number, &record, &self.context, now);
            let session = session.map_err(|why| format!("call {number} cannot be read: {why}"))?;
            if session.is_finished() {
                self.context.note(number);
                continue;
            }
            if !session.is_over() {
                self.by_name.entry(session.name.clone()).or_default().push(number);
            }
            self.sessions.insert(number, session);
        }
        Ok(())
    }

    /// Writes what has changed, and releases the messages that waited for that. After a failure
    /// they go on waiting, and no new change is taken until a write succeeds.
    pub(in crate::server) fn save(&mut self, now: Instant, store: &mut Store) {
        let Some(unstored) = self.context.unstored.as_ref().filter(|it| !it.sessions.is_empty())
        else {
            return;
        };
        let had_fault = unstored.fault.is_some();
        let changes = unstored.sessions.iter().map(|&number| {
            (number, self.sessions.get(&number).map(|session| session.record(&self.context)))
        });
        match store.write(changes, self.last_number) {
            Ok(()) => {
                if had_fault {
                    tracing::info!("the store can be written again");
                }
                self.context.on_stored(now);
            }
            Err(error) => {
                if !had_fault {
                    tracing::error!(
                        "the store cannot be written, so new calls are refused: {error}"
                    );
                }
                self.context.unstored.get_or_insert_default().fault = Some(error.to_string());
            }
        }
    }
}
