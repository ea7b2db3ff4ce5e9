//! From the gateway's own time to the wall clock's, and back.

use crate::WallTime;
use crate::enforce::Timestamp;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct WallClock {
    /// By how many milliseconds the wall clock is ahead.
    pub offset: i64,
}

impl WallClock {
    pub(crate) fn date(self, time: Timestamp) -> WallTime {
        WallTime(time.0.saturating_add_signed(self.offset))
    }

    pub(crate) fn own_time(self, date: WallTime) -> Timestamp {
        Timestamp(date.0.saturating_sub_signed(self.offset))
    }

    /// The time as the operator is shown it.
    pub(crate) fn shown(self, time: Timestamp) -> Timestamp {
        Timestamp(self.date(time).0)
    }
}
