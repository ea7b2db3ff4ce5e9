use std::collections::BTreeMap;
use std::time::Duration;

use hdrhistogram::Histogram;
use rwgate_diameter::{Failure, Message, ResultCode, avp};
use serde::Serialize;

/// How many different outcomes are told apart.
const MAX_OUTCOMES: usize = 64;

/// What one run of requests achieved.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
pub struct Report {
    pub requests: u32,
    pub succeeded: u32,
    /// The other requests, by result or by the reason that there was none.
    pub failures: BTreeMap<String, u32>,
    /// The first Error-Message.
    pub first_error: Option<String>,
    pub seconds: f64,
    /// Successful requests only.
    pub per_second: f64,
    /// From handing a request to the node until its answer is read.
    pub latency_us: Percentiles,
}

/// Microseconds, to three significant figures.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
pub struct Percentiles {
    pub p50: u64,
    pub p90: u64,
    pub p99: u64,
    pub p999: u64,
    pub max: u64,
}

pub(super) struct Recorder {
    report: Report,
    latencies: Histogram<u64>,
}

impl Recorder {
    pub(super) fn new() -> Self {
        let day = 86_400_000_000;
        let latencies = Histogram::new_with_max(day, 3).expect("the bounds are valid");
        Self { report: Report::default(), latencies }
    }

    pub(super) fn add(&mut self, round_trip: Duration, outcome: &Result<Message, Failure>) {
        let report = &mut self.report;
        report.requests += 1;
        let mut failure = match outcome {
            Err(failure) => failure.to_string(),
            Ok(answer) => {
                self.latencies
                    .saturating_record(round_trip.as_micros().try_into().unwrap_or(u64::MAX));
                let result = answer.result().unwrap_or(ResultCode::base(0));
                if result.is_success() {
                    report.succeeded += 1;
                    return;
                }
                if report.first_error.is_none() {
                    let text = answer.get(avp::ERROR_MESSAGE).and_then(|avp| avp.text().ok());
                    report.first_error = text.map(str::to_owned);
                }
                result.to_string()
            }
        };
        if report.failures.len() >= MAX_OUTCOMES && !report.failures.contains_key(&failure) {
            "other".clone_into(&mut failure);
        }
        *report.failures.entry(failure).or_default() += 1;
    }

    pub(super) fn finish(self, elapsed: Duration) -> Report {
        let at = |quantile| self.latencies.value_at_quantile(quantile);
        let seconds = elapsed.as_secs_f64();
        Report {
            seconds,
            per_second: f64::from(self.report.succeeded) / seconds.max(f64::EPSILON),
            latency_us: Percentiles {
                p50: at(0.5),
                p90: at(0.9),
                p99: at(0.99),
                p999: at(0.999),
                max: at(1.0),
            },
            ..self.report
        }
    }
}
