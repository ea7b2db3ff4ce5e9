//! A [`Frame`] as TC has it.

use core::mem::offset_of;

use aya_ebpf::{
    bindings::{__sk_buff, BPF_F_MARK_MANGLED_0, BPF_F_PSEUDO_HDR, TC_ACT_SHOT, TC_ACT_UNSPEC},
    helpers::generated as kernel,
};
use rwgate_layout::{Family, Verdict, checksum::Sum};

use super::{Frame, Tc, within};
use crate::{atomic::read_once, context::PacketContext, subprogram::Outcome};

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
