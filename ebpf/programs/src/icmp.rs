//! ICMP errors for translated packets: those that we send, and those that we translate.
//!
//! Both are made in place. The transport header of the quoted packet stays where it is, and
//! everything in front of it is written anew.

use rwgate_layout::{Family, ICMP_RATE, Verdict, checksum::Sum, protocol};

use crate::{
    atomic::Atomic,
    frame::{Frame, Tc},
    headers::{self, IPV6_MIN_MTU, Icmp},
    job::{Job, Part},
    maps, rewrite, route, scope,
    stage::Step,
};

/// With its headers, this keeps an IPv4 error within 576 octets (RFC 1812 clause 4.3.2.3).
const LONGEST_QUOTE: u32 = 512;
const OWN_TTL: u8 = 64;
/// Class selector 6, as for the kernel's own errors.
const OWN_TOS: u8 = 0xc0;

stage!(
    /// Turns the packet into the error that tells its sender of `too_big`, or else of its TTL.
    pub fn complain(frame: Tc, job: &mut Job, too_big: u32) -> Step {
        let packet = &job.packet;
        let deserves_one = packet.part != Part::LaterFragment
            && !job.is_icmp_error
            && packet.transport_length() >= 8
            && scope::has_plain_source(&packet.tuple)
            && !scope::is_multicast(&packet.tuple);
        let bucket = Atomic::of(&mut maps::current_runtime()?.icmp_bucket);
        if !deserves_one || !ICMP_RATE.take(bucket, &job.one_event()) {
            return Err(Verdict::IcmpRate);
        }
        let mtu = (u32::from(job.route.length) + packet.ip_header_length())
            .saturating_sub(rewrite::new_header_length(job));
        let complaint = &mut job.complaint;
        (complaint.kind, complaint.code, complaint.rest) = match (packet.tuple.family, too_big != 0)
        {
            (Family::V4, false) => (11, 0, 0),
            (Family::V4, true) => (3, 4, mtu),
            (Family::V6, false) => (3, 0, 0),
            (Family::V6, true) => (2, 0, mtu.max(IPV6_MIN_MTU)),
        };
        complaint.source = packet.tuple.destination;
        let quoted = &mut job.quoted;
        (quoted.tuple, quoted.ttl, quoted.length) = (packet.tuple, packet.ttl, packet.length);
        (quoted.ip, quoted.transport) = (packet.ip, packet.transport);
        job.flow = packet.tuple;
        job.flow.reverse();
        (job.flow.tos, job.packet.ttl, job.path) = (OWN_TOS, OWN_TTL, 0);
        write_error(frame, job)
    }
);

stage!(
    /// Rewrites an error about a translated packet for that packet's real sender.
    pub fn translate_error(frame: Tc, job: &mut Job) -> Step {
        let length = job.packet.transport_length();
        let mut sum = rewrite::sum_range(frame, job, job.packet.transport, length)?;
        if !job.packet.is_v4() {
            sum = sum + Sum::of_pseudo_header(&job.packet.tuple, length);
        }
        // The checksum is computed anew, which must not make a damaged error look sound.
        if sum.checksum() != 0 {
            return Err(Verdict::Malformed);
        }
        if job.packet.ttl <= 1 {
            return Err(Verdict::TtlExceeded);
        }
        let icmp = frame.header::<Icmp>(job.packet.transport)?;
        let (kind, code, rest) = (icmp.kind, icmp.code, u32::from_be(icmp.rest));
        let complaint = &mut job.complaint;
        // The quote is cut, so the length of RFC 4884 goes.
        (complaint.kind, complaint.code, complaint.rest) =
            match (job.packet.tuple.family, job.flow.family) {
                (Family::V4, Family::V4) => (kind, code, rest & 0xff00_ffff),
                (Family::V6, Family::V6) => {
                    (kind, code, if matches!(kind, 1 | 3) { 0 } else { rest })
                }
                (Family::V4, Family::V6) => to_ipv6(kind, code, rest)?,
                (Family::V6, Family::V4) => {
                    to_ipv4(kind, code, rest, job.quoted.ip_header_length())?
                }
            };
        // A router's address means nothing on the other side, unless sources stay as they are.
        let kept = job.flow.source.is(&job.quoted.tuple.destination);
        complaint.source = if kept { job.packet.tuple.source } else { job.flow.source };
        (job.flow.tos, job.packet.ttl) = (job.packet.tuple.tos, job.packet.ttl - 1);
        write_error(frame, job)
    }
);

/// RFC 7915 clause 4.2.
#[inline(always)]
fn to_ipv6(kind: u8, code: u8, rest: u32) -> Result<(u8, u8, u32), Verdict> {
    Ok(match (kind, code) {
        (3, 0 | 1 | 5..=8 | 11 | 12) => (1, 0, 0),
        (3, 2) => (4, 1, 6),
        (3, 3) => (1, 4, 0),
        (3, 4) => (2, 0, ((rest & 0xffff) + headers::IPV6 - headers::IPV4).max(IPV6_MIN_MTU)),
        (3, 9 | 10 | 13 | 15) => (1, 1, 0),
        (11, _) => (3, code, 0),
        (12, 0 | 2) => match rest >> 24 {
            pointer @ (0 | 1) => (4, 0, pointer),
            2 | 3 => (4, 0, 4),
            8 => (4, 0, 7),
            9 => (4, 0, 6),
            12..=15 => (4, 0, 8),
            16..=19 => (4, 0, 24),
            _ => return Err(Verdict::Untranslatable),
        },
        _ => return Err(Verdict::Untranslatable),
    })
}

/// RFC 7915 clause 5.2.
#[inline(always)]
fn to_ipv4(kind: u8, code: u8, rest: u32, quoted_headers: u32) -> Result<(u8, u8, u32), Verdict> {
    Ok(match (kind, code) {
        (1, 0 | 2 | 3) => (3, 1, 0),
        (1, 1) => (3, 10, 0),
        (1, 4) => (3, 3, 0),
        (2, _) => (3, 4, (rest.min(0xffff) + headers::IPV4).saturating_sub(quoted_headers)),
        (3, _) => (11, code, 0),
        (4, 1) => (3, 2, 0),
        (4, 0) => match rest {
            pointer @ (0 | 1) => (12, 0, pointer << 24),
            4 | 5 => (12, 0, 2 << 24),
            6 => (12, 0, 9 << 24),
            7 => (12, 0, 8 << 24),
            8..=23 => (12, 0, 12 << 24),
            24..=39 => (12, 0, 16 << 24),
            _ => return Err(Verdict::Untranslatable),
        },
        _ => return Err(Verdict::Untranslatable),
    })
}

#[inline(always)]
fn ip_header_length(job: &Job) -> u32 {
    if job.flow.family == Family::V4 { headers::IPV4 } else { headers::IPV6 }
}

stage!(
    /// Writes `job.complaint` to the flow's destination, quoting the flow reversed.
    fn write_error(frame: Tc, job: &mut Job) -> Step {
        let present = (job.packet.ip + job.packet.length).saturating_sub(job.quoted.transport);
        let quote = present.min(LONGEST_QUOTE);
        let header = ip_header_length(job);
        route::look_up(frame, job, 0, job.ifindex, 0)?;
        route::strip_link(frame, job)?;
        frame.trim(job.quoted.transport + quote)?;
        let in_front = job.quoted.transport - job.packet.ip;
        let new_in_front = header + headers::ICMP + header;
        frame.reshape_from(job.packet.tuple.family, in_front, job.flow.family, new_in_front)?;
        write_quote(frame, job, quote)?;
        write_envelope(frame, job, quote)?;
        route::address_frame(frame, job)
    }
);

#[inline(always)]
fn write_ip(frame: Tc, job: &Job, offset: u32, payload_length: u32, ttl: u8) -> Step {
    match job.flow.family {
        Family::V4 => {
            rewrite::write_ipv4(frame, offset, &job.flow, payload_length, ttl).map(|_| ())
        }
        Family::V6 => {
            rewrite::write_ipv6(frame, offset, &job.flow, payload_length, ttl).map(|_| ())
        }
    }
}

stage!(
    fn write_quote(frame: Tc, job: &mut Job, quote: u32) -> Step {
        let header = ip_header_length(job);
        let ip = headers::ETHERNET + header + headers::ICMP;
        let tos = core::mem::replace(&mut job.flow.tos, job.quoted.tuple.tos);
        job.flow.reverse();
        let length = job.quoted.length.saturating_sub(job.quoted.ip_header_length());
        write_ip(frame, job, ip, length, job.quoted.ttl)?;
        if matches!(job.flow.protocol, protocol::TCP | protocol::UDP) {
            rewrite::write_ports(frame, ip + header, &job.flow)?;
            if headers::checksum_offset(job.flow.protocol) + 2 <= quote {
                settle_quoted_checksum(frame, job, ip + header, quote)?;
            }
        }
        job.flow.reverse();
        job.flow.tos = tos;
        Ok(())
    }
);

#[inline(always)]
fn settle_quoted_checksum(frame: Tc, job: &mut Job, transport: u32, quote: u32) -> Step {
    let offset = transport + headers::checksum_offset(job.flow.protocol);
    if frame.checksum_is_unfinished(offset)? {
        // A device will still overwrite this field with the checksum of the quote, field
        // included, and so spoil the ICMP checksum. Half that checksum is left as it is.
        *frame.header::<u16>(offset)? = 0;
        let half = rewrite::sum_range(frame, job, transport, quote)?.checksum().rotate_right(1);
        *frame.header::<u16>(offset)? = half;
        return Ok(());
    }
    let (old, new) = (&job.quoted.tuple, &job.flow);
    let pseudo = Sum::of_addresses(new) - Sum::of_addresses(old);
    let ports = Sum::of_ports(new) - Sum::of_ports(old);
    frame.patch_checksum(offset, pseudo, ports, new.protocol == protocol::UDP)
}

stage!(
    fn write_envelope(frame: Tc, job: &mut Job, quote: u32) -> Step {
        let header = ip_header_length(job);
        let (icmp, length) = (headers::ETHERNET + header, headers::ICMP + header + quote);
        let is_v4 = job.flow.family == Family::V4;
        job.flow.source = job.complaint.source;
        job.flow.protocol = if is_v4 { protocol::ICMP } else { protocol::ICMPV6 };
        write_ip(frame, job, headers::ETHERNET, length, job.packet.ttl)?;
        let (kind, code, rest) =
            (job.complaint.kind, job.complaint.code, job.complaint.rest.to_be());
        *frame.header(icmp)? = Icmp { kind, code, checksum: 0, rest };
        let mut sum = rewrite::sum_range(frame, job, icmp, length)?;
        if !is_v4 {
            sum = sum + Sum::of_pseudo_header(&job.flow, length);
        }
        frame.header::<Icmp>(icmp)?.checksum = sum.checksum();
        Ok(())
    }
);
