//! The way of a packet:
//!
//! parse → for this host? → deny list → rule → latch → gate → connection → route → police →
//! count → mark → translate → forward
//!
//! Up to the route, a second run over the same packet changes nothing more. So XDP may stop at
//! any point until then and hand the packet, untouched, to TC.
//!
//! The [express lane](express) is tried first.

use aya_ebpf::bindings::{
    TC_ACT_SHOT, TC_ACT_UNSPEC,
    xdp_action::{XDP_DROP, XDP_PASS},
};
use rwgate_layout::{Direction, Verdict};

use crate::{
    decide, express, firewall, fragments,
    frame::{self, Frame, Link, Tc, Xdp},
    headers::{IPV6_MIN_MTU, Ipv4},
    icmp,
    job::{Exit, Job, Part},
    joins, maps, parse, police, report, rewrite, route, scope, split,
    stage::Step,
};

#[inline(always)]
pub fn xdp(frame: Xdp, direction: Direction) -> u32 {
    if let Some(action) = express::attempt(frame, direction) {
        return action as u32;
    }
    let Some(job) = maps::job() else { return XDP_DROP };
    let verdict = match run_xdp(frame, job, direction) {
        Ok(()) => Verdict::Forwarded,
        // TC sees these anyway, and counts them.
        Err(Verdict::Host | Verdict::UnmatchedPassed) => return XDP_PASS,
        Err(verdict) => verdict,
    };
    report::verdict(job, verdict);
    match verdict {
        Verdict::Forwarded => frame::redirect(job.route.ifindex) as u32,
        Verdict::HandedToTc => XDP_PASS,
        _ => XDP_DROP,
    }
}

#[inline(always)]
fn run_xdp(frame: Xdp, job: &mut Job, direction: Direction) -> Step {
    job.begin(direction)?;
    job.ifindex = frame.ifindex();
    parse::frame(frame, job, Link::Ethernet)?;
    // All fragments go the same way, so that none overtakes its first.
    if job.packet.part != Part::Whole || job.is_icmp_error {
        return Err(Verdict::HandedToTc);
    }
    judge(frame, job)?;
    if job.translated && split::outgrows_ipv6(job) {
        return Err(Verdict::HandedToTc);
    }
    rewrite::supply_udp_checksum(frame, job)?;
    route::choose(frame, job, Link::Ethernet)?;
    if job.exit == Exit::Stack {
        // TC would not know that the packet is paid for. So XDP only sheds what TC would drop.
        police::shed(job)?;
        return Err(Verdict::HandedToTc);
    }
    if frame.has_trailer(job.packet.ip + job.packet.length) {
        return Err(Verdict::HandedToTc);
    }
    police::admit(job)?;
    write(frame, job)
}

/// `TC_ACT_UNSPEC` lets the interface's other filters see the packet too.
#[inline(always)]
pub fn tc(frame: Tc, direction: Direction, link: Link) -> i32 {
    if link == Link::Ethernet
        && let Some(action) = express::attempt_at_tc(frame, direction)
    {
        return action;
    }
    let Some(job) = maps::job() else { return TC_ACT_SHOT };
    let verdict = run_tc(frame, job, direction, link).err().unwrap_or(Verdict::Forwarded);
    report::verdict(job, verdict);
    let leaves = match verdict {
        Verdict::Forwarded => true,
        Verdict::Host | Verdict::UnmatchedPassed => return TC_ACT_UNSPEC,
        Verdict::TtlExceeded | Verdict::TooBig => {
            icmp::complain(frame, job, (verdict == Verdict::TooBig).into()).is_ok()
        }
        _ => false,
    };
    match job.exit {
        _ if !leaves => TC_ACT_SHOT,
        Exit::Stack => TC_ACT_UNSPEC,
        Exit::Redirect => frame::redirect(job.route.ifindex) as i32,
        Exit::Neighbour => frame::redirect_to_neighbour(&job.route) as i32,
    }
}

#[inline(always)]
fn run_tc(frame: Tc, job: &mut Job, direction: Direction, link: Link) -> Step {
    job.begin(direction)?;
    job.ifindex = frame.ifindex();
    parse_skb(frame, job, link as u32)?;
    if split::is_marked(frame) {
        split::keep_half(frame, job)?;
        parse_skb(frame, job, link as u32)?;
    }
    if job.is_icmp_error {
        match judge_icmp_error(frame, job) {
            Err(Verdict::Unmatched) => job.begin_again(),
            verdict => return verdict,
        }
    }
    if job.packet.part == Part::LaterFragment {
        fragments::recall_first_fragment(job);
    }
    let verdict = judge(frame, job);
    if job.packet.part == Part::FirstFragment
        && (job.first_filter != 0 || verdict == Err(Verdict::Host))
    {
        fragments::remember_first_fragment(job)?;
    }
    verdict?;
    forward_skb(frame, job, link as u32)
}

#[inline(always)]
fn as_link(link: u32) -> Link {
    if link == Link::Ip as u32 { Link::Ip } else { Link::Ethernet }
}

stage!(
    fn parse_skb(frame: Tc, job: &mut Job, link: u32) -> Step {
        parse::frame(frame, job, as_link(link))
    }
);

#[inline(always)]
fn judge<F: Frame>(frame: F, job: &mut Job) -> Step {
    job.flow = job.packet.tuple;
    let scope = scope::locate(job);
    if joins::may_be_a_join(job)
        && job.arrival == Direction::Uplink
        && (scope.is_err() || scope::is_multicast(&job.flow))
    {
        joins::check_joins(frame.tc()?, job)?;
    }
    scope?;
    // A querier sends a group's query to the group.
    if job.flow.protocol == rwgate_layout::protocol::IGMP
        && job.packet.ttl == 1
        && scope::is_multicast(&job.flow)
    {
        return Err(Verdict::Host);
    }
    match decide::flow(job, |job| firewall::load_payload(frame, job)) {
        Err(verdict) if verdict.is_drop() && scope::is_dhcp_reply(&job.packet.tuple) => {
            let frame = frame.tc()?;
            // A VLAN device or a bridge unhides the frame, but still will not forward it.
            frame.header::<Ipv4>(job.packet.ip)?.edit(|ip| ip.ttl = 1);
            frame.hide_from_ip()?;
            Err(Verdict::Host)
        }
        verdict => verdict,
    }
}

stage!(
    /// An error about a permitted flow passes, uncounted by its rule and unmarked.
    fn judge_icmp_error(frame: Tc, job: &mut Job) -> Step {
        parse::quote(frame, job).map_err(|_| Verdict::Unmatched)?;
        decide::decide_on_quote(job)?;
        if job.translated { icmp::translate_error(frame, job) } else { Ok(()) }
    }
);

stage!(
    fn forward_skb(frame: Tc, job: &mut Job, link: u32) -> Step {
        if job.translated {
            rewrite::supply_udp_checksum(frame, job)?;
            if split::outgrows_ipv6(job) {
                split::split(frame, job, IPV6_MIN_MTU)?;
            }
        }
        let routed = route::choose(frame, job, as_link(link));
        if routed == Err(Verdict::TooBig) {
            split::split(frame, job, job.route.length.into())?;
        }
        routed?;
        if job.exit != Exit::Stack && frame.has_trailer(job.packet.ip + job.packet.length) {
            frame.trim(job.packet.ip + job.packet.length)?;
        }
        police::admit(job)?;
        if route::must_redirect(job) && (job.tagged || job.packet.ip == 0) {
            route::strip_link(frame, job)?;
        }
        write_skb(frame, job)
    }
);

stage!(
    fn write_skb(frame: Tc, job: &mut Job) -> Step {
        write(frame, job)?;
        let path = maps::path(job.path)?;
        if path.pushes_tag { frame.push_tag(path.vlan) } else { Ok(()) }
    }
);

#[inline(always)]
fn write<F: Frame>(frame: F, job: &mut Job) -> Step {
    rewrite::packet(frame, job)?;
    if job.exit == Exit::Stack { Ok(()) } else { route::address_frame(frame, job) }
}
