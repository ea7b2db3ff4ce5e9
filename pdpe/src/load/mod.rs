//! Control load: generated sessions, sent pipelined and measured.

mod report;
mod workload;

use std::ops::Range;
use std::time::{Duration, Instant};

use rwgate_diameter::{Builder, Message, application, command};

use self::report::Recorder;
pub use self::report::{Percentiles, Report};
pub use self::workload::{Flow, Shape, Workload};
use crate::client::Completion;
use crate::{Client, Error, Step};

/// How many spare session numbers churn goes round.
const SPARE_SESSIONS: u32 = 10_000;

/// Runs of requests for one workload.
///
/// Each run calls `answered` with the position of a request within the run and its answer.
#[derive(Clone, Copy)]
pub struct Load<'a> {
    pub client: &'a Client,
    pub workload: Workload,
    /// How many requests are in flight.
    pub window: usize,
}

impl Load<'_> {
    pub fn install(
        &self,
        sessions: Range<u32>,
        answered: impl FnMut(usize, &Message),
    ) -> Result<Report, Error> {
        check(sessions.end)?;
        self.run(self.requests(sessions.map(|index| self.workload.install(index))), None, answered)
    }

    pub fn remove(
        &self,
        sessions: Range<u32>,
        answered: impl FnMut(usize, &Message),
    ) -> Result<Report, Error> {
        self.run(self.requests(sessions.map(Workload::abort)), None, answered)
    }

    /// Makes `changes` changes, rounded up to a multiple of three, at `per_second`. In turn they
    /// install a spare session, change the rate of one of the first `sessions`, and abort the
    /// spare one. So the first `sessions` pass their flows throughout, and nothing is left over.
    pub fn churn(
        &self,
        sessions: u32,
        per_second: u32,
        changes: u32,
        answered: impl FnMut(usize, &Message),
    ) -> Result<Report, Error> {
        check(sessions)?;
        if sessions == 0 || per_second == 0 {
            return Err(Error::Invalid("churn needs at least one session and a rate".to_owned()));
        }
        let steps = (0..changes.div_ceil(3)).flat_map(|round| {
            let spare = sessions + round % SPARE_SESSIONS;
            let modify = Workload::modify(round % sessions, round / sessions);
            [self.workload.install(spare), modify, Workload::abort(spare)]
        });
        self.run(self.requests(steps), Some(per_second), answered)
    }

    /// Sends `count` DWRs one at a time, by the same path: the least that an answer can take.
    pub fn watchdog(&self, count: u32) -> Result<Report, Error> {
        let mut dwr = Builder::request(command::DEVICE_WATCHDOG, application::BASE);
        dwr.origin(&self.client.options().origin);
        let dwr = dwr.finish();
        Self { window: 1, ..*self }.run((0..count).map(|_| Ok(dwr.clone())), None, |_, _| {})
    }

    fn requests(
        &self,
        steps: impl Iterator<Item = Step>,
    ) -> impl Iterator<Item = Result<Message, Error>> {
        steps.map(|step| Ok(self.client.build(step)?.finish()))
    }

    fn run(
        &self,
        requests: impl Iterator<Item = Result<Message, Error>>,
        per_second: Option<u32>,
        mut answered: impl FnMut(usize, &Message),
    ) -> Result<Report, Error> {
        self.client.wait_for_peer()?;
        let mut recorder = Recorder::new();
        let start = Instant::now();
        let due =
            |position: usize| Some(start + Duration::from_secs(position as u64) / per_second?);
        self.client.stream(
            requests,
            self.window,
            due,
            |Completion { tag, round_trip, outcome }| {
                recorder.add(round_trip, &outcome);
                if let Ok(answer) = &outcome {
                    answered(tag, answer);
                }
            },
        )?;
        Ok(recorder.finish(start.elapsed()))
    }
}

fn check(sessions: u32) -> Result<(), Error> {
    if sessions > Workload::MAX_SESSIONS {
        return Err(Error::Invalid(format!("a workload has {} sessions", Workload::MAX_SESSIONS)));
    }
    Ok(())
}
