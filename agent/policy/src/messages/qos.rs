//! Authorised rates and classes, and the buckets that they come to.

use serde::{Deserialize, Serialize};

use crate::enforce::{
    BitsPerSecond, Bucket, Committed, Direction, Excess, MaskedTos, Octets, PerDirection,
};

pub(crate) const DIRECTIONS: [Direction; 2] = [Direction::Uplink, Direction::Downlink];

/// The rates of one direction. An absent rate is no limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rates {
    pub maximum: Option<BitsPerSecond>,
    pub maximum_burst: Option<Octets>,
    pub committed: Option<BitsPerSecond>,
    pub committed_burst: Option<Octets>,
    pub excess_burst: Option<Octets>,
    /// Reserved against the configured capacity.
    pub guaranteed: Option<BitsPerSecond>,
}

/// What is authorised for a rule, a bearer or a session.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Qos {
    /// The QCI.
    pub class: Option<u32>,
    /// A mark given outright, which wins over the class.
    pub tos: Option<MaskedTos>,
    pub rates: PerDirection<Rates>,
}

impl Rates {
    fn merge(&mut self, newer: &Self) {
        self.maximum = newer.maximum.or(self.maximum);
        self.maximum_burst = newer.maximum_burst.or(self.maximum_burst);
        self.committed = newer.committed.or(self.committed);
        self.committed_burst = newer.committed_burst.or(self.committed_burst);
        self.excess_burst = newer.excess_burst.or(self.excess_burst);
        self.guaranteed = newer.guaranteed.or(self.guaranteed);
    }

    pub(crate) fn ceiling(&self) -> Option<Bucket> {
        self.maximum.map(|rate| bucket(rate, self.maximum_burst))
    }

    pub(crate) fn committed(&self) -> Option<Committed> {
        let excess = match (self.excess_burst, self.maximum) {
            (Some(size), _) => Excess::Burst(size),
            (None, Some(_)) => Excess::UpToCeiling,
            (None, None) => Excess::Drop,
        };
        self.committed.map(|rate| Committed { bucket: bucket(rate, self.committed_burst), excess })
    }

    /// The one bucket of a session or bearer, which colours nothing. Without a ceiling the
    /// committed rate is all that can be sustained.
    pub(crate) fn shared_ceiling(&self) -> Option<Bucket> {
        self.ceiling().or_else(|| {
            let Bucket { rate, burst } = self.committed()?.bucket;
            let excess = self.excess_burst.map_or(0, |size| size.0);
            Some(Bucket { rate, burst: Octets(burst.0.saturating_add(excess)) })
        })
    }

    pub(crate) fn ceiling_tcp_burst(&self) -> Option<Octets> {
        self.maximum.filter(|_| self.maximum_burst.is_none()).map(tcp_burst)
    }

    /// Under a ceiling the committed bucket drops nothing, unless an excess burst was stated.
    pub(crate) fn committed_tcp_burst(&self) -> Option<Octets> {
        let is_stated = self.committed_burst.or(self.excess_burst).is_some();
        self.committed.filter(|_| !is_stated && self.maximum.is_none()).map(tcp_burst)
    }

    pub(crate) fn shared_tcp_burst(&self) -> Option<Octets> {
        self.ceiling_tcp_burst().or(self.committed_tcp_burst())
    }

    /// The bucket is as deep as TCP's for all traffic, so that media which the network has bunched
    /// up keeps its guarantee. It lets nothing past a ceiling.
    pub(crate) fn guarantee(&self) -> Option<Bucket> {
        let rate = self.guaranteed.filter(|rate| rate.0 > 0)?;
        Some(Bucket { rate, burst: tcp_burst(rate) })
    }
}

impl Qos {
    /// Takes the values that `newer` has, and keeps the others (clause 7.3.3.49).
    pub fn merge(&mut self, newer: &Self) {
        self.class = newer.class.or(self.class);
        self.tos = newer.tos.or(self.tos);
        for direction in DIRECTIONS {
            self.rates[direction].merge(&newer.rates[direction]);
        }
    }

    pub(crate) fn guaranteed(&self, direction: Direction) -> u64 {
        self.rates[direction].guaranteed.map_or(0, |rate| rate.0)
    }

    pub(crate) fn has_guarantee(&self) -> bool {
        DIRECTIONS.iter().any(|&direction| self.guaranteed(direction) > 0)
    }
}

/// Without a size, a bucket holds 100 ms of its rate, and at least two full-sized packets.
fn bucket(rate: BitsPerSecond, burst: Option<Octets>) -> Bucket {
    Bucket { rate, burst: burst.unwrap_or(Octets((rate.0 / 80).max(3000))) }
}

/// TCP answers a policer's losses with a retransmission timeout, which lasts 200 ms and a round
/// trip. A bucket that fills sooner spills what the sender could have made up afterwards. So this
/// one holds 400 ms of its rate.
fn tcp_burst(rate: BitsPerSecond) -> Octets {
    Octets((rate.0 / 20).max(12_000))
}
