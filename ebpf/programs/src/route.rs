//! Chooses how a permitted packet leaves, before anything is charged or changed. So XDP can
//! still hand it to TC.
//!
//! A translated packet is always redirected: its source is one of the gateway's own addresses,
//! and the stack would drop it as a martian.

use aya_ebpf::bindings::{
    BPF_FIB_LKUP_RET_FRAG_NEEDED, BPF_FIB_LKUP_RET_FWD_DISABLED, BPF_FIB_LKUP_RET_NO_NEIGH,
    BPF_FIB_LKUP_RET_SUCCESS, BPF_FIB_LOOKUP_OUTPUT,
};
use rwgate_layout::{Family, NEIGHBOUR_SLOTS, PORTS, Port, Runtime, Tuple, Verdict, stir};

use crate::{
    atomic::read_once,
    context::{Exit, PacketContext, Route},
    frame::{Frame, Link, Tc},
    headers::{self, ETHER_IPV4, ETHER_IPV6, Ethernet},
    maps, rewrite, scope,
    subprogram::Outcome,
};

const AF_INET: u8 = 2;
const AF_INET6: u8 = 10;

/// Whether the stack cannot forward this packet for us.
#[inline(always)]
pub fn must_redirect(ctx: &PacketContext) -> bool {
    ctx.translated || ctx.path != 0
}

/// Sets `ctx.exit`. After `Err(TooBig)`, `ctx.route.length` is the MTU.
#[inline(always)]
pub fn choose<F: Frame>(frame: F, ctx: &mut PacketContext, link: Link) -> Outcome {
    let forced = must_redirect(ctx);
    if !(forced || (maps::current_settings()?.forward_direct && is_plain(frame, ctx, link)?)) {
        return Ok(());
    }
    if ctx.packet.ttl <= 1 {
        frame.tc()?;
        return Err(Verdict::TtlExceeded);
    }
    let length =
        ctx.demand.needed - ctx.packet.ip_header_length() + rewrite::new_header_length(ctx);
    let found = match ctx.path {
        0 => look_up(frame, ctx, length, ctx.ifindex, 0),
        _ => look_up_on_path(frame.tc()?, ctx, length),
    };
    if found.is_err() {
        frame.tc()?;
        // The stack knows what to tell the sender of a packet that we have not changed.
        return if forced { found } else { Ok(()) };
    }
    // A MAC address from the route look-up keeps no neighbour entry fresh. So about once a second
    // a packet takes the kernel's way, which probes a stale one.
    if ctx.exit == Exit::Neighbour || neighbour_is_due(ctx, frame.tc().is_ok())? {
        frame.tc()?;
        ctx.exit = Exit::Neighbour;
    }
    // Only an interface that runs XDP can be relied on to send XDP frames.
    if frame.tc().is_err() && xdp_port(ctx.route.ifindex).is_none() {
        return Err(Verdict::HandedToTc);
    }
    Ok(())
}

#[inline(always)]
pub fn xdp_port(ifindex: u32) -> Option<&'static Port> {
    maps::port(ifindex % PORTS)
        .ok()
        .map(|port| &*port)
        .filter(|port| read_once(&port.ifindex) == ifindex && port.sends_xdp)
}

#[inline(always)]
pub fn is_for_our_mac<F: Frame>(frame: F, ifindex: u32) -> Result<bool, Verdict> {
    if let Ok(tc) = frame.tc() {
        return Ok(tc.is_unicast_to_us());
    }
    let Some(port) = xdp_port(ifindex) else { return Ok(false) };
    let [a, b, c] = frame.header::<Ethernet>(0)?.destination;
    Ok((port.mac[0] ^ a) | (port.mac[1] ^ b) | (port.mac[2] ^ c) == 0)
}

/// Whether forwarding this packet takes nothing but a route.
#[inline(always)]
fn is_plain<F: Frame>(frame: F, ctx: &PacketContext, link: Link) -> Result<bool, Verdict> {
    let plain = is_for_our_mac(frame, ctx.ifindex)?
        && link == Link::Ethernet
        && !ctx.tagged
        && !ctx.packet.for_routers
        && ctx.packet.ttl > 1
        && !scope::is_multicast(&ctx.flow)
        && scope::has_plain_source(&ctx.flow);
    if !plain {
        frame.tc()?;
    }
    Ok(plain)
}

/// Makes `route` ask for the way of a flow.
#[inline(always)]
pub fn prepare_lookup(route: &mut Route, flow: &Tuple, length: u32, ifindex: u32) {
    (route.family, route.tos) = match flow.family {
        Family::V4 => (AF_INET, u32::from_ne_bytes([flow.tos, 0, 0, 0])),
        Family::V6 => (AF_INET6, (u32::from(flow.tos) << 20).to_be()),
    };
    route.protocol = flow.protocol;
    route.ifindex = ifindex;
    route.table = 0;
    route.source = flow.source;
    route.destination = flow.destination;
    route.source_port = flow.source_port.to_be();
    route.destination_port = flow.destination_port.to_be();
    route.length = length.min(u16::MAX.into()) as u16;
}

/// Looks up the route of `ctx.flow`.
#[inline(always)]
pub fn look_up<F: Frame>(
    frame: F,
    ctx: &mut PacketContext,
    length: u32,
    ifindex: u32,
    flags: u32,
) -> Outcome {
    prepare_lookup(&mut ctx.route, &ctx.flow, length, ifindex);
    ctx.exit = match frame.look_up_route(&mut ctx.route, flags) as u32 {
        BPF_FIB_LKUP_RET_SUCCESS => Exit::Redirect,
        BPF_FIB_LKUP_RET_NO_NEIGH => Exit::Neighbour,
        BPF_FIB_LKUP_RET_FRAG_NEEDED => return Err(Verdict::TooBig),
        BPF_FIB_LKUP_RET_FWD_DISABLED => return Err(Verdict::ForwardingOff),
        _ => return Err(Verdict::NoRoute),
    };
    Ok(())
}

subprogram!(
    /// A destination with no route through the path's interface is taken to be on its link.
    fn look_up_on_path(frame: Tc, ctx: &mut PacketContext, length: u32) -> Outcome {
        let ifindex = read_once(&maps::path(ctx.path)?.ifindex);
        if ifindex == 0 {
            return Err(Verdict::NoRoute);
        }
        if !scope::is_multicast(&ctx.flow) {
            match look_up(frame, ctx, length, ifindex, BPF_FIB_LOOKUP_OUTPUT) {
                Ok(()) if ctx.route.ifindex == ifindex => return Ok(()),
                Err(Verdict::TooBig) => return Err(Verdict::TooBig),
                _ => {}
            }
        }
        ctx.route.family = if ctx.flow.family == Family::V4 { AF_INET } else { AF_INET6 };
        ctx.route.destination = ctx.flow.destination;
        ctx.route.ifindex = ifindex;
        ctx.exit = Exit::Neighbour;
        Ok(())
    }
);

/// The slot that says when the route's neighbour was last shown to the kernel, and its value if
/// that was in this second. Neighbours that share a slot take turns, since the slot depends on
/// the second too.
#[inline(always)]
pub fn neighbour_slot<'a>(
    runtime: &'a mut Runtime,
    route: &Route,
    now_ns: u64,
) -> (&'a mut u16, u16) {
    let settled = ((now_ns >> 30) as u16) << 1;
    let [a, b, c] = route.destination_mac.map(u64::from);
    let slot = (stir(settled.into(), c << 48 | b << 32 | a << 16) >> 52) as usize % NEIGHBOUR_SLOTS;
    (&mut runtime.neighbour_seen[slot], settled)
}

/// XDP hands over one packet, and leaves the slot odd to tell TC that it is still due.
#[inline(always)]
pub fn is_due(seen: u16, settled: u16, is_tc: bool) -> bool {
    if is_tc { seen != settled } else { seen & !1 != settled }
}

#[inline(always)]
fn neighbour_is_due(ctx: &PacketContext, is_tc: bool) -> Result<bool, Verdict> {
    let (seen, settled) = neighbour_slot(maps::current_runtime()?, &ctx.route, ctx.now_ns);
    let due = is_due(read_once(seen), settled, is_tc);
    if due {
        *seen = settled | u16::from(!is_tc);
    }
    Ok(due)
}

subprogram!(
    /// Leaves the frame with a bare Ethernet header, ready for a redirect.
    pub fn strip_link(frame: Tc, ctx: &mut PacketContext) -> Outcome {
        if ctx.packet.ip == 0 {
            frame.add_ethernet_header()?;
        } else if ctx.tagged {
            frame.pop_tag()?;
            frame.pop_tag()?;
        }
        let shift = headers::ETHERNET.wrapping_sub(ctx.packet.ip);
        let packet = &mut ctx.packet;
        let quoted = &mut ctx.quoted;
        for offset in [&mut packet.ip, &mut packet.transport, &mut packet.fragment_header] {
            *offset = offset.wrapping_add(shift);
        }
        quoted.ip = quoted.ip.wrapping_add(shift);
        quoted.transport = quoted.transport.wrapping_add(shift);
        ctx.tagged = false;
        Ok(())
    }
);

#[inline(always)]
pub fn address_frame<F: Frame>(frame: F, ctx: &PacketContext) -> Outcome {
    let ethernet = frame.header::<Ethernet>(0).map_err(|_| Verdict::Internal)?;
    ethernet.ether_type = if ctx.flow.family == Family::V4 { ETHER_IPV4 } else { ETHER_IPV6 };
    // The kernel refuses to resolve a next hop for a frame that is addressed to a group.
    ethernet.destination =
        if ctx.exit == Exit::Redirect { ctx.route.destination_mac } else { [0; 3] };
    ethernet.source = ctx.route.source_mac;
    Ok(())
}
