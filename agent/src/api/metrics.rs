//! Prometheus metrics. Labels come from the configuration and from fixed lists, never from a
//! session or a packet.

use std::sync::atomic::AtomicU64;

use prometheus_client::{
    metrics::{
        counter::Counter,
        family::Family,
        gauge::Gauge,
        histogram::{Histogram, exponential_buckets},
    },
    registry::Registry,
};
use rwgate_diameter::PeerState;

use super::types::{Side, Status, word};
use crate::findings::{Kind, Level};

pub(crate) const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

#[derive(Clone)]
pub(crate) struct Timings {
    pub(crate) commit: Histogram,
}

impl Default for Timings {
    fn default() -> Self {
        Self { commit: Histogram::new(exponential_buckets(0.000_25, 2.0, 14)) }
    }
}

type Labels = Vec<(&'static str, String)>;

fn by(label: &'static str, value: &str) -> Labels {
    // The encoder escapes nothing.
    vec![(
        label,
        value.replace(
            |character: char| !character.is_ascii_graphic() || "\"\\".contains(character),
            "?",
        ),
    )]
}

struct Metrics(Registry);

impl Metrics {
    fn counters(
        &mut self,
        name: &str,
        help: &str,
        samples: impl IntoIterator<Item = (Labels, u64)>,
    ) {
        let family = Family::<Labels, Counter>::default();
        for (labels, value) in samples {
            family.get_or_create(&labels).inc_by(value);
        }
        self.0.register(name, help, family);
    }

    fn gauges(&mut self, name: &str, help: &str, samples: impl IntoIterator<Item = (Labels, u64)>) {
        let family = Family::<Labels, Gauge<u64, AtomicU64>>::default();
        for (labels, value) in samples {
            family.get_or_create(&labels).inc_by(value);
        }
        self.0.register(name, help, family);
    }

    fn counter(&mut self, name: &str, help: &str, value: u64) {
        let counter = Counter::<u64>::default();
        counter.inc_by(value);
        self.0.register(name, help, counter);
    }

    fn gauge(&mut self, name: &str, help: &str, value: impl Into<u64>) {
        let gauge = Gauge::<u64, AtomicU64>::default();
        gauge.set(value.into());
        self.0.register(name, help, gauge);
    }

    fn findings(&mut self, status: &Status) {
        for (level, name, help) in [
            (Level::Problem, "problems", "What keeps the gateway from being ready"),
            (Level::Warning, "warnings", "What the gateway cannot enforce in full"),
        ] {
            let kinds = Kind::ALL.iter().filter(|kind| kind.level() == level);
            let count = |kind| status.finding_counts.get(kind).copied().unwrap_or(0);
            self.gauges(name, help, kinds.map(|kind| (by("kind", kind.label()), count(kind))));
        }
    }

    fn packets(&mut self, status: &Status) {
        for (kind, label, counts) in
            [("passed", "verdict", &status.passed), ("dropped", "reason", &status.drops)]
        {
            let packets = counts.iter().map(|(name, count)| (by(label, name), count.packets));
            self.counters(&format!("{kind}_packets"), &format!("Packets {kind}"), packets);
            let octets = counts.iter().map(|(name, count)| (by(label, name), count.octets));
            self.counters(
                &format!("{kind}_bytes"),
                &format!("Octets of the IP packets {kind}"),
                octets,
            );
        }
        self.counter("latches", "Times that a binding latched to a source", status.latches);
        // By side and not by name, since there may be an interface for each subscriber.
        let sides = [Side::Access, Side::Core].map(word);
        let samples = sides.iter().flat_map(|side| {
            [true, false].map(|carrier| {
                let count = status
                    .interfaces
                    .iter()
                    .filter(|link| word(link.side) == *side && link.carrier == carrier)
                    .count();
                (
                    [by("side", side), by("carrier", if carrier { "up" } else { "down" })].concat(),
                    count as u64,
                )
            })
        });
        self.gauges("interfaces", "Interfaces that run the programs", samples);
    }

    fn sessions(&mut self, status: &Status) {
        let sessions = &status.sessions;
        let capacity = &status.capacity;
        let decisions = &status.decisions;
        let phases =
            [("open", sessions.open), ("pending", sessions.pending), ("closing", sessions.closing)];
        self.gauges(
            "sessions",
            "Sessions",
            phases.map(|(state, count)| (by("state", state), count as u64)),
        );
        let tables = capacity.tables();
        self.gauges(
            "table_used",
            "Entries in use",
            tables.map(|(table, usage)| (by("table", table), usage.used as u64)),
        );
        self.gauges(
            "table_limit",
            "Entries that fit",
            tables.map(|(table, usage)| (by("table", table), usage.limit as u64)),
        );
        let reserved = capacity.reserved_bps;
        let reservable = capacity.reservable_bps;
        let directions = [
            ("uplink", reserved.uplink, reservable.uplink),
            ("downlink", reserved.downlink, reservable.downlink),
        ];
        let samples =
            directions.map(|(direction, reserved, _)| (by("direction", direction), reserved.0 / 8));
        self.gauges("reserved_bytes_per_second", "Guaranteed rates that are reserved", samples);
        let samples = directions
            .into_iter()
            .filter_map(|(direction, _, all)| Some((by("direction", direction), all?.0 / 8)));
        self.gauges("reservable_bytes_per_second", "The configured capacity", samples);
        let results = [
            ("accepted", decisions.accepted),
            ("refused", decisions.refused),
            ("duplicate", decisions.duplicates),
        ];
        self.counters(
            "decisions",
            "Requests from policy servers",
            results.map(|(result, count)| (by("result", result), count)),
        );
        self.counter("ccrs_sent", "CCRs sent, retries included", decisions.requests_sent);
        self.counter("ccrs_unanswered", "CCRs that got no answer", decisions.requests_unanswered);
        self.counter(
            "sessions_refused",
            "Pulled sessions that a policy server refused",
            decisions.sessions_refused,
        );
        self.counter(
            "sessions_expired",
            "Sessions whose lifetime ended",
            decisions.sessions_expired,
        );
        self.counter(
            "sessions_asked_anew",
            "Pulled sessions that a policy server had forgotten",
            decisions.sessions_asked_anew,
        );
        self.counter("avps_ignored", "AVPs that were left aside", decisions.avps_ignored);
        self.counter(
            "first_packets_throttled",
            "First packets over a limit of pull mode",
            decisions.first_packets_throttled,
        );
        self.counter(
            "usage_records_lost",
            "Usage records that could not be written",
            status.usage_records_lost,
        );
    }

    fn peers(&mut self, status: &Status) {
        let each = |value: fn(&super::types::Peer) -> u64| {
            status.peers.iter().map(move |peer| (by("peer", &peer.host), value(peer)))
        };
        self.gauges(
            "peer_up",
            "Whether the peer is in service",
            each(|peer| (peer.state == PeerState::Open).into()),
        );
        self.counters(
            "peer_connections",
            "Capabilities exchanges that succeeded",
            each(|peer| peer.counters.connections),
        );
        self.counters(
            "peer_protocol_errors",
            "Malformed or misdirected messages",
            each(|peer| peer.counters.protocol_errors),
        );
        self.counters(
            "peer_too_busy",
            "Requests answered with 3004",
            each(|peer| peer.counters.too_busy),
        );
        self.counter("peer_restarts", "Restarts of policy servers", status.decisions.peer_restarts);
        self.counter(
            "refused_connections",
            "Connections that did not come into service",
            status.refused_connections,
        );
    }
}

pub(crate) fn render(status: &Status, timings: Timings) -> anyhow::Result<String> {
    let mut metrics = Metrics(Registry::with_prefix("rwgate"));
    metrics.gauges("build_info", "The agent's version", [(by("version", &status.version), 1)]);
    metrics.gauge("start_time_seconds", "When the agent started", status.started_ms.0 / 1000);
    metrics.gauge("ready", "Whether the gateway can take new sessions", status.problems.is_empty());
    metrics.gauge(
        "store_up",
        "Whether the last write to the store succeeded",
        status.store_error.is_none(),
    );
    metrics.gauge(
        "config_current",
        "Whether the last reload succeeded",
        status.reload_error.is_none(),
    );
    metrics.0.register(
        "commit_duration_seconds",
        "The time that a durable write takes",
        timings.commit,
    );
    metrics.findings(status);
    metrics.packets(status);
    metrics.sessions(status);
    metrics.peers(status);
    let mut text = String::new();
    prometheus_client::encoding::text::encode(&mut text, &metrics.0)?;
    Ok(text)
}
