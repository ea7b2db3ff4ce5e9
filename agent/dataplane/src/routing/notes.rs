//! Whether another TC filter overwrites the notes that the ingress programs leave for egress.
//!
//! The programs raise a flag when a packet lacks its note. But so does a packet from an interface
//! that has no program yet, or has lost it. A flag that went up shortly before the agent attached
//! one is therefore lowered. If a filter is the cause, the next packet raises it again.

use std::{
    mem::offset_of,
    sync::atomic::{AtomicBool, Ordering},
    time::{Duration, Instant},
};

use rwgate_layout::Runtime;

use crate::Dataplane;

/// Longer than the agent takes to notice an interface without its program.
const DOUBT: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Notes {
    Kept,
    /// The flag has been up since then, with no attaching to do.
    InDoubt(Instant),
    Lost,
}

impl Dataplane {
    fn lost_notes_flag(&self) -> &AtomicBool {
        self.runtime.flag_at(0, offset_of!(Runtime, notes_are_lost))
    }

    /// To be asked a few times a second.
    pub fn loses_notes(&mut self) -> bool {
        self.notes = match self.notes {
            _ if !self.lost_notes_flag().load(Ordering::Relaxed) => Notes::Kept,
            Notes::InDoubt(since) if self.is_settled() => {
                if since.elapsed() < DOUBT {
                    self.notes
                } else {
                    Notes::Lost
                }
            }
            Notes::Kept | Notes::InDoubt(_) => Notes::InDoubt(Instant::now()),
            Notes::Lost => Notes::Lost,
        };
        self.notes != Notes::Kept
    }

    /// After a program was attached.
    pub(crate) fn forget_lost_notes(&mut self) {
        if self.notes != Notes::Lost {
            self.lost_notes_flag().store(false, Ordering::Relaxed);
            self.notes = Notes::Kept;
        }
    }
}
