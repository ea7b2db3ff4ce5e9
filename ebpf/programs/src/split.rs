//! Fragments an IPv4 packet that we must redirect and that will not fit.
//!
//! A program cannot make a second packet, only a copy. So two copies come in again, each marked
//! with the half that it is to keep. They are cut to ordinary IPv4 fragments on arrival, and take
//! the pipeline like any others.

use rwgate_layout::{Family, Verdict, protocol};

use crate::{
    context::{PacketContext, Part},
    frame::{Frame, Tc},
    headers::{self, IPV6_MIN_MTU, Ipv4, MORE_FRAGMENTS},
    subprogram::Outcome,
};

/// The low 15 bits of such a mark are the length of the first half.
const MARK: u32 = 0x7277_0000;
const KEEP_TAIL: u32 = 0x8000;
/// The kernel removes at most 4095 octets at a time, options included.
const LONGEST_HEAD: u32 = 4048;

#[inline(always)]
pub fn is_marked(frame: Tc) -> bool {
    frame.mark() & 0xffff_0000 == MARK
}

/// Whether the packet should be cut although it fits the next hop: its sender allows fragments
/// and so will not lower its size, and an IPv6 path may carry no more (RFC 7915 clause 4).
#[inline(always)]
pub fn outgrows_ipv6(ctx: &PacketContext) -> bool {
    ctx.packet.may_fragment
        && ctx.flow.family == Family::V6
        && ctx.packet.transport_length() + crate::rewrite::new_header_length(ctx) > IPV6_MIN_MTU
}

subprogram!(
    /// `Err(Split)` once the halves are on their way, and `Ok` if the packet cannot be cut.
    pub fn split(frame: Tc, ctx: &mut PacketContext, mtu: u32) -> Outcome {
        let packet = &ctx.packet;
        if !packet.may_fragment || ctx.segments != 1 {
            return Ok(());
        }
        // A device would finish the checksum over one half alone.
        if packet.part == Part::Whole
            && matches!(packet.tuple.protocol, protocol::TCP | protocol::UDP)
            && frame.checksum_is_unfinished(
                packet.transport + headers::checksum_offset(packet.tuple.protocol),
            )?
        {
            return Ok(());
        }
        let room = match ctx.flow.family {
            Family::V4 => mtu.saturating_sub(packet.ip_header_length()),
            Family::V6 => IPV6_MIN_MTU - headers::IPV6 - headers::FRAGMENT,
        };
        let head = room.min(LONGEST_HEAD) & !7;
        if head < 64 || head >= packet.transport_length() {
            return Ok(());
        }
        frame.set_mark(MARK | head);
        frame.receive_copy()?;
        frame.set_mark(MARK | KEEP_TAIL | head);
        frame.receive_copy()?;
        Err(Verdict::Split)
    }
);

subprogram!(
    /// Cuts a marked copy. The packet must be parsed again afterwards.
    pub fn keep_half(frame: Tc, ctx: &mut PacketContext) -> Outcome {
        let mark = frame.mark();
        let packet = &ctx.packet;
        frame.set_mark(0);
        let head = mark & (KEEP_TAIL - 1);
        if !packet.is_v4() || head >= packet.transport_length() {
            return Err(Verdict::Malformed);
        }
        if mark & KEEP_TAIL == 0 {
            frame.trim(packet.transport + head)?;
            frame.header::<Ipv4>(packet.ip)?.edit(|ip| {
                ip.total_length = ((packet.ip_header_length() + head) as u16).to_be();
                ip.fragment |= MORE_FRAGMENTS.to_be();
            });
            return Ok(());
        }
        if packet.ip > headers::ETHERNET {
            frame.pop_tag()?;
        }
        let removed = packet.ip_header_length() - headers::IPV4 + head;
        frame.grow_after_ip_header(-removed.cast_signed())?;
        let ip = frame.header::<Ipv4>(packet.ip.min(headers::ETHERNET))?;
        ip.version_and_length = 0x45;
        ip.total_length = ((packet.length - removed) as u16).to_be();
        ip.fragment = (u16::from_be(ip.fragment) + (head / 8) as u16).to_be();
        ip.checksum = ip.sum().checksum();
        Ok(())
    }
);
