//! What is authorised for a flow, and the Rw rule that enforces it.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use super::{FlowFilter, FlowId, UpDown};
use crate::Rule;
use crate::script::{BindingEnd, Bitrate, Flows, Limits, Qos, Status, Usage};

/// The first match decides at the gateway. So a filter without a destination port goes behind the
/// complete ones, where it cannot take the packets of another call.
pub(crate) const COMPLETE_PRECEDENCE: u32 = 100;
const WILDCARD_PRECEDENCE: u32 = 200;

/// Maximum Authorized QoS Class, best first. Each discriminant is Rw's QoS-Class-Identifier.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Class {
    A = 1,
    B = 2,
    C = 3,
    E = 5,
    F = 6,
}

pub type Grants = BTreeMap<FlowId, Grant>;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Grant {
    pub filters: Vec<FlowFilter>,
    /// The gateway keeps an RTCP flow open whatever this says.
    pub status: Status,
    pub rtcp: bool,
    pub class: Class,
    /// Maximum Authorized Data Rate, in bits a second.
    pub rate: UpDown<u32>,
    /// More than `rate` while a modification is reserved and not yet committed.
    pub reserved: UpDown<u32>,
    pub priority: Option<u32>,
    /// Binding-Input-List.
    pub binding: Option<Vec<SocketAddr>>,
}

impl Grant {
    /// Widens it to serve an earlier dialogue too (Gq, annex A.1.1).
    pub(super) fn include(&mut self, earlier: &Self) {
        let latest = std::mem::replace(&mut self.filters, earlier.filters.clone());
        let added = latest.into_iter().filter(|it| !earlier.filters.iter().any(|o| o.is_like(it)));
        self.filters.extend(added);
        let open = UpDown::from(self.status).with(earlier.status.into(), |a: bool, b: bool| a || b);
        self.status = open.into();
        self.class = self.class.min(earlier.class);
        self.rate = self.rate.with(earlier.rate, u32::max);
        self.reserved = self.rate;
    }

    /// The filters that the gateway gets. One that is not enabled and does not yet know its
    /// destination is held back: behind a shut gate it would stop all of the subscriber's other
    /// traffic, and for RTCP it would open all of it. A binding's ports confine a bound one.
    pub fn enforced_filters(&self) -> impl Iterator<Item = &FlowFilter> {
        let open = UpDown::<bool>::from(self.status);
        self.filters.iter().filter(move |filter| {
            let is_enabled = if filter.is_uplink() { open.uplink } else { open.downlink };
            is_enabled || self.binding.is_some() || !filter.goes_anywhere()
        })
    }

    pub(super) fn has_rule(&self) -> bool {
        self.binding.is_some() || self.enforced_filters().next().is_some()
    }

    /// Every value is written, since the gateway keeps the earlier one of any that is left out.
    pub(super) fn rule(&self, id: FlowId) -> Rule {
        let limits = self.rate.with(self.reserved, |rate, reserved| Limits {
            max: Some(Bitrate(rate)),
            guaranteed: Some(Bitrate(if self.class <= Class::B { reserved } else { 0 })),
            ..Limits::default()
        });
        let complete = self.enforced_filters().all(FlowFilter::has_destination_port);
        Rule {
            name: id.to_string(),
            filters: self.enforced_filters().map(|filter| filter.as_str().to_owned()).collect(),
            status: Some(self.status),
            usage: Some(if self.rtcp { Usage::Rtcp } else { Usage::None }),
            precedence: Some(if complete { COMPLETE_PRECEDENCE } else { WILDCARD_PRECEDENCE }),
            qos: Some(Qos {
                class: Some(self.class as u32),
                uplink: limits.uplink,
                downlink: limits.downlink,
                ..Qos::default()
            }),
            priority: self.priority,
            binding: (self.binding.as_ref())
                .map(|ends| ends.iter().copied().map(BindingEnd::Fixed).collect()),
            flows: vec![Flows { component: id.component, numbers: vec![id.flow] }],
            ..Rule::default()
        }
    }
}

/// What one media component is authorised in all.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
pub struct Total {
    pub component: u32,
    pub class: Class,
    /// Bits a second.
    pub rate: UpDown<u64>,
}

/// TS 29.208, table 7.1.1.2, with a bearer for each media component. The table's ceiling of
/// 16 Mbit/s is that of GPRS, and is left out.
pub fn totals(grants: &Grants) -> Vec<Total> {
    let mut totals = BTreeMap::new();
    for (&FlowId { component, .. }, grant) in grants {
        let empty = Total { component, class: grant.class, rate: UpDown::default() };
        let total = totals.entry(component).or_insert(empty);
        total.class = total.class.min(grant.class);
        total.rate = total.rate.with(grant.rate, |sum, rate| sum + u64::from(rate));
    }
    totals.into_values().collect()
}
