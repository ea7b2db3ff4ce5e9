//! The fast path's [steps](crate::steps) from a flow to its rule.

use core::intrinsics::likely;

use rwgate_layout::{Direction, Extras, Firewall, Gate, Table, Verdict};

use super::{Passage, Step, Stop, require};
use crate::{
    atomic::{Atomic, read_once},
    classify,
    context::{Handover, Known},
    decide,
    frame::Frame,
    maps, receiver, scope,
    steps::Deciding,
};

impl<F: Frame> Deciding for Passage<'_, F> {
    type Stop = Stop;

    const MOST_HOPS: usize = 1;
    const TOO_MANY_HOPS: Stop = Stop::GiveUp;

    #[inline(always)]
    fn check_deny_list(&mut self) -> Step {
        let table = Table::deny(self.direction);
        if self.is_plain
            || likely(!self.settings.has_deny_list)
            || !classify::find(self.share(), table)
        {
            return Ok(());
        }
        // Past the first check, the verdict counts against a rule.
        require(self.rule.is_none())?;
        self.ctx.handover.known = Known::Nothing;
        require(!scope::is_dhcp_reply(&self.flow))?;
        // The pipeline knows whether the packet is for the host after all.
        require(!scope::may_be_local(&self.flow.destination, self.runtime))?;
        Err(Stop::Drop(Verdict::DenyList))
    }

    #[inline(always)]
    fn find_rule(&mut self) -> Step {
        let Handover { found, is_unbound, .. } = self.ctx.handover;
        if !self.is_plain && found == 0 {
            return Err(Stop::Drop(self.judge_unmatched(is_unbound)?));
        }
        let filter = &*maps::filter(found)?;
        self.rule = Some((filter, maps::rule_counters(filter.counters)?));
        require(self.is_plain || (!is_unbound && filter.extras != Extras::Path))
    }

    /// Gives up unless a binding takes the packet beyond doubt, before its gate counts it.
    #[inline(always)]
    fn admit_source(&mut self) -> Step {
        let filter = self.filter()?;
        require(self.is_plain || filter.firewall != Firewall::Inspect)?;
        if !self.is_translated() {
            return Ok(());
        }
        require(
            filter.gate != Gate::WrongSource && receiver::addressed_port(self.frame).is_some(),
        )?;
        require(!self.routing.has_exceptions && !self.routing.has_ipsec)?;
        let names_source = filter.pattern.source_port_first == filter.pattern.source_port_last;
        require(names_source || !self.may_be_masqueraded_reply())
    }

    #[inline(always)]
    fn check_gate(&mut self) -> Step {
        let (gate, direction, now_ns) = (self.filter()?.gate, self.direction, self.ctx.now_ns);
        let is_dhcp_reply = scope::is_dhcp_reply(&self.flow);
        let lane = decide::lane(self.counters()?, direction);
        lane.last_packet_ns = now_ns;
        let Err(verdict) = decide::check_gate(gate, lane, now_ns) else { return Ok(()) };
        require(!is_dhcp_reply)?;
        Atomic::of(&mut lane.gate_drops).add(1_u32);
        Err(Stop::Drop(verdict))
    }

    #[inline(always)]
    fn translate_destination(&mut self) -> Step<bool> {
        if !self.is_translated() {
            return Ok(false);
        }
        let index = self.filter()?.translation;
        let family = self.flow.family;
        decide::translate_destination(&mut self.flow, self.direction, maps::translation(index)?)?;
        require(self.flow.family == family)?;
        // So that the compiler goes on treating it as a constant.
        self.flow.family = family;
        Ok(true)
    }

    #[inline(always)]
    fn check_real_ends(&mut self) -> Step {
        self.check_deny_list()
    }

    #[inline(always)]
    fn track_connection(&mut self) -> Step {
        if self.is_plain || self.filter()?.firewall == Firewall::Filter {
            Ok(())
        } else {
            self.renew_connection()
        }
    }

    #[inline(always)]
    fn translate_source(&mut self) -> Step {
        if self.is_translated() {
            let index = self.filter()?.translation;
            decide::translate_source(&mut self.flow, maps::translation(index)?);
        }
        Ok(())
    }

    #[inline(always)]
    fn turn_to_next_hop(&mut self) -> Step<bool> {
        Ok(self.is_translated()
            && (!scope::has_plain_destination(&self.flow)
                || scope::may_be_local(&self.flow.destination, self.runtime)))
    }

    #[inline(always)]
    fn is_translated(&self) -> bool {
        !self.is_plain && self.filter().is_ok_and(|filter| filter.translation != 0)
    }
}

impl<F: Frame> Passage<'_, F> {
    #[inline(always)]
    fn may_be_masqueraded_reply(&self) -> bool {
        self.direction == Direction::Downlink && read_once(&self.runtime.shares_ports)
    }

    #[inline(always)]
    fn judge_unmatched(&self, is_to_port: bool) -> Step<Verdict> {
        let family = self.flow.family;
        let is_uplink = self.direction == Direction::Uplink;
        let pulled = maps::shape_set(Table::Pull.shape_set(family))?;
        let may_ask = is_uplink && read_once(&pulled.in_use) != 0;
        require(!may_ask && !scope::is_dhcp_reply(&self.flow))?;
        if is_to_port {
            let is_ours = receiver::addressed_port(self.frame).is_some();
            require(is_ours && !self.may_be_masqueraded_reply())?;
            return Ok(Verdict::NoBinding);
        }
        require(!self.settings.pass_unmatched)?;
        require(is_uplink || !self.routing.has_nat[family as usize])?;
        Ok(Verdict::Unmatched)
    }
}
