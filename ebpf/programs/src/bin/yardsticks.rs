//! The benchmark's own programs: what the gateway is measured with, and against.

#![no_std]
#![no_main]
#![feature(core_intrinsics)]
#![expect(clippy::needless_pass_by_value, reason = "aya passes a program its context so")]
#![expect(internal_features, reason = "`core` has no atomic types for this target")]

use core::intrinsics::{AtomicOrdering::SeqCst, atomic_cxchg};

use aya_ebpf::{
    bindings::{
        TC_ACT_SHOT, bpf_fib_lookup as Route,
        xdp_action::{XDP_ABORTED, XDP_DROP, XDP_PASS},
    },
    helpers::generated::{bpf_fib_lookup, bpf_ktime_get_ns, bpf_redirect},
    macros::{classifier, map, xdp},
    maps::{Array, HashMap, PerCpuArray, ProgramArray},
    programs::{TcContext, XdpContext},
};

type Frame = [u64; 8];

#[map]
static DELIVERED: PerCpuArray<u64> = PerCpuArray::with_max_entries(1, 0);
/// Buckets, by the addresses and ports as they lie in the packet.
#[map]
static FLOWS_V4: HashMap<[u32; 3], u64> = HashMap::with_max_entries(1, 0);
#[map]
static FLOWS_V6: HashMap<[u32; 9], u64> = HashMap::with_max_entries(1, 0);
#[map]
static FRAMES: Array<Frame> = Array::with_max_entries(1, 0);
/// The next frame, and the first and the last of this CPU's share.
#[map]
static CURSOR: PerCpuArray<[u32; 3]> = PerCpuArray::with_max_entries(1, 0);
#[map]
static FED: ProgramArray = ProgramArray::with_max_entries(1, 0);

#[inline(always)]
fn at<T>(context: &XdpContext, offset: usize) -> Option<&'static mut T> {
    let start = context.data() + offset;
    // SAFETY: it lies within the packet, and eBPF loads need no alignment.
    (start + size_of::<T>() <= context.data_end()).then(|| unsafe { &mut *(start as *mut T) })
}

/// Counts the UDP packets that arrive.
#[xdp(frags)]
pub fn sink(context: XdpContext) -> u32 {
    let is_udp = at::<[u8; 24]>(&context, 0)
        .is_some_and(|frame| frame[if frame[12] == 8 { 23 } else { 20 }] == 17);
    if let Some(delivered) = DELIVERED.get_ptr_mut(0).filter(|_| is_udp) {
        // SAFETY: this CPU's own copy.
        unsafe { *delivered += 1 };
    }
    XDP_DROP
}

#[xdp(frags)]
pub fn drop_xdp(_: XdpContext) -> u32 {
    XDP_DROP
}

#[classifier]
pub fn drop_tc(_: TcContext) -> i32 {
    TC_ACT_SHOT
}

/// Under `test_run`, a program that repeats gets its own output. This one writes the next frame
/// over that, and then becomes the program to be timed.
#[xdp(frags)]
pub fn feed(context: XdpContext) -> u32 {
    // SAFETY: this CPU's own copy.
    let Some([next, first, last]) = CURSOR.get_ptr_mut(0).map(|cursor| unsafe { &mut *cursor })
    else {
        return XDP_ABORTED;
    };
    if let Some((frame, packet)) = FRAMES.get(*next).zip(at::<Frame>(&context, 0)) {
        *packet = *frame;
        *next = if *next >= *last { *first } else { *next + 1 };
        // SAFETY: nothing is left to do here if the call succeeds.
        unsafe { FED.tail_call(&context, 0) };
    }
    XDP_ABORTED
}

/// The least that a policing forwarder can do: one hash look-up, the clock, a compare-exchange,
/// a route look-up and a redirect.
#[xdp(frags)]
pub fn floor(context: XdpContext) -> u32 {
    forward(&context).unwrap_or(XDP_PASS)
}

#[inline(always)]
fn forward(context: &XdpContext) -> Option<u32> {
    // SAFETY: all zeros is a valid route request.
    let mut route: Route = unsafe { core::mem::zeroed() };
    let bucket = if *at::<u8>(context, 12)? == 8 {
        let key = *at::<[u32; 3]>(context, 26)?;
        route.family = 2;
        route.__bindgen_anon_3.ipv4_src = key[0];
        route.__bindgen_anon_4.ipv4_dst = key[1];
        FLOWS_V4.get_ptr_mut(key)?
    } else {
        let key @ [a, b, c, d, e, f, g, h, _] = *at::<[u32; 9]>(context, 22)?;
        route.family = 10;
        route.__bindgen_anon_3.ipv6_src = [a, b, c, d];
        route.__bindgen_anon_4.ipv6_dst = [e, f, g, h];
        FLOWS_V6.get_ptr_mut(key)?
    };
    // SAFETY: the bucket is a word of a map, and the route request has its size.
    unsafe {
        let seen = bucket.read_volatile();
        atomic_cxchg::<u64, { SeqCst }, { SeqCst }>(
            bucket,
            seen,
            seen.max(bpf_ktime_get_ns()) + 100,
        );
        route.ifindex = (*context.ctx).ingress_ifindex;
        if bpf_fib_lookup(context.ctx.cast(), &raw mut route, 64, 0) != 0 {
            return None;
        }
        let macs: [[u16; 3]; 2] = core::mem::transmute([route.dmac, route.smac]);
        *at(context, 0)? = macs;
        Some(bpf_redirect(route.ifindex, 0) as u32)
    }
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {}
}

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";
