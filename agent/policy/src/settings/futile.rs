//! Settings that the engine can run with, but that can never do what they say.

use std::net::IpAddr;

use rwgate_text::Rate;

use super::{LaneSettings, PredefinedRule, Settings, SettingsError, entry};
use crate::Application;

impl Settings {
    /// `applications` are those that the peers speak.
    pub fn futile(&self, applications: &[Application]) -> Vec<SettingsError> {
        let mut found = Vec::new();
        let mut note =
            |key: &str, reason: String| found.push(SettingsError { key: key.into(), reason });
        let pull = &self.pull;
        if pull.application.is_some_and(|wanted| !applications.contains(&wanted)) {
            note("pull.application", "no [[diameter.peer]] has that application".into());
        }
        let is_realm = |realm: &[u8]| !realm.is_empty() && realm.iter().all(u8::is_ascii_graphic);
        if pull.realm.as_ref().is_some_and(|realm| !is_realm(realm.as_bytes())) {
            note("pull.realm", "a realm is a name such as \"example.net\"".into());
        }
        for prefix in pull.prefixes.iter().filter(|prefix| prefix.first().is_multicast()) {
            note("pull.prefixes", format!("no packet comes from the multicast range {prefix}"));
        }
        let napt = &self.napt;
        for (key, addresses) in [("napt.access", &napt.access), ("napt.core", &napt.core)] {
            for address in addresses.iter().filter(|&&address| !is_routable(address)) {
                note(key, format!("no packet is routed to or from {address}"));
            }
        }
        if napt.core.is_empty() && !napt.access.is_empty() {
            note("napt.core", "every binding needs an address here".into());
        }
        let firewall = &self.firewall;
        for (key, timeout) in [
            ("firewall.tcp_timeout", firewall.tcp_timeout),
            ("firewall.udp_timeout", firewall.udp_timeout),
        ] {
            if timeout.0.is_zero() {
                note(key, "a connection would end before its first reply".into());
            }
        }
        if self.metering.charging_address.is_some_and(|it| it.is_unspecified() || it.is_multicast())
        {
            note("metering.charging_address", "it is not the address of a node".into());
        }
        for rule in &self.predefined {
            for reason in self.futile_in(rule, applications) {
                note(&entry("predefined", &rule.name), reason);
            }
        }
        for base in &self.rule_base {
            if base.rules.len() > self.limits.rules_per_session {
                let reason = "has more rules than limits.rules_per_session";
                note(&entry("rule_base", &base.name), reason.into());
            }
        }
        found
    }

    fn futile_in(&self, rule: &PredefinedRule, applications: &[Application]) -> Vec<String> {
        let mut reasons = Vec::new();
        let is_known = |&class: &u32| applications.iter().any(|&it| self.qos.knows(it, class));
        if let Some(class) = rule.qci.filter(|class| !is_known(class)) {
            reasons.push(format!("qci {class} has no meaning; give it a mark in [qos]"));
        }
        for (way, lane, capacity) in [
            ("uplink", &rule.uplink, self.admission.uplink),
            ("downlink", &rule.downlink, self.admission.downlink),
        ] {
            let capacity = capacity.filter(|_| !rule.may_downgrade);
            reasons.extend(futile_rates(lane, capacity).map(|reason| format!("{way}.{reason}")));
        }
        reasons
    }
}

fn futile_rates(lane: &LaneSettings, capacity: Option<Rate>) -> impl Iterator<Item = &'static str> {
    let exceeds = |rate: Option<Rate>, limit: Option<Rate>| limit.is_some() && rate > limit;
    [
        (exceeds(lane.guaranteed, lane.max), "guaranteed is above max"),
        (exceeds(lane.committed, lane.max), "committed is above max"),
        (exceeds(lane.guaranteed, capacity), "guaranteed is above the capacity in [admission]"),
        (lane.max_burst.is_some() && lane.max.is_none(), "max_burst needs max"),
        (
            lane.committed_burst.or(lane.excess_burst).is_some() && lane.committed.is_none(),
            "committed is needed for committed_burst and excess_burst",
        ),
    ]
    .into_iter()
    .filter_map(|(is_futile, reason)| is_futile.then_some(reason))
}

fn is_routable(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => !address.is_loopback() && !address.is_broadcast(),
        IpAddr::V6(address) => {
            !address.is_loopback()
                && !address.is_unicast_link_local()
                && address.to_ipv4_mapped().is_none()
        }
    }
}
