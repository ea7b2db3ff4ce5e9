//! `[[predefined]]` and `[[rule_base]]`: the static policy of clause 5.1.1.

use rwgate_text::{Rate, Size, any_case};
use serde::Deserialize;

use super::Dscp;
use super::firewall::configured_filter;
use crate::enforce::{BitsPerSecond, Octets, PerDirection};
use crate::filter::{Dialect, Filter};
use crate::{
    Charging, FirewallMode, FlowStatus, MeteringMethod, Name, Prefix, Qos, Rates, ReportingLevel,
};

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PredefinedRule {
    pub name: Name,
    pub filters: Vec<PredefinedFilter>,
    pub precedence: Option<u32>,
    #[serde(default, deserialize_with = "any_case")]
    pub status: Option<FlowStatus>,
    #[serde(default)]
    pub rtcp: bool,
    pub qci: Option<u32>,
    pub dscp: Option<Dscp>,
    #[serde(default)]
    pub uplink: LaneSettings,
    #[serde(default)]
    pub downlink: LaneSettings,
    #[serde(default)]
    pub may_downgrade: bool,
    #[serde(default, deserialize_with = "any_case")]
    pub firewall: FirewallMode,
    #[serde(default, deserialize_with = "any_case")]
    pub metering: Option<MeteringMethod>,
    #[serde(default, deserialize_with = "any_case")]
    pub reporting_level: Option<ReportingLevel>,
    pub rating_group: Option<u32>,
    pub service: Option<u32>,
    pub monitoring_key: Option<Name>,
    #[serde(default)]
    pub multicast: Vec<Prefix>,
}

/// An IPFilterRule that may write `assigned` for the session's address.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct PredefinedFilter(pub Filter);

impl TryFrom<String> for PredefinedFilter {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        configured_filter(&text, Dialect::Assigned).map(Self)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct LaneSettings {
    pub max: Option<Rate>,
    pub max_burst: Option<Size>,
    pub committed: Option<Rate>,
    pub committed_burst: Option<Size>,
    pub excess_burst: Option<Size>,
    pub guaranteed: Option<Rate>,
}

/// Predefined rules that one name activates together.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RuleBase {
    pub name: Name,
    pub rules: Vec<Name>,
}

impl PredefinedRule {
    pub(crate) fn qos(&self) -> Qos {
        let rate = |rate: Option<Rate>| rate.map(|rate| BitsPerSecond(rate.0));
        let size = |size: Option<Size>| size.map(|size| Octets(size.0));
        let rates = |lane: &LaneSettings| Rates {
            maximum: rate(lane.max),
            maximum_burst: size(lane.max_burst),
            committed: rate(lane.committed),
            committed_burst: size(lane.committed_burst),
            excess_burst: size(lane.excess_burst),
            guaranteed: rate(lane.guaranteed),
        };
        let rates = PerDirection { uplink: rates(&self.uplink), downlink: rates(&self.downlink) };
        Qos { class: self.qci, tos: self.dscp.map(Into::into), rates }
    }

    pub(crate) fn charging(&self) -> Charging {
        Charging {
            metering: self.metering,
            level: self.reporting_level,
            rating_group: self.rating_group,
            service: self.service,
            application_id: None,
        }
    }
}
