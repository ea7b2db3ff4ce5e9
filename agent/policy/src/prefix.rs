//! An address prefix whose stored form is ours to keep stable.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::str::FromStr;

use ipnetwork::IpNetwork;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

/// An address and a length, with the host bits cleared.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Prefix {
    first: IpAddr,
    length: u8,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("expected an IP address, or a prefix such as 192.0.2.0/24")]
pub struct PrefixError;

impl Prefix {
    /// `None` if the family has no such length.
    pub fn new(address: IpAddr, length: u8) -> Option<Self> {
        let first = IpNetwork::new(address, length).ok()?.network();
        Some(Self { first, length })
    }

    pub fn first(self) -> IpAddr {
        self.first
    }

    pub fn last(self) -> IpAddr {
        let length = u32::from(self.length);
        match self.first {
            IpAddr::V4(first) => {
                Ipv4Addr::from(first.to_bits() | u32::MAX.checked_shr(length).unwrap_or(0)).into()
            }
            IpAddr::V6(first) => {
                Ipv6Addr::from(first.to_bits() | u128::MAX.checked_shr(length).unwrap_or(0)).into()
            }
        }
    }

    pub fn length(self) -> u8 {
        self.length
    }

    pub fn is_ipv4(self) -> bool {
        self.first.is_ipv4()
    }

    pub fn is_host(self) -> bool {
        self == Self::from(self.first)
    }

    pub fn contains(self, address: IpAddr) -> bool {
        (self.first..=self.last()).contains(&address)
    }

    pub fn covers(self, other: Self) -> bool {
        self.intersection(other) == Some(other)
    }

    /// Those of a list that lie in no other, as a link's prefix may lie in a delegated one.
    pub(crate) fn outermost(list: &[Self]) -> impl Iterator<Item = Self> {
        let is_inside = |prefix: Self| list.iter().any(|&it| it != prefix && it.covers(prefix));
        list.iter().copied().filter(move |&prefix| !is_inside(prefix))
    }

    /// The addresses in both. Two prefixes are nested or apart, so that is one of them or none.
    pub fn intersection(self, other: Self) -> Option<Self> {
        let (wide, narrow) =
            if self.length <= other.length { (self, other) } else { (other, self) };
        wide.contains(narrow.first).then_some(narrow)
    }
}

impl From<IpAddr> for Prefix {
    fn from(first: IpAddr) -> Self {
        Self { first, length: if first.is_ipv4() { 32 } else { 128 } }
    }
}

impl From<Prefix> for IpNetwork {
    fn from(prefix: Prefix) -> Self {
        Self::new(prefix.first, prefix.length).unwrap_or_else(|_| prefix.first.into())
    }
}

impl FromStr for Prefix {
    type Err = PrefixError;

    fn from_str(text: &str) -> Result<Self, PrefixError> {
        let Some((address, length)) = text.split_once('/') else {
            return text.parse::<IpAddr>().map(Self::from).map_err(|_| PrefixError);
        };
        if !length.bytes().all(|octet| octet.is_ascii_digit()) {
            return Err(PrefixError);
        }
        let (Ok(address), Ok(length)) = (address.parse(), length.parse()) else {
            return Err(PrefixError);
        };
        Self::new(address, length).ok_or(PrefixError)
    }
}

impl fmt::Display for Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_host() { self.first.fmt(f) } else { write!(f, "{}/{}", self.first, self.length) }
    }
}

impl fmt::Debug for Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl Serialize for Prefix {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if serializer.is_human_readable() {
            serializer.collect_str(self)
        } else {
            (self.first, self.length).serialize(serializer)
        }
    }
}

impl<'de> Deserialize<'de> for Prefix {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        if deserializer.is_human_readable() {
            String::deserialize(deserializer)?.parse().map_err(de::Error::custom)
        } else {
            let (address, length) = Deserialize::deserialize(deserializer)?;
            Self::new(address, length).ok_or_else(|| de::Error::custom(PrefixError))
        }
    }
}
