//! What the operator is told: the calls, the metrics, and whether the server is ready.

use std::ops::Bound;

use rwgate_http::metrics::{Metrics, by};
use serde::{Deserialize, Serialize};

use super::names::Protocol;
use super::{Calls, MAX_SESSIONS};

/// The calls in one answer. Requests wait for no longer than it takes to list them.
const PAGE: usize = 1000;

/// Since the start.
#[derive(Debug, Default)]
pub(super) struct Totals {
    /// For each protocol, the requests that were refused and those that were accepted.
    requests: [[u64; 2]; 3],
    pub(super) repeats: u64,
    pub(super) strangers: u64,
    pub(super) silent_calls: u64,
}

impl Totals {
    pub(super) fn count(&mut self, protocol: Protocol, is_accepted: bool) {
        self.requests[protocol as usize][usize::from(is_accepted)] += 1;
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct CallView {
    /// The Session-Id or Call-ID. It is a peer's text.
    pub id: String,
    pub protocol: String,
    /// `reserved`, `open` or `held`.
    pub state: String,
    pub created_ms: u64,
    pub rules: usize,
    pub gateway: Option<String>,
    /// The name by which `rwgate session show` knows it.
    pub gateway_session: Option<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct CallList {
    pub calls: Vec<CallView>,
    /// The cursor of the next page, if there is one.
    pub next: Option<u64>,
}

impl<R> Calls<R> {
    pub(super) fn list(&self, cursor: u64) -> CallList {
        let rest = self.sessions.range((Bound::Excluded(cursor), Bound::Unbounded));
        let page: Vec<_> = rest.filter(|(_, session)| session.is_call()).take(PAGE).collect();
        CallList {
            next: page.get(PAGE - 1).map(|(number, _)| **number),
            calls: page.iter().map(|(_, session)| session.view(&self.context)).collect(),
        }
    }

    /// What keeps it from taking calls.
    pub(super) fn problems(&self) -> Vec<String> {
        let alone =
            self.context.gateways.up.is_empty().then(|| "no gateway is connected".to_owned());
        let store =
            self.context.store_fault().map(|cause| format!("the store cannot be written: {cause}"));
        alone.into_iter().chain(store).collect()
    }

    /// No label comes from a peer.
    pub(super) fn metrics(&self) -> String {
        let totals = &self.context.totals;
        let mut calls = [0; 3];
        for session in self.sessions.values().filter(|session| session.is_call()) {
            calls[session.name.protocol as usize] += 1;
        }
        let protocols = || Protocol::ALL.into_iter().map(|it| by("protocol", it.label()));
        let requests = protocols().zip(totals.requests).flat_map(|(protocol, counts)| {
            let results =
                ["refused", "accepted"].map(|it| [protocol.clone(), by("result", it)].concat());
            results.into_iter().zip(counts)
        });
        let mut metrics = Metrics::with_prefix("rwgate_pdpe");
        metrics.gauges("calls", "Calls in progress", protocols().zip(calls));
        metrics.gauge("calls_limit", "The most calls that fit", MAX_SESSIONS as u64);
        metrics.counters("requests", "Requests of SIP proxies", requests);
        metrics.counter("ng_repeats", "ng requests whose cookie had been seen", totals.repeats);
        metrics.counter(
            "ng_strangers",
            "ng datagrams from sources that are not allowed",
            totals.strangers,
        );
        metrics.counter(
            "silent_calls",
            "Calls that were ended for their silence",
            totals.silent_calls,
        );
        metrics.gauge(
            "gateways",
            "Gateways and relays that are connected",
            self.context.gateways.up.len() as u64,
        );
        metrics.gauge("ready", "Whether it can take calls", self.problems().is_empty());
        metrics.encode()
    }
}
