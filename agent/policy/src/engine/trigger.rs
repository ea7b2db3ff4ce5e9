//! Pull mode for a first packet.

use std::net::IpAddr;

use super::Engine;
use crate::collections::recent::Recent;
use crate::enforce::Timestamp;
use crate::session::PendingCcr;
use crate::{Access, Application, CreditKind, Mode, Prefix};

/// How many refused addresses are remembered.
const MAX_REFUSALS: usize = 65_536;

/// What a first packet led to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Triggered {
    Asked,
    /// The address has a session, answered or not.
    Known,
    /// The PD-PE refused this address a short while ago.
    Refused,
    /// Over `pull.rate`, `pull.max_pending` or `limits.sessions`. A later packet tries again.
    Throttled,
    /// Not in `pull.prefixes`, or no peer could be asked.
    Ignored,
}

pub(super) struct Triggers {
    refused: Recent<Prefix>,
    /// When the sessions started so far are paid for at `pull.rate`, in nanoseconds.
    paid_until: u128,
}

impl Default for Triggers {
    fn default() -> Self {
        Self { refused: Recent::new(MAX_REFUSALS), paid_until: 0 }
    }
}

impl Triggers {
    pub(super) fn remember_refusal(&mut self, addresses: &[Prefix], until: Timestamp) {
        for &address in addresses {
            self.refused.insert(address, until);
        }
    }

    /// A bucket that holds one second of the rate.
    fn admit(&mut self, now: Timestamp, rate: u32) -> bool {
        const SECOND: u128 = 1_000_000_000;
        let now = u128::from(now.0) * 1_000_000;
        let paid_until = self.paid_until.max(now) + SECOND / u128::from(rate);
        let admitted = paid_until <= now + SECOND;
        if admitted {
            self.paid_until = paid_until;
        }
        admitted
    }
}

impl Engine {
    /// Takes the source of an uplink packet that matched no rule. Repeats are cheap.
    pub fn first_packet(&mut self, now: Timestamp, source: IpAddr) -> Triggered {
        let pull = &self.settings().pull;
        let unicast = !source.is_unspecified() && !source.is_multicast();
        if !unicast || !pull.prefixes.iter().any(|prefix| prefix.contains(source)) {
            return Triggered::Ignored;
        }
        if self.table.overlapping(source.into()).next().is_some() {
            return Triggered::Known;
        }
        let Some(application) = self.application(None) else { return Triggered::Ignored };
        let usual = if application == Application::Gx { 64 } else { 128 };
        let length = if source.is_ipv4() { 32 } else { pull.ipv6_prefix_length.unwrap_or(usual) };
        // Where a neighbour has a session of its own, the source gets only its own address.
        let address = Prefix::new(source, length)
            .filter(|&prefix| self.table.overlapping(prefix).next().is_none())
            .unwrap_or_else(|| source.into());
        if self.triggers.refused.contains(address, now) {
            return Triggered::Refused;
        }
        let rate = pull.rate;
        if self.check_pull_room().is_err() || !self.triggers.admit(now, rate) {
            self.counters.first_packets_throttled += 1;
            return Triggered::Throttled;
        }
        let access = Access { addresses: vec![address], ..Access::default() };
        self.pull(
            Mode::FirstPacket,
            application,
            access,
            PendingCcr::new(CreditKind::Initial, now),
        );
        Triggered::Asked
    }
}
