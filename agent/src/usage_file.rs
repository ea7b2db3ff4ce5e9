//! Appends usage records to a file, as JSON Lines.
//!
//! The file is opened anew for each write, so it can be rotated by renaming it, with no signal.

use std::{fs::OpenOptions, io::Write, path::PathBuf};

use rwgate_policy::UsageRecord;

/// What waits in memory while the file cannot be written. Further records are lost, and counted.
const MAX_WAITING_OCTETS: usize = 64 << 20;

pub(crate) struct UsageFile {
    pub(crate) path: PathBuf,
    waiting: Vec<u8>,
    pub(crate) lost: u64,
}

impl UsageFile {
    pub(crate) fn new(path: PathBuf) -> Self {
        Self { path, waiting: Vec::new(), lost: 0 }
    }

    pub(crate) fn push(&mut self, record: &UsageRecord) {
        match serde_json::to_vec(record) {
            Ok(line) if self.waiting.len() < MAX_WAITING_OCTETS => {
                self.waiting.extend(line);
                self.waiting.push(b'\n');
            }
            _ => self.lost += 1,
        }
    }

    pub(crate) fn flush(&mut self) {
        if self.waiting.is_empty() {
            return;
        }
        let written =
            OpenOptions::new().create(true).append(true).open(&self.path).and_then(|mut file| {
                let length = file.metadata()?.len();
                // A line is written whole or not at all, so the next attempt starts clean.
                file.write_all(&self.waiting).inspect_err(|_| drop(file.set_len(length)))
            });
        match written {
            Ok(()) => self.waiting = Vec::new(),
            Err(error) => {
                tracing::error!(file = %self.path.display(), %error, "cannot write usage records; keeping them for later");
            }
        }
    }
}
