//! The session as it is stored.
//!
//! Every type that a [`Session`] holds is part of the stored format, which postcard writes field
//! by field without names. Do not add, remove or reorder a field, and add variants only at the
//! end. Any other change needs a new [`FORMAT`] and a reader for the old one.

mod format;
mod index_record;
mod pending_ccrs;

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

pub use self::format::{FORMAT, FormatError};
pub(crate) use self::format::{decode, encode, skim};
pub(crate) use self::index_record::{Head, IndexRecord, Waits};
pub(crate) use self::pending_ccrs::{MAX_PENDING_CCRS, MAX_REPORTS};
use crate::enforce::{Binding, BitsPerSecond, Direction, GroupId, PerDirection, RuleId, Timestamp};
use crate::filter::Filter;
use crate::{
    Access, Application, BearerReport, BoundRule, Charging, CreditKind, Event, FirewallMode,
    FlowStatus, Name, Placement, Prefix, Qos, RuleReport, TrafficReport,
};

/// It starts with the fields of [`Head`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Session {
    pub id: Name,
    pub class: Option<Name>,
    pub stateless: bool,
    pub mode: Mode,
    pub phase: Phase,
    pub application: Application,
    pub started: Timestamp,
    pub owner: Owner,
    /// Without its addresses, which are in the terms.
    pub access: Option<Box<Access>>,
    pub terms: Terms,
    /// One bit for each subscribed [`Event`].
    pub events: u16,
    /// The last numbered request that was applied, for answering it again.
    pub answered: Option<Answered>,
    /// The number of the next request to the PD-PE.
    pub next_number: u32,
    /// Requests to the PD-PE, in order. Only the first is ever in flight.
    pub pending_ccrs: VecDeque<PendingCcr>,
    /// When the current period of the usage records began.
    pub metered_since: Timestamp,
    pub rules: BTreeMap<Name, Box<Rule>>,
}

/// What started a session.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Mode {
    Push,
    /// Pulled through the control socket.
    Pull,
    /// Pulled by a first packet.
    FirstPacket,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Phase {
    /// Pulled, and not yet answered.
    Pending,
    Open,
    /// Ended. It has no rules, and is kept only until the PD-PE has been told.
    Closing,
}

/// Identities are kept in lower case.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Owner {
    /// Empty until a pulled session is first answered.
    pub peer_realm: Name,
    /// The PD-PE that last decided, and its realm where that is not the peer's.
    pub host: Option<Name>,
    pub realm: Option<Name>,
    /// How many restarts of PD-PEs had been seen when it did.
    pub generation: u64,
}

/// What holds for the session as a whole, and bears on its rules.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Terms {
    pub addresses: Vec<Prefix>,
    /// The access line of rules that name none. Its bearer is unused.
    pub line: Placement,
    pub qos: Option<Box<Qos>>,
    pub aggregate: PerDirection<Option<BitsPerSecond>>,
    pub bearers: Vec<Bearer>,
    pub priority: u8,
    pub lease: Option<Lease>,
    pub multicast: Vec<Prefix>,
    pub bases: Vec<ActiveBase>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Bearer {
    pub name: Name,
    pub id: GroupId,
    pub qos: Qos,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Lease {
    pub granted: Timestamp,
    pub seconds: u32,
    pub grace_seconds: u32,
    /// The gateway has asked to renew it.
    pub asked: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ActiveBase {
    pub name: Name,
    pub placement: Placement,
    /// As configured when last read, so that a reload can tell which members are new.
    pub members: Vec<Name>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Answered {
    pub number: u32,
    /// The Session-Id that it was numbered in, where that is not the session's own.
    pub under: Option<Name>,
    pub installed: bool,
    pub bindings: Vec<BoundRule>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct PendingCcr {
    pub kind: CreditKind,
    /// Kept through the retries.
    pub number: u32,
    pub attempts: u32,
    /// The last attempt is known to have had no answer.
    pub failed: bool,
    /// When to send it, or to send it again.
    pub due: Timestamp,
    pub renews: bool,
    pub synchronization: bool,
    pub events: Vec<Event>,
    pub bearer: Option<Box<BearerReport>>,
    pub traffic: Vec<TrafficReport>,
    pub reports: Vec<RuleReport>,
    pub bindings: Vec<BoundRule>,
}

/// A predefined rule is a copy of its configuration, so a session needs nothing but itself to
/// say what it has reserved.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[expect(clippy::struct_excessive_bools, reason = "the flags are independent of each other")]
pub(crate) struct Rule {
    pub id: RuleId,
    pub source: Source,
    pub filters: Vec<Filter>,
    pub status: FlowStatus,
    pub rtcp: bool,
    pub precedence: Option<u32>,
    pub qos: Qos,
    pub may_downgrade: bool,
    /// Its guaranteed rate did not fit: it reserves nothing and is marked best effort.
    pub downgraded: bool,
    pub priority: Option<u8>,
    pub bindings: Vec<Binding>,
    pub latch_round: Option<u32>,
    pub firewall: FirewallMode,
    pub charging: Charging,
    pub reported: Option<Reported>,
    pub placement: Placement,
    pub multicast: Vec<Prefix>,
    /// When its gates were last set, from which silence is counted.
    pub since: Timestamp,
    pub link_lost: bool,
    pub silent: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Source {
    Dynamic,
    /// Predefined, and activated by its own name.
    Predefined,
    /// Predefined, and activated only as a member of a base.
    Base,
    /// The rule that the gateway adds to a Gx session that was given none.
    DefaultBearer,
}

/// The kernel's counters as far as usage records have covered them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Reported {
    /// Which life of the counters these were read in.
    pub epoch: u32,
    pub packets: PerDirection<u64>,
    pub octets: PerDirection<u64>,
    pub until: Option<Timestamp>,
}

impl Session {
    pub(crate) fn new(
        id: Name,
        application: Application,
        mode: Mode,
        peer_realm: Name,
        now: Timestamp,
    ) -> Self {
        Self {
            id,
            application,
            mode,
            phase: if mode == Mode::Push { Phase::Open } else { Phase::Pending },
            started: now,
            owner: Owner { peer_realm, host: None, realm: None, generation: 0 },
            stateless: false,
            class: None,
            access: None,
            terms: Terms::default(),
            events: 0,
            answered: None,
            next_number: 0,
            pending_ccrs: VecDeque::new(),
            metered_since: now,
            rules: BTreeMap::new(),
        }
    }

    pub(crate) fn is_pulled(&self) -> bool {
        self.mode != Mode::Push
    }

    pub(crate) fn subscribes(&self, event: Event) -> bool {
        self.events & (1 << event as u16) != 0
    }

    pub(crate) fn subscribe(&mut self, events: &[Event]) {
        self.events = events.iter().fold(0, |bits, &event| bits | 1 << event as u16);
    }

    pub(crate) fn watches_bearer(&self) -> bool {
        self.subscribes(Event::LossOfBearer) || self.subscribes(Event::RecoveryOfBearer)
    }

    /// A pushed session's lifetime is the PD-PE's to refresh.
    pub(crate) fn renewal(&self) -> Option<Timestamp> {
        self.terms.lease.filter(|_| self.is_pulled())?.renewal()
    }

    pub(crate) fn uses_configuration(&self) -> bool {
        !self.terms.bases.is_empty() || self.rules.values().any(|rule| rule.is_configured())
    }

    /// The rules that the PD-PE knows by name.
    pub(crate) fn reportable_rules(&self) -> impl Iterator<Item = (&Name, &Rule)> {
        let rules = self.rules.iter().map(|(name, rule)| (name, &**rule));
        rules.filter(|(_, rule)| rule.source != Source::DefaultBearer)
    }

    pub(crate) fn subscriber(&self) -> Option<&Name> {
        self.access.as_ref()?.identities().into_iter().flatten().next()
    }

    /// The bandwidth that the session holds. A guarantee for a bearer or for the session covers
    /// those of the rules within it, so at each level the greater of the two counts.
    pub(crate) fn reserved(&self, direction: Direction) -> u64 {
        let bearers = &self.terms.bearers;
        let mut within = vec![0u64; bearers.len()];
        let mut sum = 0u64;
        for rule in self.rules.values().filter(|rule| !rule.downgraded) {
            let on = |bearer: &Bearer| Some(&bearer.name) == rule.placement.bearer.as_ref();
            let total = bearers.iter().position(on).map_or(&mut sum, |index| &mut within[index]);
            *total = total.saturating_add(rule.qos.guaranteed(direction));
        }
        for (bearer, rules) in bearers.iter().zip(within) {
            sum = sum.saturating_add(rules.max(bearer.qos.guaranteed(direction)));
        }
        sum.max(self.terms.qos.as_ref().map_or(0, |qos| qos.guaranteed(direction)))
    }
}

impl Terms {
    pub(crate) fn set_access(&mut self, addresses: Vec<Prefix>, access: &Access) {
        self.addresses = addresses;
        self.line.logical_access_id.clone_from(&access.logical_access_id);
        self.line.physical_access_id.clone_from(&access.physical_access_id);
    }
}

impl Lease {
    pub(crate) fn expires(&self) -> Timestamp {
        self.granted.after_millis((u64::from(self.seconds) + u64::from(self.grace_seconds)) * 1000)
    }

    /// After three quarters of the lifetime, and never so soon that asking becomes a flood.
    pub(crate) fn renewal(&self) -> Option<Timestamp> {
        (!self.asked).then(|| self.granted.after_millis((u64::from(self.seconds) * 750).max(500)))
    }
}

impl Rule {
    pub(crate) fn new(id: RuleId, source: Source, now: Timestamp) -> Self {
        Self {
            id,
            source,
            filters: Vec::new(),
            status: FlowStatus::Enabled,
            rtcp: false,
            precedence: None,
            qos: Qos::default(),
            may_downgrade: false,
            downgraded: false,
            priority: None,
            bindings: Vec::new(),
            latch_round: None,
            firewall: FirewallMode::default(),
            charging: Charging::default(),
            reported: None,
            placement: Placement::default(),
            multicast: Vec::new(),
            since: now,
            link_lost: false,
            silent: false,
        }
    }

    pub(crate) fn is_configured(&self) -> bool {
        matches!(self.source, Source::Predefined | Source::Base)
    }

    /// RTCP stays open until the rule is removed (clause 7.3.3.27).
    pub(crate) fn is_open(&self, direction: Direction) -> bool {
        self.rtcp
            || matches!(
                (self.status, direction),
                (FlowStatus::Enabled, _)
                    | (FlowStatus::EnabledUplink, Direction::Uplink)
                    | (FlowStatus::EnabledDownlink, Direction::Downlink)
            )
    }

    pub(crate) fn gateway_ports(&self) -> impl Iterator<Item = SocketAddr> {
        self.bindings.iter().flat_map(crate::rules::binding::legs).map(|(_, leg)| leg.gateway)
    }

    pub(crate) fn traffic_report(&self, status: FlowStatus) -> TrafficReport {
        let qos = Some(self.qos).filter(|qos| *qos != Qos::default());
        TrafficReport { filters: self.filters.clone(), status, qos }
    }
}
