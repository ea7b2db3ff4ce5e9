//! A session as format 1 has it. The types that are not here are the same in format 2.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use serde::Deserialize;

use super::{
    Applied, Bearer, History, Lease, Mode, Owner, Phase, Reported, Source, Synchronization,
};
use crate::enforce::{Binding, BitsPerSecond, PerDirection, RuleId, Timestamp};
use crate::filter::Filter;
use crate::{
    Access, Application, BearerReport, BoundRule, Charging, CreditKind, Event, FirewallMode,
    FlowStatus, Name, Placement, Prefix, Qos, RuleReport, Schedule, TrafficReport,
};

#[derive(Deserialize)]
pub(super) struct Session {
    id: Name,
    class: Option<Name>,
    stateless: bool,
    mode: Mode,
    phase: Phase,
    application: Application,
    started: Timestamp,
    owner: Owner,
    access: Option<Box<Access>>,
    terms: Terms,
    events: u16,
    /// Of the last numbered request: its number and Session-Id, and its answer.
    answered: Option<(u32, Option<Name>, bool, Vec<BoundRule>)>,
    next_number: u32,
    pending_ccrs: VecDeque<PendingCcr>,
    metered_since: Timestamp,
    rules: BTreeMap<Name, Rule>,
}

#[derive(Deserialize)]
struct Terms {
    addresses: Vec<Prefix>,
    line: Placement,
    qos: Option<Box<Qos>>,
    aggregate: PerDirection<Option<BitsPerSecond>>,
    bearers: Vec<Bearer>,
    priority: u8,
    lease: Option<Lease>,
    multicast: Vec<Prefix>,
    bases: Vec<(Name, Placement, Vec<Name>)>,
}

#[derive(Deserialize)]
struct PendingCcr {
    kind: CreditKind,
    number: u32,
    attempts: u32,
    failed: bool,
    due: Timestamp,
    renews: bool,
    synchronization: bool,
    events: Vec<Event>,
    bearer: Option<Box<BearerReport>>,
    traffic: Vec<TrafficReport>,
    reports: Vec<RuleReport>,
    bindings: Vec<BoundRule>,
}

#[derive(Deserialize)]
#[expect(clippy::struct_excessive_bools, reason = "the format is fixed")]
struct Rule {
    id: RuleId,
    source: Source,
    filters: Arc<Vec<Filter>>,
    status: FlowStatus,
    rtcp: bool,
    precedence: Option<u32>,
    qos: Qos,
    may_downgrade: bool,
    downgraded: bool,
    priority: Option<u8>,
    bindings: Vec<Binding>,
    latch_round: Option<u32>,
    firewall: FirewallMode,
    charging: Charging,
    reported: Option<Reported>,
    placement: Placement,
    multicast: Vec<Prefix>,
    since: Timestamp,
    link_lost: bool,
    silent: bool,
}

impl Applied {
    /// What stands for a request of which format 1 kept only the Session-Id and the number.
    pub(crate) fn of_format_1(session_id: &Name) -> u64 {
        let octets = session_id.as_bytes().iter();
        octets.fold(0, |digest: u64, &octet| {
            (digest ^ u64::from(octet)).wrapping_mul(0x100_0000_01b3)
        })
    }
}

impl From<Session> for super::Session {
    fn from(old: Session) -> Self {
        let applied = old.answered.map(|(number, under, ..)| Applied {
            message: Applied::of_format_1(under.as_ref().unwrap_or(&old.id)),
            content: 0,
            number: Some(number),
            failures: Vec::new(),
        });
        Self {
            id: old.id,
            class: old.class,
            stateless: old.stateless,
            mode: old.mode,
            phase: old.phase,
            application: old.application,
            started: old.started,
            owner: old.owner,
            access: old.access,
            terms: old.terms.into(),
            events: old.events,
            history: History { recent: applied.into_iter().collect(), spilled_at: None },
            next_number: old.next_number,
            pending_ccrs: old.pending_ccrs.into_iter().map(Into::into).collect(),
            metered_since: old.metered_since,
            rules: old
                .rules
                .into_iter()
                .map(|(name, rule)| (name, Box::new(rule.into())))
                .collect(),
            more_classes: Vec::new(),
            link: None,
            revalidation: None,
            monitors: Vec::new(),
        }
    }
}

impl From<Terms> for super::Terms {
    fn from(old: Terms) -> Self {
        let bases = old.bases.into_iter().map(|(name, placement, members)| super::ActiveBase {
            name,
            placement,
            members,
            schedule: Schedule::default(),
        });
        Self {
            addresses: old.addresses,
            line: old.line,
            qos: old.qos,
            aggregate: old.aggregate,
            bearers: old.bearers,
            priority: old.priority,
            lease: old.lease,
            ends: None,
            multicast: old.multicast,
            bases: bases.collect(),
        }
    }
}

impl From<PendingCcr> for super::PendingCcr {
    fn from(old: PendingCcr) -> Self {
        Self {
            number: old.number,
            attempts: old.attempts,
            outstanding: old.attempts,
            failed: old.failed,
            renews: old.renews,
            synchronization: if old.synchronization {
                Synchronization::Wanted
            } else {
                Synchronization::No
            },
            events: old.events,
            bearer: old.bearer,
            traffic: old.traffic,
            reports: old.reports,
            bindings: old.bindings,
            ..Self::new(old.kind, old.due)
        }
    }
}

impl From<Rule> for super::Rule {
    fn from(old: Rule) -> Self {
        Self {
            id: old.id,
            source: old.source,
            filters: old.filters,
            status: old.status,
            rtcp: old.rtcp,
            precedence: old.precedence,
            qos: old.qos,
            may_downgrade: old.may_downgrade,
            downgraded: old.downgraded,
            priority: old.priority,
            bindings: old.bindings,
            latch_round: old.latch_round,
            firewall: old.firewall,
            charging: old.charging,
            reported: old.reported,
            placement: old.placement,
            multicast: old.multicast,
            since: old.since,
            link_lost: old.link_lost,
            silent: old.silent,
            schedule: Schedule::default(),
            dormant: false,
            monitoring_key: None,
            monitored: None,
        }
    }
}
