//! What the operator sees. The field names are the JSON interface, so they only ever grow.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use crate::enforce::{BitsPerSecond, Path, PerDirection, RuleId, Timestamp, Usage};
use crate::{
    Application, Event, FirewallMode, Grant, MeteringMethod, Mode, MonitoringLevel, Name, Phase,
    Prefix, Source, WallTime,
};

/// One line of `rwgate sessions`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SessionSummary {
    /// The Session-Id.
    pub id: Name,
    /// What identifies it instead, if it is stateless.
    pub class: Option<Name>,
    pub application: Application,
    pub mode: Mode,
    pub state: Phase,
    /// The PD-PE that last decided on it.
    pub peer: Option<Name>,
    pub subscriber: Option<Name>,
    pub addresses: Vec<Prefix>,
    pub rule_count: usize,
    pub started_ms: Timestamp,
    pub expires_ms: Option<Timestamp>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Page {
    pub sessions: Vec<SessionSummary>,
    /// The cursor of the next page, unless this is the last.
    pub next: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SessionView {
    #[serde(flatten)]
    pub summary: SessionSummary,
    /// The realm that owns it.
    pub realm: Name,
    pub charging_id: String,
    pub events: Vec<Event>,
    /// The limit on the sum of its rules.
    pub max_bps: PerDirection<Option<BitsPerSecond>>,
    pub reserved_bps: PerDirection<BitsPerSecond>,
    /// The groups that its sources may join.
    pub multicast: Vec<Prefix>,
    /// In the order in which they are matched.
    pub rules: Vec<RuleView>,
    #[serde(default)]
    pub monitors: Vec<MonitorView>,
    /// When the PD-PE wants to be asked again.
    pub revalidation_ms: Option<WallTime>,
    /// The gateway's requests about it that the PD-PE has yet to answer.
    #[serde(default)]
    pub unanswered_requests: usize,
}

/// In octets of whole IP packets.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct MonitorView {
    pub key: Option<Name>,
    pub level: MonitoringLevel,
    pub granted: Grant,
    /// Since the last report.
    pub used: PerDirection<u64>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[expect(clippy::struct_excessive_bools, reason = "each is a field of the JSON")]
pub struct RuleView {
    /// As in the kernel's maps.
    pub id: RuleId,
    pub name: Name,
    pub source: Source,
    pub precedence: Option<u32>,
    pub filters: Vec<String>,
    pub uplink: LaneView,
    pub downlink: LaneView,
    pub dscp: Option<u8>,
    /// Its guaranteed rate did not fit, so it is best effort.
    pub downgraded: bool,
    pub bearer: Option<Name>,
    pub bearer_lost: bool,
    pub bindings: Vec<BindingView>,
    pub latching: bool,
    /// Tells the data plane which of the rule's latches is the present one.
    #[serde(skip)]
    pub latch_round: u32,
    pub firewall: FirewallMode,
    pub metering: Option<MeteringMethod>,
    pub path: Option<Path>,
    /// Since it was installed. Null if the data plane has no counters for it.
    pub usage: Option<Usage>,
    /// It waits for its activation time, and matches nothing.
    #[serde(default)]
    pub dormant: bool,
    pub activation_ms: Option<WallTime>,
    pub deactivation_ms: Option<WallTime>,
    pub monitoring_key: Option<Name>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LaneView {
    pub open: bool,
    pub max_bps: Option<BitsPerSecond>,
    pub committed_bps: Option<BitsPerSecond>,
    pub guaranteed_bps: Option<BitsPerSecond>,
}

/// The endpoints as signalled, and the gateway's port on each side.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BindingView {
    pub access: SocketAddr,
    pub access_gateway: Option<SocketAddr>,
    pub core_gateway: SocketAddr,
    pub core: Option<SocketAddr>,
}

/// A rule with the session that it is in.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RuleOwner {
    pub session: Name,
    pub rule: Name,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Totals {
    /// Open sessions.
    pub sessions: usize,
    /// Pulled sessions that wait for their first answer.
    pub pending: usize,
    /// Ended sessions whose PD-PE has yet to hear of it.
    pub closing: usize,
    pub rules: usize,
    /// Gateway ports are dealt in even and odd pairs.
    pub port_pairs_used: usize,
    pub port_pairs: usize,
    pub reserved_bps: PerDirection<BitsPerSecond>,
    pub capacity_bps: PerDirection<Option<BitsPerSecond>>,
    pub counters: Counters,
}

/// Since the agent started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counters {
    /// Requests from PD-PEs that reached the engine.
    pub accepted: u64,
    pub refused: u64,
    pub duplicates: u64,
    /// The gateway's own requests, retries included.
    pub requests_sent: u64,
    pub requests_unanswered: u64,
    /// Answers for a session that has ended, or to a request that was answered before.
    pub late_answers: u64,
    /// Pulled sessions that the PD-PE said no to.
    pub sessions_refused: u64,
    pub sessions_expired: u64,
    pub first_packets_throttled: u64,
    pub peer_restarts: u64,
    pub rollbacks: u64,
    /// Pulled sessions that a PD-PE had forgotten.
    #[serde(default)]
    pub sessions_asked_anew: u64,
    #[serde(default)]
    pub avps_ignored: u64,
}
