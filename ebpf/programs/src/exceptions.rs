//! What the stack would do to a packet that the route look-up does not show: IPsec policies, and
//! the MTU of a route that is not locked. The agent keeps them in tables of the classifier.

use rwgate_layout::{Address, Gate, Table, Verdict};

use crate::{
    atomic::read_once,
    classify,
    context::{Hook, PacketContext, Part},
    frame::Frame,
    maps,
    subprogram::Outcome,
};

/// The loader clears this on a kernel without IPsec, which lacks the helper.
#[unsafe(no_mangle)]
static HAS_XFRM: u8 = 1;

#[inline(always)]
pub fn exist() -> bool {
    maps::current_routing().is_ok_and(|routing| read_once(&routing.has_exceptions))
}

/// Notes whether a policy covers `ctx.flow` as it arrives.
#[inline(always)]
pub fn examine_arrival<F: Frame>(frame: F, ctx: &mut PacketContext) -> Outcome {
    if ctx.hook == Hook::Ingress && exist() && classify::find(ctx, Table::IpsecIn) {
        ctx.is_under_ipsec = maps::filter(ctx.found)?.gate != Gate::Open;
        ctx.is_decrypted = read_once(&HAS_XFRM) != 0
            && frame.tc().is_ok_and(|frame| frame.is_decrypted(&mut ctx.buffer));
    }
    Ok(())
}

/// Whether the stack might protect `ctx.flow` as it leaves. While the agent is away, a host that
/// uses IPsec may have got policies that we do not know.
#[inline(always)]
pub fn needs_ipsec(ctx: &mut PacketContext) -> Result<bool, Verdict> {
    let routing = maps::current_routing()?;
    if !routing.has_ipsec {
        return Ok(false);
    }
    if !classify::find(ctx, Table::IpsecOut) {
        return Ok(read_once(&routing.trusted_until_ns) <= ctx.now_ns);
    }
    // The stack sees no ports in a fragment, and would send it in clear.
    let escapes =
        ctx.translated && ctx.packet.part != Part::Whole && maps::filter(ctx.found)?.needs_ports;
    if escapes { Err(Verdict::IpsecPolicy) } else { Ok(true) }
}

subprogram!(
    /// The lowest MTU among the routes that have one and lead `ctx.flow` out of the interface that
    /// the look-up has found, or 0. The filters have that interface's index as their source.
    pub fn route_mtu(ctx: &mut PacketContext) -> u32 {
        if !exist() {
            return 0;
        }
        let source = core::mem::replace(&mut ctx.flow.source, Address::from_v4(ctx.route.ifindex));
        classify::find(ctx, Table::RouteMtu);
        ctx.flow.source = source;
        maps::filter(ctx.found).map_or(0, |filter| filter.precedence)
    }
);
