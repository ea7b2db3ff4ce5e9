//! Writes `job.flow` into the packet: mark, TTL, addresses, ports, and the other IP version.

use rwgate_layout::{Family, Tuple, Verdict, checksum::Sum, protocol};

use crate::{
    frame::{self, Frame, Tc},
    headers::{self, DONT_FRAGMENT, Extension, Ipv4, Ipv6, MORE_FRAGMENTS, Ports, Udp},
    job::{Exit, Job, Part},
    maps,
    stage::Step,
};

/// RFC 7915 clause 5.1: an IPv4 packet up to this size may be fragmented on its way.
const LARGEST_FRAGMENTABLE: u32 = 1260;

/// The length of the IP headers that the packet leaves with.
#[inline(always)]
pub fn new_header_length(job: &Job) -> u32 {
    match job.flow.family {
        _ if !job.changes_family() => job.packet.ip_header_length(),
        Family::V4 => headers::IPV4,
        Family::V6 if job.packet.part == Part::Whole => headers::IPV6,
        Family::V6 => headers::IPV6 + headers::FRAGMENT,
    }
}

#[inline(always)]
pub fn packet<F: Frame>(frame: F, job: &mut Job) -> Step {
    if job.translated {
        translate(frame, job)
    } else if job.flow.tos != job.packet.tuple.tos || job.exit != Exit::Stack {
        edit_ip_header(frame, job, false)
    } else {
        Ok(())
    }
    // The packet is charged by now, so it cannot be handed over any more.
    .map_err(|_| Verdict::Internal)
}

#[inline(always)]
fn edit_ip_header<F: Frame>(frame: F, job: &Job, translated: bool) -> Step {
    let packet = &job.packet;
    let ttl = packet.ttl - u8::from(job.exit != Exit::Stack);
    write_ip_fields(frame, packet.ip, &job.flow, ttl, translated)?;
    // Senders behind one gateway address would otherwise choose the same ids.
    if translated && packet.part != Part::Whole {
        if packet.is_v4() {
            frame.header::<Ipv4>(packet.ip)?.edit(|ip| ip.id = (job.new_id as u16).to_be());
        } else {
            frame.header::<Extension>(packet.fragment_header)?.id = job.new_id.to_be();
        }
    }
    Ok(())
}

/// Writes the mark, the TTL and perhaps the addresses into a header of the flow's own family.
#[inline(always)]
pub fn write_ip_fields<F: Frame>(
    frame: F,
    offset: u32,
    flow: &Tuple,
    ttl: u8,
    addresses: bool,
) -> Step {
    if flow.family == Family::V4 {
        frame.header::<Ipv4>(offset)?.edit(|ip| {
            (ip.tos, ip.ttl) = (flow.tos, ttl);
            if addresses {
                (ip.source, ip.destination) = (flow.source.v4(), flow.destination.v4());
            }
        });
        return Ok(());
    }
    let ip = frame.header::<Ipv6>(offset)?;
    let rest = u32::from_be(ip.version_class_flow) & 0xf00f_ffff;
    (ip.version_class_flow, ip.hop_limit) = ((rest | u32::from(flow.tos) << 20).to_be(), ttl);
    if addresses {
        (ip.source, ip.destination) = (flow.source.words(), flow.destination.words());
    }
    Ok(())
}

/// Writes the new ports into the TCP or UDP header at `offset`, and updates its checksum.
#[inline(always)]
pub fn translate_transport<F: Frame>(frame: F, offset: u32, old: &Tuple, new: &Tuple) -> Step {
    let pseudo = Sum::of_addresses(new) - Sum::of_addresses(old);
    let ports = Sum::of_ports(new) - Sum::of_ports(old);
    let checksum = offset + headers::checksum_offset(new.protocol);
    frame.patch_checksum(checksum, pseudo, ports, new.protocol == protocol::UDP)?;
    write_ports(frame, offset, new)
}

#[inline(always)]
fn translate<F: Frame>(frame: F, job: &mut Job) -> Step {
    if job.packet.part != Part::LaterFragment {
        translate_transport(frame, job.packet.transport, &job.packet.tuple, &job.flow)?;
    }
    if job.changes_family() {
        return crate::stage::Scalar::from_raw(change_family(frame, job));
    }
    edit_ip_header(frame, job, true)
}

#[inline(always)]
pub fn write_ports<F: Frame>(frame: F, offset: u32, tuple: &Tuple) -> Step {
    *frame.header(offset)? =
        Ports { source: tuple.source_port.to_be(), destination: tuple.destination_port.to_be() };
    Ok(())
}

#[inline(never)]
fn change_family<F: Frame>(frame: F, job: &mut Job) -> u32 {
    crate::stage::Scalar::into_raw(replace_ip_headers(frame, job))
}

/// RFC 7915 clauses 4.1 and 5.1. Options and extension headers are left out.
#[inline(always)]
fn replace_ip_headers<F: Frame>(frame: F, job: &mut Job) -> Step {
    frame.reshape(job, job.flow.family, new_header_length(job))?;
    let packet = &job.packet;
    let (length, ttl) = (packet.transport_length(), packet.ttl - 1);
    let whole = packet.part == Part::Whole;
    if job.flow.family == Family::V6 {
        let ip = write_ipv6(frame, packet.ip, &job.flow, length, ttl)?;
        if !whole {
            ip.next_header = protocol::FRAGMENT;
            ip.payload_length = ((length + headers::FRAGMENT) as u16).to_be();
            *frame.header(packet.ip + headers::IPV6)? = Extension {
                next_header: job.flow.protocol,
                length: 0,
                fragment: (packet.fragment_offset as u16 | u16::from(packet.more_fragments))
                    .to_be(),
                id: job.new_id.to_be(),
            };
        }
        return Ok(());
    }
    let (id, fragment) = if !whole {
        let more = if packet.more_fragments { MORE_FRAGMENTS } else { 0 };
        (job.new_id, more | (packet.fragment_offset / 8) as u16)
    } else if length + headers::IPV4 > LARGEST_FRAGMENTABLE {
        (0, DONT_FRAGMENT)
    } else {
        // The rule's own packet count numbers them, which no other CPU's flows contend for.
        let counters = maps::rule_counters(maps::filter(job.first_filter)?.counters)?;
        let sent = crate::decide::lane(counters, job.arrival).packets;
        (rwgate_layout::stir(job.flow.source_port.into(), 0).wrapping_add(sent) as u32, 0)
    };
    write_ipv4(frame, packet.ip, &job.flow, length, ttl)?
        .edit(|ip| (ip.id, ip.fragment) = ((id as u16).to_be(), fragment.to_be()));
    Ok(())
}

/// A length that does not fit its field belongs to a merged frame, and is written as 0.
#[inline(always)]
fn length_field(length: u32) -> u16 {
    u16::try_from(length).unwrap_or(0).to_be()
}

#[inline(always)]
pub fn write_ipv4<F: Frame>(
    frame: F,
    offset: u32,
    tuple: &Tuple,
    payload_length: u32,
    ttl: u8,
) -> Result<&'static mut Ipv4, Verdict> {
    let ip = frame.header::<Ipv4>(offset)?;
    *ip = Ipv4 {
        version_and_length: 0x45,
        tos: tuple.tos,
        total_length: length_field(payload_length + headers::IPV4),
        id: 0,
        fragment: DONT_FRAGMENT.to_be(),
        ttl,
        protocol: tuple.protocol,
        checksum: 0,
        source: tuple.source.v4(),
        destination: tuple.destination.v4(),
    };
    ip.checksum = ip.sum().checksum();
    Ok(ip)
}

#[inline(always)]
pub fn write_ipv6<F: Frame>(
    frame: F,
    offset: u32,
    tuple: &Tuple,
    payload_length: u32,
    ttl: u8,
) -> Result<&'static mut Ipv6, Verdict> {
    let ip = frame.header::<Ipv6>(offset)?;
    ip.version_class_flow = (6 << 28 | u32::from(tuple.tos) << 20).to_be();
    (ip.payload_length, ip.next_header, ip.hop_limit) =
        (length_field(payload_length), tuple.protocol, ttl);
    (ip.source, ip.destination) = (tuple.source.words(), tuple.destination.words());
    Ok(ip)
}

/// IPv6 has no UDP without a checksum, so an IPv4 datagram that lacks one gets it first.
#[inline(always)]
pub fn supply_udp_checksum<F: Frame>(frame: F, job: &mut Job) -> Step {
    let lacks_one = job.packet.is_v4()
        && job.changes_family()
        && job.flow.protocol == protocol::UDP
        && job.packet.part != Part::LaterFragment
        && frame.header::<Udp>(job.packet.transport)?.checksum == 0;
    if lacks_one { compute_udp_checksum(frame.tc()?, job) } else { Ok(()) }
}

stage!(
    fn compute_udp_checksum(frame: Tc, job: &mut Job) -> Step {
        // One fragment does not hold what the checksum covers (RFC 7915 clause 4.5).
        if job.packet.part != Part::Whole || job.segments != 1 {
            return Err(Verdict::Untranslatable);
        }
        let length = u16::from_be(frame.header::<Udp>(job.packet.transport)?.length).into();
        if !(headers::UDP..=job.packet.transport_length()).contains(&length) {
            return Err(Verdict::Malformed);
        }
        let sum = sum_range(frame, job, job.packet.transport, length)?;
        let sum = sum + Sum::of_pseudo_header(&job.packet.tuple, length);
        frame.header::<Udp>(job.packet.transport)?.checksum = sum.udp_checksum();
        Ok(())
    }
);

/// The sum of up to 64 KiB of the frame.
#[inline(always)]
pub fn sum_range(frame: Tc, job: &mut Job, offset: u32, length: u32) -> Result<Sum, Verdict> {
    u16::try_from(sum_pieces(frame, job, offset, length))
        .map(Sum::of)
        .map_err(|_| Verdict::Internal)
}

const PIECE: u32 = 512;
const UNREADABLE: u32 = u32::MAX;

stage!(
    fn sum_pieces(frame: Tc, job: &mut Job, offset: u32, length: u32) -> u32 {
        let mut sum = Sum::default();
        for piece in 0..0x1_0000 / PIECE {
            let done = piece * PIECE;
            if done >= length {
                break;
            }
            match sum_piece(frame, job, offset + done, length - done) {
                UNREADABLE => return UNREADABLE,
                part => sum = sum + Sum::of(part),
            }
        }
        sum.fold().into()
    }
);

stage!(
    fn sum_piece(frame: Tc, job: &mut Job, offset: u32, length: u32) -> u32 {
        let length = length.min(PIECE);
        let words = length.div_ceil(4);
        // The last word is padded with zeros.
        job.buffer[crate::atomic::opaque(words.wrapping_sub(1)) as usize % 128] = 0;
        if frame.load(offset, &mut job.buffer, length).is_err() {
            return UNREADABLE;
        }
        frame::sum_of(&mut job.buffer, words).fold().into()
    }
);
