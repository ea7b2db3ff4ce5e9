//! Flow-Description: checked with the gateway's own grammar, and passed on as it was written
//! (Rw, 6.1.1.1.5 a).

use std::fmt::{Display, Write};
use std::net::{IpAddr, SocketAddr};

use rwgate_diameter::{Fault, ResultCode};
use rwgate_policy::filter::{Address, Dialect, Filter, FilterDirection, FilterEnd, FilterError};
use rwgate_text::escape;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{MAX_TEXT, invalid};

/// Enough for two IPv4 ends with their ports.
const USUAL_SIZE: usize = 64;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct FlowFilter {
    text: String,
    parsed: Filter,
}

impl FlowFilter {
    /// Applies the restrictions that Gq (6.5.8) and Gq' (7.3.17) share.
    pub fn parse(text: &str) -> Result<Self, Fault> {
        Ok(Self { parsed: checked(text)?, text: text.to_owned() })
    }

    /// Each end is an address or `any`, and may have ports behind it.
    pub(crate) fn between(
        is_uplink: bool,
        protocol: u8,
        from: impl Display,
        to: impl Display,
    ) -> Result<Self, Fault> {
        let direction = if is_uplink { "in" } else { "out" };
        let mut text = String::with_capacity(USUAL_SIZE);
        // Writing to a string cannot fail.
        _ = write!(text, "permit {direction} {protocol} from {from} to {to}");
        Ok(Self { parsed: checked(&text)?, text })
    }

    pub fn as_str(&self) -> &str {
        &self.text
    }

    pub(crate) fn parsed(&self) -> &Filter {
        &self.parsed
    }

    /// The one address and port that it leads to, if it names them.
    pub(super) fn destination(&self) -> Option<SocketAddr> {
        let FilterEnd { address: Address::Prefix(host), ports } = &self.parsed.destination else {
            return None;
        };
        let [range] = ports[..] else { return None };
        (host.is_host() && range.first == range.last).then(|| (host.first(), range.first).into())
    }

    pub(crate) fn is_uplink(&self) -> bool {
        self.parsed.direction == FilterDirection::In
    }

    pub(super) fn has_destination_port(&self) -> bool {
        !self.parsed.destination.ports.is_empty()
    }

    pub(super) fn goes_anywhere(&self) -> bool {
        self.parsed.destination.address == Address::Any && !self.has_destination_port()
    }

    /// Whether it describes the same packets, however it is spelled.
    pub(super) fn is_like(&self, other: &Self) -> bool {
        self.parsed == other.parsed
    }

    /// The unicast address at the subscriber's end.
    pub(super) fn access_address(&self) -> Option<IpAddr> {
        let end = if self.is_uplink() { &self.parsed.source } else { &self.parsed.destination };
        let Address::Prefix(prefix) = end.address else { return None };
        Some(prefix.first()).filter(|address| !address.is_multicast())
    }

    /// Gq alone wants single ports. A destination that is not yet known is a wildcard in whole
    /// (TS 29.208, table 7.1.0.2, note 6).
    pub(super) fn check_for_gq(&self) -> Result<(), Fault> {
        let Filter { source, destination, .. } = &self.parsed;
        let has_many = |end: &FilterEnd| {
            end.ports.len() > 1 || end.ports.iter().any(|range| range.first != range.last)
        };
        if has_many(source) || has_many(destination) {
            return Err(restricted(&self.text, "Gq allows no list or range of ports"));
        }
        if destination.ports.is_empty() && destination.address != Address::Any {
            return Err(restricted(&self.text, "Gq needs the destination port"));
        }
        Ok(())
    }
}

impl Serialize for FlowFilter {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&self.text)
    }
}

impl<'de> Deserialize<'de> for FlowFilter {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::parse(&String::deserialize(deserializer)?).map_err(serde::de::Error::custom)
    }
}

fn checked(text: &str) -> Result<Filter, Fault> {
    if text.len() > MAX_TEXT {
        return Err(invalid(format!("a Flow-Description may have at most {MAX_TEXT} octets")));
    }
    let parsed = Filter::parse(text.as_bytes(), Dialect::Rw).map_err(|error| match error {
        FilterError::Restricted { .. } | FilterError::TooManyPorts => restricted(text, error),
        _ => invalid(format!("`{}`: {error}", escape(text))),
    })?;
    if parsed.direction == FilterDirection::Both {
        return Err(restricted(text, "write one filter with `in` and one with `out`"));
    }
    Ok(parsed)
}

fn restricted(text: &str, reason: impl Display) -> Fault {
    Fault::new(ResultCode::FILTER_RESTRICTIONS, format!("`{}`: {reason}", escape(text)))
}
