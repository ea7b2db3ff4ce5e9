//! A short way through the [pipeline](crate::pipeline) for the packets that make up nearly all
//! traffic: whole, untagged TCP and UDP, under a rule without a firewall or a path.
//!
//! The pipeline pays for being general: its subprograms are calls, and pass their state through
//! memory. This is one straight run for each family, with its state in registers.
//!
//! It must do exactly what the pipeline would, and a test compares the two. Wherever it is in
//! doubt it returns `None`, and by then it has changed nothing that the pipeline will not change
//! alike.

mod find;
mod read;

use aya_ebpf::bindings::BPF_FIB_LKUP_RET_SUCCESS;
use rwgate_layout::{
    Direction, Family, Filter, Firewall, Gate, Lane, Routing, Runtime, Table, Tuple, Verdict,
    bucket::{Demand, TICKS_PER_NS},
    protocol,
};

use self::{find::Search, read::Ordinary};
use crate::{
    atomic::{Atomic, read_once},
    context::PacketContext,
    decide,
    frame::{self, Frame},
    headers::{ETHER_IPV4, ETHER_IPV6, ETHERNET, Ethernet, Ipv6},
    latch, maps, neighbour,
    note::Note,
    order::{self, Way},
    police, receiver, report, rewrite, route, scope,
};

/// The loader clears this to have every packet take the pipeline.
#[unsafe(no_mangle)]
static FAST_PATH: u8 = 1;

/// What the program returns to its hook.
type HookAction = i32;

/// Gives up unless the condition holds.
#[inline(always)]
fn require(condition: bool) -> Option<()> {
    condition.then_some(())
}

/// What is known of a packet once its rule is.
struct Passage<'a, F> {
    frame: F,
    /// For what the stack has no room for, and for the calls that it shares with the pipeline.
    ctx: &'a mut PacketContext,
    packet: Ordinary,
    search: Search,
    /// An index into `filters`, or 0.
    found: u32,
    now_ns: u64,
}

/// As a call, so that its stack does not lie under the pipeline's deepest subprograms: a program
/// has 512 octets for all that are nested.
#[inline(always)]
pub fn attempt<F: Frame>(
    frame: F,
    ctx: &mut PacketContext,
    direction: Direction,
) -> Option<HookAction> {
    const NONE: HookAction = HookAction::MIN;

    #[inline(never)]
    fn call<F: Frame, const IS_UPLINK: bool>(frame: F, ctx: &mut PacketContext) -> HookAction {
        let direction = if IS_UPLINK { Direction::Uplink } else { Direction::Downlink };
        read_and_judge(frame, ctx, direction).unwrap_or(NONE)
    }

    let action = match direction {
        Direction::Uplink => call::<F, true>(frame, ctx),
        Direction::Downlink => call::<F, false>(frame, ctx),
    };
    (action != NONE).then_some(action)
}

#[inline(always)]
fn read_and_judge<F: Frame>(
    frame: F,
    ctx: &mut PacketContext,
    direction: Direction,
) -> Option<HookAction> {
    require(read_once(&FAST_PATH) != 0)?;
    match read::ether_type(frame)? {
        ETHER_IPV4 => judge(frame, ctx, direction, read::ipv4(frame)?),
        ETHER_IPV6 => judge(frame, ctx, direction, read::ipv6(frame)?),
        _ => None,
    }
}

#[inline(always)]
fn judge<F: Frame>(
    frame: F,
    ctx: &mut PacketContext,
    direction: Direction,
    packet: Ordinary,
) -> Option<HookAction> {
    let settings = maps::current_settings().ok()?;
    let runtime = maps::current_runtime().ok()?;
    let generation = read_once(&settings.generation);
    let tuple = &packet.tuple;
    require(scope::has_plain_destination(tuple))?;
    // A filter for a gateway port names its address, so a match there proves what the hint only
    // suggests.
    let table = if scope::may_be_local(&tuple.destination, runtime) {
        require(scope::is_gateway_port(tuple.destination_port, settings))?;
        Table::ports(direction)
    } else {
        Table::rules(direction)
    };
    let search = Search { direction, generation, settings };
    search.require_not_denied(ctx, tuple)?;
    let found = search.first(ctx, table, tuple)?;
    let mut passage = Passage { frame, ctx, packet, search, found, now_ns: frame::now_ns() };
    if found == 0 {
        require(table == Table::rules(direction))?;
        return passage.unmatched();
    }
    passage.cross(runtime)
}

impl<F: Frame> Passage<'_, F> {
    #[inline(always)]
    fn unmatched(&mut self) -> Option<HookAction> {
        let tuple = &self.packet.tuple;
        let pulled = maps::shape_set(Table::Pull.shape_set(tuple.family)).ok()?;
        let may_ask = self.search.direction == Direction::Uplink && read_once(&pulled.in_use) != 0;
        require(!may_ask && !self.search.settings.pass_unmatched && !scope::is_dhcp_reply(tuple))?;
        let has_nat = maps::current_routing().ok()?.has_nat[tuple.family as usize];
        require(self.search.direction == Direction::Uplink || !has_nat)?;
        Some(self.discard(Verdict::Unmatched))
    }

    #[inline(always)]
    fn cross(&mut self, runtime: &mut Runtime) -> Option<HookAction> {
        let filter = &*maps::filter(self.found).ok()?;
        if filter.action_set != 0 {
            let action_set = maps::action_set(filter.action_set).ok()?;
            require(action_set.firewall == Firewall::Filter && action_set.path == 0)?;
        }
        let routing = maps::current_routing().ok()?;
        if filter.translation != 0 {
            self.require_plain_binding(filter, runtime, routing)?;
        }
        let counters = maps::rule_counters(filter.counters).ok()?;
        let lane = decide::lane(counters, self.search.direction);
        if let Err(verdict) = decide::check_gate(filter.gate, lane, self.now_ns) {
            require(filter.gate != Gate::WrongSource && !scope::is_dhcp_reply(&self.packet.tuple))?;
            lane.last_packet_ns = self.now_ns;
            Atomic::of(&mut lane.gate_drops).add(1_u32);
            return Some(self.discard(verdict));
        }
        lane.last_packet_ns = self.now_ns;

        let mut flow = self.packet.tuple;
        let translated = filter.translation != 0;
        if translated {
            self.translate(&mut flow, filter, runtime)?;
        }
        let is_redirected = translated
            || (self.search.settings.forward_direct
                && route::is_predictable(routing, flow.family, self.now_ns));
        if is_redirected {
            require(translated || self.may_go_direct(filter, runtime, routing))?;
            flow.tos = filter.marked(flow.tos);
            self.route(&flow, translated, runtime)?;
        } else if self.frame.tc().is_err() {
            return Some(self.shed(filter, lane));
        }

        flow.tos = match self.police(filter, lane) {
            Ok(tos) => tos,
            Err(verdict) => {
                Atomic::of(&mut lane.rate_drops).add(1_u32);
                return Some(self.discard(verdict));
            }
        };
        police::count_packets(lane, 1, self.packet.length);
        if filter.metered {
            police::meter(counters, self.search.direction, self.packet.payload_length, self.now_ns);
        }
        // The packet is charged by now, so it cannot be left to the pipeline any more.
        if self.write(&flow, translated, is_redirected).is_err() {
            return Some(self.discard(Verdict::Internal));
        }
        report::count_verdict(Verdict::Forwarded, 1, self.packet.length);
        if let Ok(frame) = self.frame.tc() {
            Note::judged(self.search.direction, translated).leave(frame, runtime);
        }
        Some(if is_redirected {
            frame::redirect(self.ctx.route.ifindex) as HookAction
        } else {
            F::PASS
        })
    }

    /// Gives up unless the binding takes the packet beyond doubt, before its gate counts it.
    #[inline(always)]
    fn require_plain_binding(
        &self,
        filter: &Filter,
        runtime: &Runtime,
        routing: &Routing,
    ) -> Option<()> {
        receiver::addressed_port(self.frame)?;
        require(!routing.has_exceptions && !routing.has_ipsec)?;
        if self.search.direction == Direction::Downlink {
            let names_source = filter.pattern.source_port_first == filter.pattern.source_port_last;
            return require(names_source || !read_once(&runtime.shares_ports));
        }
        // Any source but the one that holds the latch is the pipeline's to judge.
        require(
            !filter.latching
                || latch::is_settled_on(
                    &self.packet.tuple,
                    maps::translation(filter.translation).ok()?,
                ),
        )
    }

    #[inline(always)]
    fn may_go_direct(&self, filter: &Filter, runtime: &Runtime, routing: &Routing) -> bool {
        let tuple = &self.packet.tuple;
        scope::has_plain_source(tuple)
            && !scope::may_be_local(&tuple.source, runtime)
            && !routing.has_exceptions
            && !route::may_be_marked_down(routing, filter)
    }

    /// Takes the flow through a binding that keeps its family and leads away from the gateway.
    #[inline(always)]
    fn translate(&mut self, flow: &mut Tuple, filter: &Filter, runtime: &Runtime) -> Option<()> {
        let translation = maps::translation(filter.translation).ok()?;
        let family = flow.family;
        decide::translate_destination(flow, self.search.direction, translation).ok()?;
        require(flow.family == family)?;
        // So that the compiler goes on treating it as a constant.
        flow.family = family;
        self.search.require_not_denied(self.ctx, flow)?;
        decide::translate_source(flow, translation);
        require(
            scope::has_plain_destination(flow) && !scope::may_be_local(&flow.destination, runtime),
        )?;
        self.search.require_not_denied(self.ctx, flow)
    }

    /// Finds a next hop to which the frame can be sent as it is, and leaves it in the context.
    #[inline(always)]
    fn route(&mut self, flow: &Tuple, translated: bool, runtime: &mut Runtime) -> Option<()> {
        let frame = self.frame;
        let packet = &self.packet;
        require(packet.ttl > 1 && !frame.has_trailer(ETHERNET + packet.length))?;
        require(order::way(&packet.tuple, self.now_ns) == Way::Any)?;
        let port = receiver::addressed_port(frame)?;
        let label = match flow.family {
            Family::V4 => 0,
            Family::V6 => frame.at_hand::<Ipv6>(ETHERNET)?.flow_label(),
        };
        let route = &mut self.ctx.route;
        route::prepare_lookup(route, flow, label, packet.length, port.receiver);
        require(frame.look_up_route(route, 0) as u32 == BPF_FIB_LKUP_RET_SUCCESS)?;
        require(translated || route.ifindex != port.receiver)?;
        let (seen, settled) = neighbour::slot(runtime, route, self.now_ns);
        require(!neighbour::is_due(read_once(seen), settled, frame.tc().is_ok()))?;
        require(match frame.tc() {
            Ok(_) => receiver::port(route.ifindex).is_some(),
            Err(_) => route::xdp_can_send(port, route.ifindex, self.search.direction),
        })
    }

    #[inline(always)]
    fn demand(&self) -> Demand {
        let octets = self.packet.length;
        let is_tcp = self.packet.tuple.protocol == protocol::TCP;
        Demand { now_ticks: self.now_ns * TICKS_PER_NS, octets, needed: octets, is_tcp }
    }

    /// As [`police::shed`].
    #[inline(always)]
    fn shed(&mut self, filter: &Filter, lane: &mut Lane) -> HookAction {
        let bucket = Atomic::of(&mut lane.ceiling_bucket);
        if filter.ceiling.is_limit() && !filter.ceiling.holds(bucket, &self.demand()) {
            Atomic::of(&mut lane.rate_drops).add(1_u32);
            return self.discard(Verdict::RuleRate);
        }
        report::count_verdict(Verdict::HandedToTc, 1, self.packet.length);
        F::PASS
    }

    /// Returns the traffic class that the packet leaves with.
    #[inline(always)]
    fn police(&mut self, filter: &Filter, lane: &mut Lane) -> Result<u8, Verdict> {
        let ceiling = Atomic::of(&mut lane.ceiling_bucket);
        let demand = self.demand();
        if !police::take(&filter.ceiling, ceiling, &demand) {
            return Err(Verdict::RuleRate);
        }
        let tos = filter.marked(self.packet.tuple.tos);
        if filter.action_set == 0 {
            return Ok(tos);
        }
        let ctx = &mut *self.ctx;
        ctx.demand = demand;
        ctx.direction = self.search.direction;
        ctx.flow.tos = tos;
        if let Err(verdict) = police::police_further(ctx, self.found) {
            police::refund(&filter.ceiling, ceiling, &demand);
            return Err(verdict);
        }
        Ok(ctx.flow.tos)
    }

    #[inline(always)]
    fn write(&self, flow: &Tuple, translated: bool, is_redirected: bool) -> Result<(), Verdict> {
        let frame = self.frame;
        let packet = &self.packet;
        if !is_redirected {
            if flow.tos == packet.tuple.tos {
                return Ok(());
            }
            return rewrite::write_ip_fields(frame, ETHERNET, flow, packet.ttl, false);
        }
        let route = &self.ctx.route;
        let ethernet = frame.header::<Ethernet>(0)?;
        ethernet.destination = route.destination_mac;
        ethernet.source = route.source_mac;
        if !translated {
            return rewrite::write_ip_fields(frame, ETHERNET, flow, packet.ttl - 1, false);
        }
        let transport = if flow.family == Family::V4 { read::AFTER_IPV4 } else { read::AFTER_IPV6 };
        rewrite::translate_transport(frame, transport, &packet.tuple, flow)?;
        rewrite::write_ip_fields(frame, ETHERNET, flow, packet.ttl - 1, true)
    }

    #[inline(always)]
    fn discard(&mut self, verdict: Verdict) -> HookAction {
        let ctx = &mut *self.ctx;
        ctx.packet.tuple = self.packet.tuple;
        ctx.arrival = self.search.direction;
        ctx.first_filter = self.found;
        ctx.second_filter = 0;
        ctx.segments = 1;
        ctx.demand.octets = self.packet.length;
        ctx.ifindex = self.frame.ifindex();
        ctx.now_ns = self.now_ns;
        report::verdict(ctx, verdict);
        F::DROP
    }
}
