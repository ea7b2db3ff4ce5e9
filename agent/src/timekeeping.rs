//! The gateway's own clock, kept running through restarts, and its distance from the wall clock.
//!
//! Lifetimes run by the own clock, so setting the wall clock ends no session. Dates are the wall
//! clock's, so setting it corrects them.

use rwgate_dataplane::Clock;
use rwgate_policy::enforce::Timestamp;
use serde::{Deserialize, Serialize};

/// A smaller drift of the wall clock is not followed.
const TOLERANCE_MS: u64 = 500;

/// What the store keeps.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Reading {
    boot_id: String,
    boot_ms: Timestamp,
    now_ms: Timestamp,
    wall_offset_ms: i64,
}

pub(crate) struct Timekeeper {
    boot_id: String,
    pub(crate) clock: Clock,
    /// By how many milliseconds the wall clock is ahead.
    pub(crate) wall_offset: i64,
}

fn ahead(wall: Clock, own: Clock) -> i64 {
    wall.boot_time().0.cast_signed().saturating_sub(own.boot_time().0.cast_signed())
}

impl Timekeeper {
    pub(crate) fn resume(last: Option<Reading>) -> Self {
        let boot_id = std::fs::read_to_string("/proc/sys/kernel/random/boot_id");
        Self::resume_in(boot_id.unwrap_or_default().trim(), Clock::start(), last)
    }

    fn resume_in(boot_id: &str, wall: Clock, last: Option<Reading>) -> Self {
        let clock = match last {
            None => wall,
            Some(last) if last.boot_id == boot_id && !boot_id.is_empty() => {
                Clock::booted_at(last.boot_ms)
            }
            // Only the wall clock knows how long the host was down. It may be slow, and time must
            // not run backwards.
            Some(last) => {
                let uptime = wall.now().0 - wall.boot_time().0;
                let by_the_wall = wall.boot_time().0.saturating_add_signed(-last.wall_offset_ms);
                Clock::booted_at(Timestamp(by_the_wall.max(last.now_ms.0.saturating_sub(uptime))))
            }
        };
        Self { boot_id: boot_id.into(), clock, wall_offset: ahead(wall, clock) }
    }

    pub(crate) fn now(&self) -> Timestamp {
        self.clock.now()
    }

    /// The same instant by the wall clock.
    pub(crate) fn shown(&self, time: Timestamp) -> Timestamp {
        Timestamp(time.0.saturating_add_signed(self.wall_offset))
    }

    /// Tells by how many milliseconds the wall clock has been set since the last look, if it has.
    pub(crate) fn follow(&mut self, wall: Clock) -> Option<i64> {
        let step = ahead(wall, self.clock) - self.wall_offset;
        (step.unsigned_abs() > TOLERANCE_MS).then(|| {
            self.wall_offset += step;
            step
        })
    }

    /// Sets the own clock to another member's. Dates stay as they are.
    pub(crate) fn shift(&mut self, step_ms: i64) {
        let boot = self.clock.boot_time().0.saturating_add_signed(step_ms);
        self.clock = Clock::booted_at(Timestamp(boot));
        self.wall_offset -= step_ms;
    }

    pub(crate) fn reading(&self) -> Reading {
        Reading {
            boot_id: self.boot_id.clone(),
            boot_ms: self.clock.boot_time(),
            now_ms: self.now(),
            wall_offset_ms: self.wall_offset,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: u64 = 3_600_000;

    fn wall(hours: u64) -> Clock {
        Clock::booted_at(Timestamp(hours * HOUR))
    }

    #[test]
    fn a_correction_of_the_wall_clock_moves_dates_and_not_the_own_clock_even_through_a_restart() {
        let mut time = Timekeeper::resume_in("a", wall(1000), None);
        let before = time.reading();
        assert_eq!((time.follow(wall(1002)), time.follow(wall(1002))), (Some(7_200_000), None));
        assert_eq!(time.shown(Timestamp(0)), Timestamp(2 * HOUR));
        for (boot_id, last) in [("a", before), ("a", time.reading()), ("b", time.reading())] {
            let time = Timekeeper::resume_in(boot_id, wall(1002), Some(last));
            assert_eq!((time.clock.boot_time().0, time.wall_offset), (1000 * HOUR, 7_200_000));
        }
    }

    #[test]
    fn time_spent_down_counts_and_a_slow_wall_clock_turns_nothing_back() {
        let last = Timekeeper::resume_in("a", wall(1000), None).reading();
        let later = Timekeeper::resume_in("b", wall(1005), Some(last.clone()));
        assert_eq!((later.clock.boot_time().0, later.wall_offset), (1005 * HOUR, 0));
        assert!(Timekeeper::resume_in("b", wall(0), Some(last.clone())).now() >= last.now_ms);
    }
}
