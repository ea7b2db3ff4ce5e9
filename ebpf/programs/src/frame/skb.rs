//! What only TC can read or do: the kernel's facts about a buffer, and changes to its shape.

use core::{mem::offset_of, ptr};

use aya_ebpf::{
    bindings::{
        __sk_buff, BPF_F_ADJ_ROOM_FIXED_GSO, BPF_F_INGRESS, bpf_adj_room_mode::BPF_ADJ_ROOM_NET,
        bpf_hdr_start_off::BPF_HDR_START_NET,
    },
    helpers::generated as kernel,
};
use rwgate_layout::{Family, Verdict, checksum::Sum};

use super::{Frame, Tc, done};
use crate::{
    atomic::{opaque, read_once},
    headers::{self, ETHER_IPV4, ETHER_IPV6},
    subprogram::Outcome,
};

/// Integers, of which every pattern of octets is a value.
pub trait Plain: Copy {}

impl Plain for u8 {}
impl Plain for u32 {}
impl Plain for [u64; 2] {}

const PACKET_HOST: u32 = 0;
const PACKET_OTHERHOST: u32 = 3;

impl Tc {
    #[inline(always)]
    pub(super) fn fields(self) -> &'static __sk_buff {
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
    pub(super) fn add_to_checksum(self, offset: u32, change: Sum, flags: u32) -> Outcome {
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
