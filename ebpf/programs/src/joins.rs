//! Checks IGMP and MLD joins from the access side against the sessions' multicast lists.

use rwgate_layout::{Address, Table, Verdict, checksum::Sum, protocol};

use crate::{
    classify,
    frame::{Frame, Tc},
    headers::{self, Icmp},
    job::{Job, Part},
    maps, report, scope,
    stage::Step,
};

const IGMP_V1_REPORT: u8 = 0x12;
const IGMP_V2_REPORT: u8 = 0x16;
const IGMP_V3_REPORT: u8 = 0x22;
const MLD_V1_REPORT: u8 = 131;
const MLD_V2_REPORT: u8 = 143;
/// More than fit in 1500 octets.
const MAX_RECORDS: u32 = 192;

#[repr(C)]
struct Record {
    kind: u8,
    extra_words: u8,
    sources: u16,
}

#[inline(always)]
pub fn may_be_a_join(job: &Job) -> bool {
    job.packet.tuple.protocol == if job.packet.is_v4() { protocol::IGMP } else { protocol::ICMPV6 }
}

stage!(
    /// `Ok` for a packet that is no join. One that may go on is `Err(Host)`.
    pub fn check_joins(frame: Tc, job: &mut Job) -> Step {
        let (start, is_v4) = (job.packet.transport, job.packet.is_v4());
        if job.packet.part == Part::LaterFragment {
            return Ok(());
        }
        let header = frame.header::<Icmp>(start)?;
        let records = u32::from_be(header.rest) & 0xffff;
        let single_group = match (is_v4, header.kind) {
            (true, IGMP_V1_REPORT | IGMP_V2_REPORT) => Some(start + 4),
            (false, MLD_V1_REPORT) => Some(start + 8),
            (true, IGMP_V3_REPORT) | (false, MLD_V2_REPORT) => None,
            // Queries and leaves are sent to the group too.
            (true, _) | (false, 130 | 132) => return Err(Verdict::Host),
            _ => return Ok(()),
        };
        if maps::current_settings()?.pass_unmatched {
            return Err(Verdict::Host);
        }
        let admitted = match single_group {
            _ if job.packet.part != Part::Whole => false,
            Some(offset) => may_join(frame, job, offset),
            None => records <= MAX_RECORDS && weed_report(frame, job, records),
        };
        Err(if admitted { Verdict::Host } else { Verdict::JoinRefused })
    }
);

/// Whether the sender may join the group at `offset`.
#[inline(always)]
fn may_join(frame: Tc, job: &mut Job, offset: u32) -> bool {
    let group = if job.packet.is_v4() {
        frame.header::<u32>(offset).map(|group| Address::from_v4(*group))
    } else {
        frame.header::<[u64; 2]>(offset).map(|group| Address::from_words(*group))
    };
    let Ok(group) = group else { return false };
    job.flow.destination = group;
    // Neighbour discovery depends on the link's own groups.
    scope::stays_on_link(&job.flow) || classify::find(job, Table::Joins)
}

stage!(
    /// A host repeats all its groups in one report, so a refused one must not cost it the
    /// others. Tells whether any record is left.
    fn weed_report(frame: Tc, job: &mut Job, records: u32) -> bool {
        let mut offset = job.packet.transport + headers::ICMP;
        job.payload_length = 0;
        for index in 0..MAX_RECORDS {
            // Left in view, this becomes a count down from `records`, whose bound 6.1 loses.
            if core::hint::black_box(index) >= records {
                break;
            }
            offset = weed_record(frame, job, offset);
            if offset == 0 {
                return false;
            }
        }
        let refused = job.payload_length;
        if refused != 0 && refused < records {
            report::tally(Verdict::JoinRefused, 1, 0);
        }
        refused == 0 || refused < records
    }
);

stage!(
    /// Gives a refused record type 0, which receivers ignore (RFC 3376 clause 4.2.12), and counts
    /// it in `job.payload_length`. Returns the next record's offset, or 0 if this one is cut short.
    fn weed_record(frame: Tc, job: &mut Job, offset: u32) -> u32 {
        let Ok(&mut Record { kind, extra_words, sources }) = frame.header(offset) else { return 0 };
        let address = if job.packet.is_v4() { 4 } else { 16 };
        let next = offset
            + 4
            + address * (1 + u32::from(u16::from_be(sources)))
            + 4 * u32::from(extra_words);
        if next > job.packet.ip + job.packet.length {
            return 0;
        }
        // "Include nothing" and "block these sources" only ever leave.
        let leaves = (matches!(kind, 1 | 3) && sources == 0) || kind == 6;
        if leaves || may_join(frame, job, offset + 4) {
            return next;
        }
        let Ok(record) = frame.header::<Record>(offset) else { return 0 };
        record.kind = 0;
        let Ok(header) = frame.header::<Icmp>(job.packet.transport) else { return 0 };
        header.checksum =
            (Sum::behind(header.checksum) - Sum::of(u16::from_ne_bytes([kind, 0]))).checksum();
        job.payload_length += 1;
        next
    }
);
