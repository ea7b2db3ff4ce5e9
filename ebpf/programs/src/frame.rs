//! The packet accessor: all that differs between XDP and TC, and every call into the kernel that
//! touches a packet.

use core::{ffi::c_long, mem::offset_of, ptr};

use aya_ebpf::{
    bindings::{
        __sk_buff, BPF_F_ADJ_ROOM_FIXED_GSO, BPF_F_INGRESS, BPF_F_MARK_MANGLED_0, BPF_F_PSEUDO_HDR,
        TC_ACT_SHOT, TC_ACT_UNSPEC,
        bpf_adj_room_mode::BPF_ADJ_ROOM_NET,
        bpf_hdr_start_off::BPF_HDR_START_NET,
        xdp_action::{XDP_DROP, XDP_PASS},
        xdp_md,
    },
    helpers::generated as kernel,
};
use rwgate_layout::{Family, Verdict, checksum::Sum};

use crate::{
    atomic::{opaque, read_once},
    context::{PacketContext, Route},
    headers::{self, ETHER_IPV4, ETHER_IPV6},
    subprogram::Outcome,
};

/// What an interface puts in front of IP.
#[repr(u8)]
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Link {
    Ethernet,
    /// Nothing, as on PPP, tun and WireGuard, or what a tunnel has left there.
    Ip,
}

#[derive(Clone, Copy)]
pub struct Xdp(pub *mut xdp_md);

#[derive(Clone, Copy)]
pub struct Tc(pub *mut __sk_buff);

/// No header is looked for beyond this offset.
const FARTHEST: u32 = 16384;

/// The bounds check, in assembly because the compiler would rearrange it into a form that the
/// verifier cannot follow. `START` and `END` are the offsets of the limits in the context.
///
/// The reference is good until the packet's size changes; the verifier refuses a later use.
#[inline(always)]
fn within<C, T, const START: usize, const END: usize>(
    context: *mut C,
    offset: u32,
) -> Option<&'static mut T> {
    let found: *mut T;
    // SAFETY: the result is null or lies within the packet. eBPF loads need no alignment.
    unsafe {
        core::arch::asm!(
            "if {offset} > {farthest} goto +6",
            "{found} = *(u32 *)({context} + {start})",
            "{limit} = *(u32 *)({context} + {end})",
            "{found} += {offset}",
            "{past} = {found}",
            "{past} += {size}",
            "if {past} <= {limit} goto +1",
            "{found} = 0",
            context = in(reg) context,
            offset = in(reg) u64::from(offset),
            found = out(reg) found,
            limit = out(reg) _,
            past = out(reg) _,
            farthest = const FARTHEST,
            start = const START,
            end = const END,
            size = const size_of::<T>(),
            options(nostack),
        );
        found.as_mut()
    }
}

#[inline(always)]
fn done(result: c_long) -> Outcome {
    if result == 0 { Ok(()) } else { Err(Verdict::Internal) }
}

pub trait Frame: Copy {
    /// The hook's actions.
    const PASS: i32;
    const DROP: i32;

    /// The header, if it lies in the frame's first buffer.
    fn at_hand<T>(self, offset: u32) -> Option<&'static mut T>;

    fn header<T>(self, offset: u32) -> Result<&'static mut T, Verdict>;

    /// `Err` where the hook is XDP: the packet goes on, untouched, to the TC program.
    fn tc(self) -> Result<Tc, Verdict>;

    /// Whether the frame is at least `length` long.
    fn holds(self, length: u32) -> Outcome;

    fn length(self) -> u32;

    fn ifindex(self) -> u32;

    /// Keeps the sum that a driver took of the whole packet true after a change to the packet.
    fn update_packet_sum(self, change: Sum);

    fn context(self) -> *mut core::ffi::c_void;

    /// Resizes the IP headers to `new_length` of `family`, and leaves their contents undefined.
    fn reshape(self, ctx: &PacketContext, family: Family, new_length: u32) -> Outcome;

    /// Updates a TCP or UDP checksum by the change in the pseudo-header and in the ports.
    fn patch_checksum(self, offset: u32, pseudo: Sum, ports: Sum, udp: bool) -> Outcome;

    /// Whether more than padding follows an IP packet that ends at `end`. Those octets are not
    /// paid for. The stack cuts them off, and so must a redirect.
    #[inline(always)]
    fn has_trailer(self, end: u32) -> bool {
        self.holds(end.max(headers::SHORTEST_FRAME) + 1).is_ok()
    }

    #[inline(always)]
    fn look_up_route(self, route: &mut Route, flags: u32) -> c_long {
        // SAFETY: `Route` has the layout of `bpf_fib_lookup`.
        unsafe { kernel::bpf_fib_lookup(self.context(), ptr::from_mut(route).cast(), 64, flags) }
    }
}

impl Frame for Xdp {
    const PASS: i32 = XDP_PASS.cast_signed();
    const DROP: i32 = XDP_DROP.cast_signed();

    #[inline(always)]
    fn at_hand<T>(self, offset: u32) -> Option<&'static mut T> {
        const START: usize = offset_of!(xdp_md, data);
        const END: usize = offset_of!(xdp_md, data_end);
        within::<_, T, START, END>(self.0, offset)
    }

    #[inline(always)]
    fn header<T>(self, offset: u32) -> Result<&'static mut T, Verdict> {
        // The rest may be in a further buffer, which TC can pull in.
        self.at_hand(offset).ok_or(Verdict::HandedToTc)
    }

    #[inline(always)]
    fn tc(self) -> Result<Tc, Verdict> {
        Err(Verdict::HandedToTc)
    }

    #[inline(always)]
    fn holds(self, length: u32) -> Outcome {
        if length <= self.length() { Ok(()) } else { Err(Verdict::HandedToTc) }
    }

    #[inline(always)]
    fn length(self) -> u32 {
        // SAFETY: the kernel passed this context.
        unsafe { kernel::bpf_xdp_get_buff_len(self.0) as u32 }
    }

    #[inline(always)]
    fn update_packet_sum(self, _: Sum) {}

    #[inline(always)]
    fn ifindex(self) -> u32 {
        // SAFETY: the kernel passed this context.
        read_once(unsafe { &(*self.0).ingress_ifindex })
    }

    #[inline(always)]
    fn context(self) -> *mut core::ffi::c_void {
        self.0.cast()
    }

    #[inline(always)]
    fn reshape(self, ctx: &PacketContext, _: Family, new_length: u32) -> Outcome {
        let shrink = ctx.packet.ip_header_length().wrapping_sub(new_length).cast_signed();
        // SAFETY: the kernel checks the room.
        done(unsafe { kernel::bpf_xdp_adjust_head(self.0, shrink) })
    }

    #[inline(always)]
    fn patch_checksum(self, offset: u32, pseudo: Sum, ports: Sum, udp: bool) -> Outcome {
        let checksum = self.header::<u16>(offset).map_err(|_| Verdict::Internal)?;
        let sum = Sum::behind(*checksum) + pseudo + ports;
        if !udp {
            *checksum = sum.checksum();
        } else if *checksum != 0 {
            *checksum = sum.udp_checksum();
        }
        Ok(())
    }
}

impl Frame for Tc {
    const PASS: i32 = TC_ACT_UNSPEC;
    const DROP: i32 = TC_ACT_SHOT;

    #[inline(always)]
    fn at_hand<T>(self, offset: u32) -> Option<&'static mut T> {
        const START: usize = offset_of!(__sk_buff, data);
        const END: usize = offset_of!(__sk_buff, data_end);
        within::<_, T, START, END>(self.0, offset)
    }

    #[inline(always)]
    fn header<T>(self, offset: u32) -> Result<&'static mut T, Verdict> {
        if let Some(header) = self.at_hand(offset) {
            return Ok(header);
        }
        // SAFETY: the kernel checks the length.
        unsafe { kernel::bpf_skb_pull_data(self.0, offset + size_of::<T>() as u32) };
        self.at_hand(offset).ok_or(Verdict::Malformed)
    }

    #[inline(always)]
    fn tc(self) -> Result<Tc, Verdict> {
        Ok(self)
    }

    #[inline(always)]
    fn holds(self, length: u32) -> Outcome {
        if length <= self.length() { Ok(()) } else { Err(Verdict::Malformed) }
    }

    #[inline(always)]
    fn ifindex(self) -> u32 {
        read_once(&self.fields().ifindex)
    }

    #[inline(always)]
    fn length(self) -> u32 {
        read_once(&self.fields().len)
    }

    #[inline(always)]
    fn update_packet_sum(self, change: Sum) {
        // SAFETY: the kernel does nothing if there is no such sum.
        unsafe { kernel::bpf_csum_update(self.0, change.fold().into()) };
    }

    #[inline(always)]
    fn context(self) -> *mut core::ffi::c_void {
        self.0.cast()
    }

    #[inline(always)]
    fn reshape(self, ctx: &PacketContext, family: Family, new_length: u32) -> Outcome {
        self.reshape_from(
            ctx.packet.tuple.family,
            ctx.packet.ip_header_length(),
            family,
            new_length,
        )
    }

    /// The kernel does this, since only it knows whether the field is still to be finished.
    #[inline(always)]
    fn patch_checksum(self, offset: u32, pseudo: Sum, ports: Sum, udp: bool) -> Outcome {
        let flags = if udp { BPF_F_MARK_MANGLED_0 } else { 0 };
        self.add_to_checksum(offset, pseudo, flags | BPF_F_PSEUDO_HDR)?;
        self.add_to_checksum(offset, ports, flags)
    }
}

/// Integers, of which every pattern of octets is a value.
pub trait Plain: Copy {}

impl Plain for u8 {}
impl Plain for u32 {}
impl Plain for [u64; 2] {}

const PACKET_HOST: u32 = 0;
const PACKET_OTHERHOST: u32 = 3;

impl Tc {
    #[inline(always)]
    fn fields(self) -> &'static __sk_buff {
        // SAFETY: the kernel passed this context.
        unsafe { &*self.0 }
    }

    /// The interface on which the packet came in, or 0 if the host made it.
    #[inline(always)]
    pub fn ingress_ifindex(self) -> u32 {
        read_once(&self.fields().ingress_ifindex)
    }

    #[inline(always)]
    pub fn tc_index(self) -> u32 {
        read_once(&self.fields().tc_index)
    }

    #[inline(always)]
    pub fn set_tc_index(self, index: u32) {
        // SAFETY: the kernel passed this context, and lets TC write these fields.
        unsafe {
            (&raw mut (*self.0).tc_index).write_volatile(index);
            // When a TCX program behind ours accepts the packet, the kernel copies this over it.
            (&raw mut (*self.0).tc_classid).write_volatile(index);
        }
    }

    #[inline(always)]
    pub fn hash(self) -> u32 {
        read_once(&self.fields().hash)
    }

    #[inline(always)]
    pub fn set_hash(self, hash: u32) {
        // SAFETY: any number is a hash.
        unsafe { kernel::bpf_set_hash(self.0, hash) };
    }

    /// The id of the tag that the kernel has taken off, or 0.
    #[inline(always)]
    pub fn tag(self) -> u16 {
        if self.has_tag() { read_once(&self.fields().vlan_tci) as u16 & 0xfff } else { 0 }
    }

    /// Whether a driver took the sum of the whole packet.
    #[inline(always)]
    pub fn has_packet_sum(self) -> bool {
        // SAFETY: adding 0 changes nothing.
        unsafe { kernel::bpf_csum_update(self.0, 0) >= 0 }
    }

    /// Whether the packet came out of IPsec. `scratch` is overwritten.
    #[inline(always)]
    pub fn is_decrypted(self, scratch: &mut [u32; 128]) -> bool {
        let size = size_of::<aya_ebpf::bindings::bpf_xfrm_state>() as u32;
        // SAFETY: the array is larger than the state, and holds plain integers.
        unsafe {
            kernel::bpf_skb_get_xfrm_state(self.0, 0, scratch.as_mut_ptr().cast(), size, 0) == 0
        }
    }

    /// Reads at an offset from the IP header, wherever that is. `None` past the first buffer.
    #[inline(always)]
    pub fn read_from_ip<T: Plain>(self, offset: u32) -> Option<T> {
        let mut value = core::mem::MaybeUninit::<T>::uninit();
        let (place, size) = (value.as_mut_ptr().cast(), size_of::<T>() as u32);
        // SAFETY: the kernel fills all of the value, and any octets are a valid `Plain`.
        unsafe {
            (kernel::bpf_skb_load_bytes_relative(
                self.0.cast(),
                offset,
                place,
                size,
                BPF_HDR_START_NET,
            ) == 0)
                .then(|| value.assume_init())
        }
    }

    /// The length of the frame's first buffer.
    #[inline(always)]
    pub fn length_at_hand(self) -> u32 {
        let length: u64;
        // SAFETY: it only reads the context. The verifier wants the pointers subtracted whole.
        unsafe {
            core::arch::asm!(
                "{length} = *(u32 *)({context} + {end})",
                "{first} = *(u32 *)({context} + {start})",
                "{length} -= {first}",
                context = in(reg) self.0,
                length = out(reg) length,
                first = out(reg) _,
                start = const offset_of!(__sk_buff, data),
                end = const offset_of!(__sk_buff, data_end),
                options(nostack),
            );
        }
        length as u32
    }

    #[inline(always)]
    pub fn ether_type(self) -> u16 {
        read_once(&self.fields().protocol) as u16
    }

    /// The payload size and number of the packets in a merged frame. Either may be 0.
    #[inline(always)]
    pub fn segments(self) -> (u32, u32) {
        (read_once(&self.fields().gso_size), read_once(&self.fields().gso_segs))
    }

    #[inline(always)]
    pub fn has_tag(self) -> bool {
        read_once(&self.fields().vlan_present) != 0
    }

    /// Whether the frame is addressed to the interface's own MAC address.
    #[inline(always)]
    pub fn is_unicast_to_us(self) -> bool {
        read_once(&self.fields().pkt_type) == PACKET_HOST
    }

    #[inline(always)]
    pub fn mark(self) -> u32 {
        read_once(&self.fields().mark)
    }

    #[inline(always)]
    pub fn set_mark(self, mark: u32) {
        // SAFETY: the kernel passed this context, and lets TC write this field.
        unsafe { (&raw mut (*self.0).mark).write_volatile(mark) }
    }

    /// Packet sockets still get the frame, but IP neither delivers nor forwards it.
    #[inline(always)]
    pub fn hide_from_ip(self) -> Outcome {
        // SAFETY: the kernel checks the type.
        done(unsafe { kernel::bpf_skb_change_type(self.0, PACKET_OTHERHOST) })
    }

    #[inline(always)]
    fn add_to_checksum(self, offset: u32, change: Sum, flags: u32) -> Outcome {
        let change = change.fold().into();
        // SAFETY: the kernel checks the offset.
        done(unsafe { kernel::bpf_l4_csum_replace(self.0, offset, 0, change, flags.into()) })
    }

    /// Whether a device is still to finish the checksum at `offset`. No call tells, but the kernel
    /// then ignores updates for the payload.
    #[inline(always)]
    pub fn checksum_is_unfinished(self, offset: u32) -> Result<bool, Verdict> {
        let before = *self.header::<u16>(offset)?;
        self.add_to_checksum(offset, Sum::of(1_u16), 0)?;
        Ok(core::mem::replace(self.header::<u16>(offset)?, before) == before)
    }

    /// Copies `length` octets, or as many as fit, into `buffer`.
    #[inline(always)]
    pub fn load<T>(self, offset: u32, buffer: &mut T, length: u32) -> Outcome {
        let length =
            (opaque(opaque(length).saturating_sub(1) as u32)).min(size_of::<T>() as u64 - 1) + 1;
        let buffer = ptr::from_mut(buffer).cast();
        // SAFETY: the length is within the buffer, which holds plain integers.
        done(unsafe { kernel::bpf_skb_load_bytes(self.0.cast(), offset, buffer, length as u32) })
    }

    #[inline(always)]
    pub fn reshape_from(self, from: Family, length: u32, to: Family, new_length: u32) -> Outcome {
        let mut length = length;
        if from != to {
            const GROWTH: u32 = headers::IPV6 - headers::IPV4;
            let ether_type = if to == Family::V6 { ETHER_IPV6 } else { ETHER_IPV4 };
            // SAFETY: the kernel checks the protocols and the room.
            done(unsafe { kernel::bpf_skb_change_proto(self.0, ether_type, 0) })?;
            length = if to == Family::V6 { length + GROWTH } else { length - GROWTH };
        }
        self.grow_after_ip_header(new_length.wrapping_sub(length).cast_signed())
    }

    /// Inserts or removes octets behind the fixed part of the IP header.
    #[inline(always)]
    pub fn grow_after_ip_header(self, growth: i32) -> Outcome {
        if growth == 0 {
            return Ok(());
        }
        let flags = BPF_F_ADJ_ROOM_FIXED_GSO.into();
        // SAFETY: the kernel checks the room.
        done(unsafe { kernel::bpf_skb_adjust_room(self.0, growth, BPF_ADJ_ROOM_NET, flags) })
    }

    /// Cuts the frame to `length`. It then no longer stands for several packets.
    #[inline(always)]
    pub fn trim(self, length: u32) -> Outcome {
        // SAFETY: the kernel checks the length.
        done(unsafe { kernel::bpf_skb_change_tail(self.0, length, 0) })
    }

    #[inline(always)]
    pub fn add_ethernet_header(self) -> Outcome {
        // SAFETY: the kernel makes the room.
        done(unsafe { kernel::bpf_skb_change_head(self.0, headers::ETHERNET, 0) })
    }

    #[inline(always)]
    pub fn pop_tag(self) -> Outcome {
        // SAFETY: the kernel checks the frame.
        done(unsafe { kernel::bpf_skb_vlan_pop(self.0) })
    }

    #[inline(always)]
    pub fn push_tag(self, id: u16) -> Outcome {
        // SAFETY: the kernel checks the frame.
        done(unsafe { kernel::bpf_skb_vlan_push(self.0, headers::ETHER_VLAN, id) })
    }

    /// Queues a copy, which arrives on the same interface after this packet has gone.
    #[inline(always)]
    pub fn receive_copy(self) -> Outcome {
        // SAFETY: the kernel checks the interface.
        done(unsafe { kernel::bpf_clone_redirect(self.0, self.ifindex(), BPF_F_INGRESS.into()) })
    }
}

/// The action that sends the frame, as it is, out of `ifindex`.
#[inline(always)]
pub fn redirect(ifindex: u32) -> c_long {
    // SAFETY: the kernel checks the interface.
    unsafe { kernel::bpf_redirect(ifindex, 0) }
}

/// The action that has the frame arrive on `ifindex`.
#[inline(always)]
pub fn redirect_to_ingress(ifindex: u32) -> c_long {
    // SAFETY: the kernel checks the interface.
    unsafe { kernel::bpf_redirect(ifindex, BPF_F_INGRESS.into()) }
}

/// The action that lets the kernel resolve the next hop, holding the packet meanwhile.
#[inline(always)]
pub fn redirect_to_neighbour(route: &Route) -> c_long {
    let [a, b] = route.destination.words();
    let word = |pair: u64, index: u32| ((u64::from_be(pair) >> (32 - 32 * index)) as u32).to_be();
    let mut next_hop = [route.family.into(), word(a, 0), word(a, 1), word(b, 0), word(b, 1)];
    // SAFETY: the array has the layout of `bpf_redir_neigh`.
    unsafe { kernel::bpf_redirect_neigh(route.ifindex, next_hop.as_mut_ptr().cast(), 20, 0) }
}

/// The sum of `words`.
#[inline(always)]
pub fn sum_of<const N: usize>(words: &mut [u32; N], count: u32) -> Sum {
    let length = opaque(count).min(N as u64) as u32 * 4;
    // SAFETY: the length is within the array.
    Sum::of(
        unsafe { kernel::bpf_csum_diff(ptr::null_mut(), 0, words.as_mut_ptr(), length, 0) } as u32
    )
}

/// The monotonic clock. The coarse one is cheaper, but a tick of it is more than a small burst.
#[inline(always)]
pub fn now_ns() -> u64 {
    // SAFETY: it only reads the clock.
    unsafe { kernel::bpf_ktime_get_ns() }
}
