//! A [`Frame`] as XDP has it.

use core::mem::offset_of;

use aya_ebpf::{
    bindings::{
        xdp_action::{XDP_DROP, XDP_PASS},
        xdp_md,
    },
    helpers::generated as kernel,
};
use rwgate_layout::{Family, Verdict, checksum::Sum};

use super::{Frame, Tc, Xdp, done, within};
use crate::{atomic::read_once, context::PacketContext, subprogram::Outcome};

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
