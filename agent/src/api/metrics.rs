//! Prometheus metrics. Labels come from the configuration and from fixed lists, never from a
//! session or a packet.

use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use rwgate_diameter::PeerState;
use rwgate_http::metrics::{Metrics, by};

use super::types::{Cluster, Side, Status, word};
use crate::findings::{Kind, Level};

#[derive(Clone)]
pub(crate) struct Timings {
    pub(crate) commit: Histogram,
}

impl Default for Timings {
    fn default() -> Self {
        Self { commit: Histogram::new(exponential_buckets(0.000_25, 2.0, 14)) }
    }
}

fn findings(metrics: &mut Metrics, status: &Status) {
    for (level, name, help) in [
        (Level::Problem, "problems", "What keeps the gateway from being ready"),
        (Level::Warning, "warnings", "What the gateway cannot enforce in full"),
    ] {
        let kinds = Kind::ALL.iter().filter(|kind| kind.level() == level);
        let count = |kind| status.finding_counts.get(kind).copied().unwrap_or(0);
        metrics.gauges(name, help, kinds.map(|kind| (by("kind", kind.label()), count(kind))));
    }
}

fn packets(metrics: &mut Metrics, status: &Status) {
    for (kind, label, counts) in
        [("passed", "verdict", &status.passed), ("dropped", "reason", &status.drops)]
    {
        let packets = counts.iter().map(|(name, count)| (by(label, name), count.packets));
        metrics.counters(&format!("{kind}_packets"), &format!("Packets {kind}"), packets);
        let octets = counts.iter().map(|(name, count)| (by(label, name), count.octets));
        metrics.counters(
            &format!("{kind}_bytes"),
            &format!("Octets of the IP packets {kind}"),
            octets,
        );
    }
    metrics.counter("latches", "Times that a binding latched to a source", status.latches);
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
    metrics.gauges("interfaces", "Interfaces that run the programs", samples);
}

fn sessions(metrics: &mut Metrics, status: &Status) {
    let sessions = &status.sessions;
    let capacity = &status.capacity;
    let decisions = &status.decisions;
    let phases =
        [("open", sessions.open), ("pending", sessions.pending), ("closing", sessions.closing)];
    metrics.gauges(
        "sessions",
        "Sessions",
        phases.map(|(state, count)| (by("state", state), count as u64)),
    );
    let tables = capacity.tables();
    metrics.gauges(
        "table_used",
        "Entries in use",
        tables.map(|(table, usage)| (by("table", table), usage.used as u64)),
    );
    metrics.gauges(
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
    metrics.gauges("reserved_bytes_per_second", "Guaranteed rates that are reserved", samples);
    let samples = directions
        .into_iter()
        .filter_map(|(direction, _, all)| Some((by("direction", direction), all?.0 / 8)));
    metrics.gauges("reservable_bytes_per_second", "The configured capacity", samples);
    let results = [
        ("accepted", decisions.accepted),
        ("refused", decisions.refused),
        ("duplicate", decisions.duplicates),
    ];
    metrics.counters(
        "decisions",
        "Requests from policy servers",
        results.map(|(result, count)| (by("result", result), count)),
    );
    metrics.counter("ccrs_sent", "CCRs sent, retries included", decisions.requests_sent);
    metrics.counter("ccrs_unanswered", "CCRs that got no answer", decisions.requests_unanswered);
    metrics.counter(
        "sessions_refused",
        "Pulled sessions that a policy server refused",
        decisions.sessions_refused,
    );
    metrics.counter(
        "sessions_expired",
        "Sessions whose lifetime ended",
        decisions.sessions_expired,
    );
    metrics.counter(
        "sessions_asked_anew",
        "Pulled sessions that a policy server had forgotten",
        decisions.sessions_asked_anew,
    );
    metrics.counter("avps_ignored", "AVPs that were left aside", decisions.avps_ignored);
    metrics.counter(
        "first_packets_throttled",
        "First packets over a limit of pull mode",
        decisions.first_packets_throttled,
    );
    metrics.counter(
        "usage_records_lost",
        "Usage records that could not be written",
        status.usage_records_lost,
    );
}

fn peers(metrics: &mut Metrics, status: &Status) {
    let each = |value: fn(&super::types::Peer) -> u64| {
        status.peers.iter().map(move |peer| (by("peer", &peer.host), value(peer)))
    };
    metrics.gauges(
        "peer_up",
        "Whether the peer is in service",
        each(|peer| (peer.state == PeerState::Open).into()),
    );
    metrics.counters(
        "peer_connections",
        "Capabilities exchanges that succeeded",
        each(|peer| peer.counters.connections),
    );
    metrics.counters(
        "peer_protocol_errors",
        "Malformed or misdirected messages",
        each(|peer| peer.counters.protocol_errors),
    );
    metrics.counters(
        "peer_too_busy",
        "Requests answered with 3004",
        each(|peer| peer.counters.too_busy),
    );
    metrics.counter("peer_restarts", "Restarts of policy servers", status.decisions.peer_restarts);
    metrics.counter(
        "refused_connections",
        "Connections that did not come into service",
        status.refused_connections,
    );
}

fn cluster(metrics: &mut Metrics, cluster: &Cluster) {
    metrics.gauge("cluster_leader", "Whether this member leads", cluster.leads);
    metrics.gauge("cluster_etcd_up", "Whether etcd's quorum answers", cluster.etcd_up);
    let members = || cluster.members.iter();
    metrics.gauge("cluster_members", "Members that etcd knows", members().count() as u64);
    let own = members().find(|member| member.node == cluster.node);
    let help = "The leader's writes that this member has yet to enforce";
    metrics.gauge("cluster_lag", help, own.map_or(0, |member| member.lag));
}

pub(crate) fn render(status: &Status, timings: Timings) -> String {
    let mut metrics = Metrics::with_prefix("rwgate");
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
    findings(&mut metrics, status);
    packets(&mut metrics, status);
    sessions(&mut metrics, status);
    peers(&mut metrics, status);
    status.cluster.iter().for_each(|it| cluster(&mut metrics, it));
    metrics.encode()
}
