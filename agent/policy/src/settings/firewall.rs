//! `[firewall]`.

use rwgate_text::{Interval, any_case};
use serde::Deserialize;

use super::sections::seconds;
use crate::Name;
use crate::enforce::{Flow, Payload};
use crate::filter::{Dialect, Filter};

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct FirewallSettings {
    /// Dropped in every mode, whatever a rule permits.
    pub deny: Vec<DenyFilter>,
    /// What mode 3 admits for a rule that no profile names.
    #[serde(deserialize_with = "any_case")]
    pub payloads: Vec<Payload>,
    /// The first that names a rule applies.
    pub profiles: Vec<Profile>,
    pub connections_per_session: u32,
    pub tcp_timeout: Interval,
    pub udp_timeout: Interval,
}

impl Default for FirewallSettings {
    fn default() -> Self {
        Self {
            deny: Vec::new(),
            payloads: vec![Payload::Rtp, Payload::Http, Payload::Tls],
            profiles: Vec::new(),
            connections_per_session: 1024,
            // RFC 5382 REQ-5 and RFC 4787 REQ-5.
            tcp_timeout: seconds(7440),
            udp_timeout: seconds(300),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Profile {
    /// A rule's name, or the start of one followed by `*`.
    pub rule: Name,
    #[serde(deserialize_with = "any_case")]
    pub payloads: Vec<Payload>,
}

/// Such as `"deny in 6 from any to any 25"`.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct DenyFilter(pub Filter);

impl TryFrom<String> for DenyFilter {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        configured_filter(&text, Dialect::Deny).map(Self)
    }
}

/// The configuration has no bindings, so nothing in it can join two families.
pub(super) fn configured_filter(text: &str, dialect: Dialect) -> Result<Filter, String> {
    let filter = Filter::parse(text.as_bytes(), dialect).map_err(|error| error.to_string())?;
    if filter.mixes_families() {
        return Err("the filter has one IPv4 end and one IPv6 end".into());
    }
    Ok(filter)
}

impl FirewallSettings {
    pub fn denied_flows(&self) -> Vec<Flow> {
        self.deny.iter().flat_map(|deny| deny.0.flows()).collect()
    }

    pub(crate) fn payloads_of(&self, rule: &Name) -> &[Payload] {
        let names_it = |profile: &&Profile| match profile.rule.as_bytes().strip_suffix(b"*") {
            Some(start) => rule.as_bytes().starts_with(start),
            None => profile.rule == *rule,
        };
        self.profiles.iter().find(names_it).map_or(&self.payloads, |profile| &profile.payloads)
    }
}
