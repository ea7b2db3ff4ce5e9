//! Takes the last counters of removed rules to the engine, and its records to the usage file.

use std::time::Duration;

use rwgate_policy::enforce::{RuleId, Timestamp, Usage};

use super::Daemon;
use crate::usage_file;

/// A flush takes three syncs, so records that follow each other closely share one.
const FLUSH_PAUSE_MS: u64 = 200;
const RETRY_MS: u64 = 1000;

impl Daemon {
    /// The counters are an input of the open batch.
    pub(super) fn collect(&mut self) {
        if self.dataplane.has_garbage() && self.store.fault().is_none() {
            for (rule, usage) in self.dataplane.collect() {
                self.engine.rule_retired(rule, &usage);
            }
        }
    }

    /// `uncounted` are the removed rules that the adopted maps do not have.
    pub(super) fn retire_after_start(&mut self, uncounted: Vec<RuleId>) {
        // Migrated maps give their counters at once, and a rule is retired only the first time.
        self.collect();
        for rule in uncounted {
            self.engine.rule_retired(rule, &Usage::default());
        }
        self.end_batch();
    }

    pub(super) fn flush_due(&self) -> Option<Timestamp> {
        self.store.has_usage().then_some(self.next_flush)
    }

    /// Tells whether it worked.
    pub(super) fn flush_usage(&mut self) -> bool {
        let path = self.config.usage_file();
        let flushed = usage_file::flush(&mut self.store, &path).inspect_err(|error| {
            tracing::error!(file = %path.display(), %error, "cannot write usage records; keeping them for later");
        });
        let pause = if flushed.is_ok() { FLUSH_PAUSE_MS } else { RETRY_MS };
        self.next_flush = self.clock.now().after_millis(pause);
        flushed.is_ok()
    }

    /// Before a stop. What cannot be written now is written after the next start.
    pub(super) async fn finish_usage(&mut self) {
        while self.dataplane.has_garbage() && self.store.fault().is_none() {
            tokio::time::sleep(Duration::from_millis(5)).await;
            self.end_batch();
        }
        while self.store.has_usage() && self.flush_usage() {}
    }
}
