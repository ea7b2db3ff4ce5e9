//! Usage monitoring as a PCRF orders it, and the reports (3GPP TS 29.212 clauses 4.5.16, 4.5.17).

use serde::{Deserialize, Serialize};

use crate::Name;
use crate::enforce::PerDirection;

/// One Usage-Monitoring-Information of a decision.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct MonitoringOrder {
    pub key: Option<Name>,
    pub level: Option<MonitoringLevel>,
    pub grant: Option<Grant>,
    /// Asks for a report now: of this key, or without one, of all.
    pub report: bool,
    pub disable: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum MonitoringLevel {
    /// All that the session's rules pass.
    Session,
    /// What the rules with the monitor's key pass.
    Rule,
}

/// Thresholds in octets of whole IP packets. The first to be reached causes a report.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Grant {
    pub total: Option<u64>,
    pub uplink: Option<u64>,
    pub downlink: Option<u64>,
}

impl Grant {
    /// The octets that may pass before a threshold is reached. One of 0 waits for the first packet.
    pub(crate) fn left(self, used: PerDirection<u64>) -> u64 {
        let total = used.uplink.saturating_add(used.downlink);
        [(self.total, total), (self.uplink, used.uplink), (self.downlink, used.downlink)]
            .into_iter()
            .filter_map(|(granted, used)| Some(granted?.max(1).saturating_sub(used)))
            .min()
            .unwrap_or(u64::MAX)
    }
}

/// What has passed since the last report on this key.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct UsageReport {
    pub key: Option<Name>,
    pub level: MonitoringLevel,
    pub octets: PerDirection<u64>,
}
