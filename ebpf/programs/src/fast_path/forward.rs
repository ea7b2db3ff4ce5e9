//! The fast path's [steps](crate::steps) for a permitted packet.

use core::intrinsics::likely;

use rwgate_layout::{
    Extras, Verdict,
    bucket::{Demand, TICKS_PER_NS},
    protocol,
};

use super::{HookAction, Passage, Step, Stop, read, require};
use crate::{
    atomic::{Atomic, read_once},
    context::{Packet, PacketContext},
    decide,
    frame::{self, Frame},
    headers::{ETHERNET, Ethernet},
    neighbour,
    note::Note,
    order::{self, Way},
    police, receiver, report, rewrite, route, scope,
    steps::{self, Deciding, Forwarding},
};

struct Departure<'a, 'b, F> {
    passage: &'a mut Passage<'b, F>,
    /// By `ctx.route`. Otherwise the stack forwards the packet.
    is_redirected: bool,
}

impl<F: Frame> Forwarding for Departure<'_, '_, F> {
    type Stop = Stop;

    #[inline(always)]
    fn route(&mut self) -> Step {
        let passage = &mut *self.passage;
        passage.flow.tos = passage.filter()?.marked(passage.flow.tos);
        let is_translated = passage.is_translated();
        if !is_translated {
            if !passage.ctx.handover.is_way_known && !passage.goes_direct() {
                return if passage.frame.tc().is_ok() { Ok(()) } else { passage.shed() };
            }
            require(
                passage.is_plain || !route::may_be_marked_down(passage.routing, passage.filter()?),
            )?;
        }
        self.is_redirected = true;
        if likely(passage.ctx.handover.is_way_known && !is_translated) {
            return Ok(());
        }
        passage.choose_way(is_translated, true)
    }

    #[inline(always)]
    fn police(&mut self) -> Step {
        let passage = &mut *self.passage;
        let direction = passage.direction;
        let is_metered = passage.filter()?.metered;
        let charged = passage.charge()?;
        let PacketContext { now_ns, payload_length, packet: Packet { length, .. }, .. } =
            *passage.ctx;
        let counters = passage.counters()?;
        let lane = decide::lane(counters, direction);
        if let Some(verdict) = charged {
            Atomic::of(&mut lane.rate_drops).add(1_u32);
            return Err(Stop::Drop(verdict));
        }
        police::count_packets(lane, 1, length);
        if is_metered {
            police::meter(counters, direction, payload_length, now_ns);
        }
        Ok(())
    }

    /// The packet is charged by now, so it cannot be left to the pipeline any more.
    #[inline(always)]
    fn write(&mut self) -> Step {
        self.passage.rewrite(self.is_redirected).map_err(|_| Stop::Drop(Verdict::Internal))
    }
}

impl<F: Frame> Passage<'_, F> {
    #[inline(always)]
    pub(super) fn forward(&mut self) -> Step<HookAction> {
        let mut departure = Departure { passage: self, is_redirected: false };
        steps::forward(&mut departure)?;
        let is_redirected = departure.is_redirected;
        report::count_verdict(Verdict::Forwarded, 1, self.ctx.packet.length);
        if let Ok(frame) = self.frame.tc() {
            Note::judged(self.direction, self.is_translated()).leave(frame, self.runtime);
        }
        Ok(if is_redirected {
            frame::redirect(self.ctx.route.ifindex) as HookAction
        } else {
            F::PASS
        })
    }

    /// Whether an untranslated packet is to be sent past the stack.
    #[inline(always)]
    fn goes_direct(&self) -> bool {
        self.settings.forward_direct
            && route::is_predictable(self.routing, self.flow.family, self.ctx.now_ns)
    }

    /// Works out from a remembered next hop how the packet would leave untranslated.
    #[inline(always)]
    pub(super) fn foresee_way(&mut self) {
        self.ctx.handover.is_way_known =
            self.goes_direct() && self.choose_way(false, false).is_ok();
    }

    /// Leaves the interface and the MAC addresses in `ctx.route`.
    #[inline(always)]
    fn choose_way(&mut self, is_translated: bool, may_ask: bool) -> Step {
        let is_tc = self.frame.tc().is_ok();
        require(self.ctx.packet.ttl > 1 && !self.ctx.handover.has_trailer)?;
        // The kernel's look-up refuses some sources, whatever the route.
        require(scope::has_plain_source(&self.flow))?;
        let arrived = if is_translated {
            read::again(self.ctx, self.flow.family)
        } else {
            require(!scope::may_be_local(&self.flow.source, self.runtime))?;
            require(!self.routing.has_exceptions)?;
            self.flow
        };
        require(order::way(&arrived, self.ctx.now_ns) == Way::Any)?;
        let from = receiver::addressed_port(self.frame).ok_or(Stop::GiveUp)?;
        let (name, to) = self.next_hop(from, may_ask)?;
        let ifindex = read_once(&to.ifindex);
        require(ifindex != 0 && (is_translated || ifindex != from.receiver))?;
        let (seen, settled) = neighbour::slot(self.runtime, name, self.ctx.now_ns);
        require(!neighbour::is_due(read_once(seen), settled, is_tc))?;
        require(is_tc || route::xdp_can_send(from, to, self.direction))?;
        let route = &mut self.ctx.route;
        (route.ifindex, route.destination_mac, route.source_mac) = (ifindex, name.mac(), to.mac);
        Ok(())
    }

    #[inline(always)]
    fn demand(&self) -> Demand {
        let octets = self.ctx.packet.length;
        let is_tcp = self.flow.protocol == protocol::TCP;
        Demand { now_ticks: self.ctx.now_ns * TICKS_PER_NS, octets, needed: octets, is_tcp }
    }

    /// As [`police::shed`].
    #[inline(always)]
    fn shed(&mut self) -> Step {
        let (ceiling, demand, direction) = (&self.filter()?.ceiling, self.demand(), self.direction);
        let lane = decide::lane(self.counters()?, direction);
        if ceiling.is_limit() && !ceiling.holds(Atomic::of(&mut lane.ceiling_bucket), &demand) {
            Atomic::of(&mut lane.rate_drops).add(1_u32);
            return Err(Stop::Drop(Verdict::RuleRate));
        }
        Err(Stop::HandToTc)
    }

    /// Returns the verdict of a bucket that refuses the packet.
    #[inline(always)]
    fn charge(&mut self) -> Step<Option<Verdict>> {
        let (filter, demand, direction) = (self.filter()?, self.demand(), self.direction);
        let ceiling = Atomic::of(&mut decide::lane(self.counters()?, direction).ceiling_bucket);
        if !police::take(&filter.ceiling, ceiling, &demand) {
            return Ok(Some(Verdict::RuleRate));
        }
        if self.is_plain || filter.extras == Extras::None {
            return Ok(None);
        }
        let ctx = &mut *self.ctx;
        ctx.demand = demand;
        ctx.direction = direction;
        ctx.flow.tos = self.flow.tos;
        if let Err(verdict) = police::police_further(ctx, ctx.handover.found) {
            police::refund(&filter.ceiling, ceiling, &ctx.demand);
            return Ok(Some(verdict));
        }
        self.flow.tos = ctx.flow.tos;
        Ok(None)
    }

    #[inline(always)]
    fn rewrite(&self, is_redirected: bool) -> Result<(), Verdict> {
        let (frame, packet, flow) = (self.frame, &self.ctx.packet, &self.flow);
        if !is_redirected {
            if flow.tos == packet.tuple.tos {
                return Ok(());
            }
            return rewrite::write_ip_fields(frame, ETHERNET, flow, packet.ttl, false);
        }
        let ethernet = frame.header::<Ethernet>(0)?;
        ethernet.destination = self.ctx.route.destination_mac;
        ethernet.source = self.ctx.route.source_mac;
        if !self.is_translated() {
            return rewrite::write_ip_fields(frame, ETHERNET, flow, packet.ttl - 1, false);
        }
        let transport = read::transport_offset(flow.family);
        let old = read::again(self.ctx, flow.family);
        rewrite::translate_transport(frame, transport, &old, flow)?;
        rewrite::write_ip_fields(frame, ETHERNET, flow, packet.ttl - 1, true)
    }
}
