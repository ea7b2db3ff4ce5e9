//! The engine's sections of the configuration file.

mod firewall;
mod futile;
mod predefined;
mod sections;
mod shared;

use std::collections::BTreeSet;
use std::time::Duration;

use rwgate_text::Interval;
use serde::Deserialize;

pub use self::firewall::{DenyFilter, FirewallSettings, Profile};
pub use self::predefined::{LaneSettings, PredefinedFilter, PredefinedRule, RuleBase};
pub use self::sections::{
    AdmissionSettings, Dscp, EventSettings, Limits, MeteringSettings, NaptSettings, PathSettings,
    PoolPorts, PullSettings, QosSettings,
};
use crate::Name;

/// The most addresses on one side of `[napt]`.
pub const MAX_POOL_ADDRESSES: usize = 256;
const MOST_BINDINGS: usize = 2048;

/// Each field is the TOML section of the same name.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    pub napt: NaptSettings,
    pub pull: PullSettings,
    pub qos: QosSettings,
    pub admission: AdmissionSettings,
    pub predefined: Vec<PredefinedRule>,
    pub rule_base: Vec<RuleBase>,
    pub firewall: FirewallSettings,
    pub path: Vec<PathSettings>,
    pub metering: MeteringSettings,
    pub events: EventSettings,
    pub limits: Limits,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{key}: {reason}")]
pub struct SettingsError {
    /// Such as `napt.access`, or `predefined "dns"`.
    pub key: String,
    pub reason: String,
}

/// Whether an entry of a list of interfaces stands for `interface`. One that ends in `*` stands
/// for all that begin so.
pub fn names(entry: &str, interface: &str) -> bool {
    entry.strip_suffix('*').map_or(entry == interface, |start| interface.starts_with(start))
}

fn require(holds: bool, key: &str, reason: &str) -> Result<(), SettingsError> {
    if holds { Ok(()) } else { Err(SettingsError { key: key.into(), reason: reason.into() }) }
}

fn entry(section: &str, name: &Name) -> String {
    format!("{section} \"{}\"", name.abridged())
}

impl Settings {
    /// Finds what the types alone cannot: ranges, duplicates and dangling names.
    pub fn validate(&self) -> Result<(), SettingsError> {
        self.validate_numbers()?;
        self.validate_pools()?;
        self.validate_predefined()?;
        self.validate_paths()
    }

    fn validate_numbers(&self) -> Result<(), SettingsError> {
        let pull = &self.pull;
        let limits = &self.limits;
        for (key, period) in [
            ("pull.idle_timeout", Some(pull.idle_timeout)),
            ("pull.answer_timeout", Some(pull.answer_timeout)),
            ("pull.retry", Some(pull.retry)),
            ("metering.interval", Some(self.metering.interval)),
            ("events.media_silence", self.events.media_silence),
        ] {
            let long_enough = |period: Interval| period.0 >= Duration::from_millis(100);
            require(period.is_none_or(long_enough), key, "must be at least 100ms")?;
        }
        for (key, count) in [
            ("pull.rate", pull.rate as usize),
            ("pull.max_pending", pull.max_pending),
            ("limits.sessions", limits.sessions),
            ("limits.rules_per_session", limits.rules_per_session),
            ("limits.filters_per_rule", limits.filters_per_rule),
            ("limits.filters_per_session", limits.filters_per_session),
            ("limits.filters_per_request", limits.filters_per_request),
            ("limits.name_length", limits.name_length),
            ("limits.id_length", limits.id_length),
            ("firewall.connections_per_session", self.firewall.connections_per_session as usize),
        ] {
            require(count > 0, key, "must be at least 1")?;
        }
        require(
            limits.bindings_per_session <= MOST_BINDINGS,
            "limits.bindings_per_session",
            &format!("must be at most {MOST_BINDINGS}, so that an answer can list them all"),
        )?;
        require(pull.max_retry >= pull.retry, "pull.max_retry", "is shorter than pull.retry")?;
        require(
            pull.ipv6_prefix_length.is_none_or(|length| (1..=128).contains(&length)),
            "pull.ipv6_prefix_length",
            "must be from 1 to 128",
        )?;
        let admission = &self.admission;
        require(admission.priority_percent <= 100, "admission.priority_percent", "is over 100")?;
        require(admission.high_priority <= 15, "admission.high_priority", "must be from 0 to 15")
    }

    fn validate_pools(&self) -> Result<(), SettingsError> {
        for (key, addresses) in [("napt.access", &self.napt.access), ("napt.core", &self.napt.core)]
        {
            let too_many = format!("lists more than {MAX_POOL_ADDRESSES} addresses");
            require(addresses.len() <= MAX_POOL_ADDRESSES, key, &too_many)?;
            let mut seen = BTreeSet::new();
            for address in addresses {
                let unicast = !address.is_unspecified() && !address.is_multicast();
                require(unicast, key, &format!("{address} is not a unicast address"))?;
                require(seen.insert(address), key, &format!("{address} is listed twice"))?;
            }
        }
        Ok(())
    }

    fn validate_predefined(&self) -> Result<(), SettingsError> {
        let limits = &self.limits;
        let named_well = |name: &Name| (1..=limits.name_length).contains(&name.as_bytes().len());
        let badly_named = "the name is empty, or longer than limits.name_length";
        let mut rules = BTreeSet::new();
        for rule in &self.predefined {
            let key = &entry("predefined", &rule.name);
            require(named_well(&rule.name), key, badly_named)?;
            require(rules.insert(&rule.name), key, "is defined twice")?;
            require(!rule.filters.is_empty(), key, "needs at least one filter")?;
            let few_enough = rule.filters.len() <= limits.filters_per_rule;
            require(few_enough, key, "has more filters than limits.filters_per_rule")?;
            let removed = rule.status == Some(crate::FlowStatus::Removed);
            require(!removed, key, "cannot have the status \"removed\"")?;
            let few_enough = rule.multicast.len() <= limits.multicast_groups;
            require(few_enough, key, "has more groups than limits.multicast_groups")?;
            for groups in &rule.multicast {
                let multicast = groups.first().is_multicast();
                require(multicast, key, &format!("{groups} is not a multicast range"))?;
            }
        }
        let mut bases = BTreeSet::new();
        for base in &self.rule_base {
            let key = &entry("rule_base", &base.name);
            require(named_well(&base.name), key, badly_named)?;
            require(bases.insert(&base.name), key, "is defined twice")?;
            for member in &base.rules {
                let dangling = format!("no {} is defined", entry("predefined", member));
                require(rules.contains(member), key, &dangling)?;
            }
        }
        Ok(())
    }

    fn validate_paths(&self) -> Result<(), SettingsError> {
        let mut seen = BTreeSet::new();
        for (index, path) in self.path.iter().enumerate() {
            let key = &format!("path {}", index + 1);
            let ids = (&path.logical_access_id, &path.physical_access_id);
            let needs_id = "needs logical_access_id, physical_access_id or both";
            require(ids.0.is_some() || ids.1.is_some(), key, needs_id)?;
            require(seen.insert(ids), key, "has the same ids as an earlier path")?;
            require(!path.interface.is_empty(), key, "the interface is empty")?;
            let tag_is_valid = path.vlan.is_none_or(|vlan| (1..=4094).contains(&vlan));
            require(tag_is_valid, key, "vlan must be from 1 to 4094")?;
        }
        Ok(())
    }
}
