//! The way of a packet:
//!
//! parse → for this host? → deny list → rule → latch → gate → connection → route → police →
//! count → mark → translate → forward
//!
//! Up to the route, a second run over the same packet changes nothing more. So XDP may stop at
//! any point until then and hand the packet, untouched, to TC.
//!
//! The [fast path](fast_path) is tried first.

use aya_ebpf::bindings::{
    TC_ACT_SHOT, TC_ACT_UNSPEC,
    xdp_action::{XDP_DROP, XDP_PASS},
};
use rwgate_layout::{Direction, Verdict};

use crate::{
    context::{Exit, PacketContext, Part},
    decide, fast_path, firewall, fragments,
    frame::{self, Frame, Link, Tc, Xdp},
    headers::{IPV6_MIN_MTU, Ipv4},
    icmp, joins, maps, parse, police, report, rewrite, route, scope, split,
    subprogram::Outcome,
};

#[inline(always)]
pub fn xdp(frame: Xdp, direction: Direction) -> u32 {
    if let Some(action) = fast_path::attempt(frame, direction) {
        return action as u32;
    }
    let Some(ctx) = maps::packet_context() else { return XDP_DROP };
    let verdict = match run_xdp(frame, ctx, direction) {
        Ok(()) => Verdict::Forwarded,
        // TC sees these anyway, and counts them.
        Err(Verdict::Host | Verdict::UnmatchedPassed) => return XDP_PASS,
        Err(verdict) => verdict,
    };
    report::verdict(ctx, verdict);
    match verdict {
        Verdict::Forwarded => frame::redirect(ctx.route.ifindex) as u32,
        Verdict::HandedToTc => XDP_PASS,
        _ => XDP_DROP,
    }
}

#[inline(always)]
fn run_xdp(frame: Xdp, ctx: &mut PacketContext, direction: Direction) -> Outcome {
    ctx.begin(direction)?;
    ctx.ifindex = frame.ifindex();
    parse::frame(frame, ctx, Link::Ethernet)?;
    // All fragments go the same way, so that none overtakes its first.
    if ctx.packet.part != Part::Whole || ctx.is_icmp_error {
        return Err(Verdict::HandedToTc);
    }
    judge(frame, ctx)?;
    if ctx.translated && split::outgrows_ipv6(ctx) {
        return Err(Verdict::HandedToTc);
    }
    rewrite::supply_udp_checksum(frame, ctx)?;
    route::choose(frame, ctx, Link::Ethernet)?;
    if ctx.exit == Exit::Stack {
        // TC would not know that the packet is paid for. So XDP only sheds what TC would drop.
        police::shed(ctx)?;
        return Err(Verdict::HandedToTc);
    }
    if frame.has_trailer(ctx.packet.ip + ctx.packet.length) {
        return Err(Verdict::HandedToTc);
    }
    police::admit(ctx)?;
    write(frame, ctx)
}

/// `TC_ACT_UNSPEC` lets the interface's other filters see the packet too.
#[inline(always)]
pub fn tc(frame: Tc, direction: Direction, link: Link) -> i32 {
    if link == Link::Ethernet
        && let Some(action) = fast_path::attempt_at_tc(frame, direction)
    {
        return action;
    }
    let Some(ctx) = maps::packet_context() else { return TC_ACT_SHOT };
    let verdict = run_tc(frame, ctx, direction, link).err().unwrap_or(Verdict::Forwarded);
    report::verdict(ctx, verdict);
    let leaves = match verdict {
        Verdict::Forwarded => true,
        Verdict::Host | Verdict::UnmatchedPassed => return TC_ACT_UNSPEC,
        Verdict::TtlExceeded | Verdict::TooBig => {
            icmp::reply_with_error(frame, ctx, (verdict == Verdict::TooBig).into()).is_ok()
        }
        _ => false,
    };
    match ctx.exit {
        _ if !leaves => TC_ACT_SHOT,
        Exit::Stack => TC_ACT_UNSPEC,
        Exit::Redirect => frame::redirect(ctx.route.ifindex) as i32,
        Exit::Neighbour => frame::redirect_to_neighbour(&ctx.route) as i32,
    }
}

#[inline(always)]
fn run_tc(frame: Tc, ctx: &mut PacketContext, direction: Direction, link: Link) -> Outcome {
    ctx.begin(direction)?;
    ctx.ifindex = frame.ifindex();
    parse_skb(frame, ctx, link as u32)?;
    if split::is_marked(frame) {
        split::keep_half(frame, ctx)?;
        parse_skb(frame, ctx, link as u32)?;
    }
    if ctx.is_icmp_error {
        match judge_icmp_error(frame, ctx) {
            Err(Verdict::Unmatched) => ctx.begin_again(),
            verdict => return verdict,
        }
    }
    if ctx.packet.part == Part::LaterFragment {
        fragments::recall_first_fragment(ctx);
    }
    let verdict = judge(frame, ctx);
    if ctx.packet.part == Part::FirstFragment
        && (ctx.first_filter != 0 || verdict == Err(Verdict::Host))
    {
        fragments::remember_first_fragment(ctx)?;
    }
    verdict?;
    forward_skb(frame, ctx, link as u32)
}

#[inline(always)]
fn as_link(link: u32) -> Link {
    if link == Link::Ip as u32 { Link::Ip } else { Link::Ethernet }
}

subprogram!(
    fn parse_skb(frame: Tc, ctx: &mut PacketContext, link: u32) -> Outcome {
        parse::frame(frame, ctx, as_link(link))
    }
);

#[inline(always)]
fn judge<F: Frame>(frame: F, ctx: &mut PacketContext) -> Outcome {
    ctx.flow = ctx.packet.tuple;
    let scope = scope::locate(ctx);
    if joins::may_be_a_join(ctx)
        && ctx.arrival == Direction::Uplink
        && (scope.is_err() || scope::is_multicast(&ctx.flow))
    {
        joins::check_joins(frame.tc()?, ctx)?;
    }
    scope?;
    // A querier sends a group's query to the group.
    if ctx.flow.protocol == rwgate_layout::protocol::IGMP
        && ctx.packet.ttl == 1
        && scope::is_multicast(&ctx.flow)
    {
        return Err(Verdict::Host);
    }
    match decide::flow(ctx, |ctx| firewall::load_payload(frame, ctx)) {
        Err(verdict) if verdict.is_drop() && scope::is_dhcp_reply(&ctx.packet.tuple) => {
            let frame = frame.tc()?;
            // A VLAN device or a bridge unhides the frame, but still will not forward it.
            frame.header::<Ipv4>(ctx.packet.ip)?.edit(|ip| ip.ttl = 1);
            frame.hide_from_ip()?;
            Err(Verdict::Host)
        }
        verdict => verdict,
    }
}

subprogram!(
    /// An error about a permitted flow passes, uncounted by its rule and unmarked.
    fn judge_icmp_error(frame: Tc, ctx: &mut PacketContext) -> Outcome {
        parse::quote(frame, ctx).map_err(|_| Verdict::Unmatched)?;
        decide::decide_on_quote(ctx)?;
        if ctx.translated { icmp::translate_error(frame, ctx) } else { Ok(()) }
    }
);

subprogram!(
    fn forward_skb(frame: Tc, ctx: &mut PacketContext, link: u32) -> Outcome {
        if ctx.translated {
            rewrite::supply_udp_checksum(frame, ctx)?;
            if split::outgrows_ipv6(ctx) {
                split::split(frame, ctx, IPV6_MIN_MTU)?;
            }
        }
        let routed = route::choose(frame, ctx, as_link(link));
        if routed == Err(Verdict::TooBig) {
            split::split(frame, ctx, ctx.route.length.into())?;
        }
        routed?;
        if ctx.exit != Exit::Stack && frame.has_trailer(ctx.packet.ip + ctx.packet.length) {
            frame.trim(ctx.packet.ip + ctx.packet.length)?;
        }
        police::admit(ctx)?;
        if route::must_redirect(ctx) && (ctx.tagged || ctx.packet.ip == 0) {
            route::strip_link(frame, ctx)?;
        }
        write_skb(frame, ctx)
    }
);

subprogram!(
    fn write_skb(frame: Tc, ctx: &mut PacketContext) -> Outcome {
        write(frame, ctx)?;
        let path = maps::path(ctx.path)?;
        if path.pushes_tag { frame.push_tag(path.vlan) } else { Ok(()) }
    }
);

#[inline(always)]
fn write<F: Frame>(frame: F, ctx: &mut PacketContext) -> Outcome {
    rewrite::packet(frame, ctx)?;
    if ctx.exit == Exit::Stack { Ok(()) } else { route::address_frame(frame, ctx) }
}
