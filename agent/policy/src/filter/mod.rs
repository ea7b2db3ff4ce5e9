//! IPFilterRule (RFC 6733 section 4.3.1), as far as clause 7.3.3.24 allows it.

mod flows;
mod parse;

use std::fmt;

use serde::{Deserialize, Serialize};

pub use self::parse::{Dialect, FilterError};
use crate::Prefix;
use crate::enforce::{MaskedTos, PortRange};

/// The most ports and ranges that one end of a filter may list.
pub const MAX_PORT_RANGES: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum FilterDirection {
    /// Uplink.
    In,
    /// Downlink.
    Out,
    /// As written for uplink, and with the ends swapped for downlink.
    Both,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Address {
    /// Of either family.
    Any,
    /// The session's address.
    Assigned,
    Prefix(Prefix),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FilterEnd {
    pub address: Address,
    /// Empty is any port.
    pub ports: Vec<PortRange>,
}

/// A `permit` rule. `Display` writes a text that parses to the same filter, but for `tos`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Filter {
    pub direction: FilterDirection,
    /// `None` is `ip`.
    pub protocol: Option<u8>,
    pub source: FilterEnd,
    pub destination: FilterEnd,
    /// Gx sends this beside the text.
    pub tos: Option<MaskedTos>,
}

impl Filter {
    /// `permit both ip from any to any`.
    pub fn everything() -> Self {
        let end = || FilterEnd { address: Address::Any, ports: Vec::new() };
        Self {
            direction: FilterDirection::Both,
            protocol: None,
            source: end(),
            destination: end(),
            tos: None,
        }
    }

    /// Whether one end is IPv4 and the other IPv6, which only a binding can make true of a flow.
    pub fn mixes_families(&self) -> bool {
        matches!(
            (self.source.address, self.destination.address),
            (Address::Prefix(source), Address::Prefix(destination))
                if source.is_ipv4() != destination.is_ipv4()
        )
    }

    pub fn uses_assigned(&self) -> bool {
        [self.source.address, self.destination.address].contains(&Address::Assigned)
    }

    /// The end on the subscriber's side of the gateway.
    pub fn access_end(&self) -> &FilterEnd {
        match self.direction {
            FilterDirection::In | FilterDirection::Both => &self.source,
            FilterDirection::Out => &self.destination,
        }
    }

    /// The end on the far side.
    pub(crate) fn core_end(&self) -> &FilterEnd {
        match self.direction {
            FilterDirection::In | FilterDirection::Both => &self.destination,
            FilterDirection::Out => &self.source,
        }
    }

    /// The same two ends, for another direction.
    pub fn facing(mut self, direction: FilterDirection) -> Self {
        if (self.direction == FilterDirection::Out) != (direction == FilterDirection::Out) {
            std::mem::swap(&mut self.source, &mut self.destination);
        }
        Self { direction, ..self }
    }
}

impl fmt::Display for FilterEnd {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.address {
            Address::Any => f.write_str("any")?,
            Address::Assigned => f.write_str("assigned")?,
            Address::Prefix(prefix) => write!(f, "{prefix}")?,
        }
        for (index, range) in self.ports.iter().enumerate() {
            write!(f, "{}{}", if index == 0 { ' ' } else { ',' }, range.first)?;
            if range.last != range.first {
                write!(f, "-{}", range.last)?;
            }
        }
        Ok(())
    }
}

impl fmt::Display for Filter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.direction {
            FilterDirection::In => "permit in ",
            FilterDirection::Out => "permit out ",
            FilterDirection::Both => "permit both ",
        })?;
        match self.protocol {
            Some(number) => write!(f, "{number}")?,
            None => f.write_str("ip")?,
        }
        write!(f, " from {} to {}", self.source, self.destination)
    }
}
