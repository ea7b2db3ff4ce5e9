//! The XDP and TC programs. Start at [`pipeline`].
//!
//! A packet's direction is that of the interface it arrives on, so each hook has one entry point
//! for access interfaces and one for core interfaces. Two more, in [`egress`], judge what the stack
//! forwards in a way that those could not foresee.

#![no_std]
#![no_main]
#![feature(asm_experimental_arch, core_intrinsics)]
#![expect(clippy::needless_pass_by_value, reason = "aya passes a program its context so")]
#![expect(internal_features, reason = "`core` has no atomic types for this target")]

#[macro_use]
mod subprogram;

mod atomic;
mod classify;
mod context;
mod decide;
mod diagnostics;
mod egress;
mod exceptions;
mod explain;
mod fast_path;
mod firewall;
mod forward;
mod fragments;
mod frame;
mod headers;
mod icmp;
mod icmp_policy;
mod joins;
mod latch;
mod maps;
mod nat;
mod neighbour;
mod note;
mod order;
mod parse;
mod pipeline;
mod police;
mod receiver;
mod report;
mod rewrite;
mod route;
mod scope;
mod split;
mod steps;
mod validate;

use aya_ebpf::{
    macros::{classifier, xdp},
    programs::{TcContext, XdpContext},
};
use rwgate_layout::Direction;

use frame::{Link, Tc, Xdp};

#[xdp(frags)]
#[inline(always)]
pub fn rwgate_xdp_up(context: XdpContext) -> u32 {
    pipeline::xdp(Xdp(context.ctx), Direction::Uplink)
}

#[xdp(frags)]
#[inline(always)]
pub fn rwgate_xdp_down(context: XdpContext) -> u32 {
    pipeline::xdp(Xdp(context.ctx), Direction::Downlink)
}

#[classifier]
#[inline(always)]
pub fn rwgate_tc_up(context: TcContext) -> i32 {
    pipeline::tc(Tc(context.skb.skb), Direction::Uplink, Link::Ethernet)
}

#[classifier]
#[inline(always)]
pub fn rwgate_tc_down(context: TcContext) -> i32 {
    pipeline::tc(Tc(context.skb.skb), Direction::Downlink, Link::Ethernet)
}

#[classifier]
#[inline(always)]
pub fn rwgate_ip_up(context: TcContext) -> i32 {
    pipeline::tc(Tc(context.skb.skb), Direction::Uplink, Link::Ip)
}

#[classifier]
#[inline(always)]
pub fn rwgate_ip_down(context: TcContext) -> i32 {
    pipeline::tc(Tc(context.skb.skb), Direction::Downlink, Link::Ip)
}

#[classifier]
#[inline(always)]
pub fn rwgate_out_up(context: TcContext) -> i32 {
    egress::to_core(Tc(context.skb.skb))
}

#[classifier]
#[inline(always)]
pub fn rwgate_out_down(context: TcContext) -> i32 {
    egress::to_access(Tc(context.skb.skb))
}

/// Never attached: the agent runs it on a question.
#[classifier]
pub fn rwgate_explain(context: TcContext) -> i32 {
    context::with_context(
        1,
        #[inline(always)]
        |ctx| explain::answer(Tc(context.skb.skb), ctx).is_err().into(),
    )
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    // The verifier refuses this loop, so a program that can panic does not load.
    loop {}
}

/// `bpf_fib_lookup` is only for programs under a GPL-compatible licence, which MIT is.
#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";
