//! Charges a permitted packet to its buckets, counts it, and works out its mark.

use rwgate_layout::{
    Counters, Direction, Excess, Filter, Lane, Treatment, Verdict,
    bucket::{Demand, Rate},
};

use crate::{atomic::Atomic, decide::lane, job::Job, maps, stage::Step};

#[inline(always)]
pub fn admit(job: &mut Job) -> Step {
    job.direction = job.arrival;
    police(job, job.first_filter)?;
    if job.second_filter != 0 {
        job.direction = job.arrival.reverse();
        police(job, job.second_filter)?;
        count_hop(job, job.second_filter)?;
        job.direction = job.arrival;
        count_hop(job, job.first_filter)?;
    }
    Ok(())
}

/// Drops a packet that its rule's ceiling would refuse, and charges nothing.
#[inline(always)]
pub fn shed(job: &mut Job) -> Step {
    let filter = maps::filter(job.first_filter)?;
    if !filter.ceiling.is_limit() {
        return Ok(());
    }
    let lane = lane(maps::rule_counters(filter.counters)?, job.arrival);
    if filter.ceiling.holds(Atomic::of(&mut lane.ceiling_bucket), &job.demand) {
        return Ok(());
    }
    Atomic::of(&mut lane.rate_drops).add(job.segments);
    Err(Verdict::RuleRate)
}

#[inline(always)]
pub fn take(rate: &Rate, bucket: Atomic, demand: &Demand) -> bool {
    !rate.is_limit() || rate.take(bucket, demand)
}

#[inline(always)]
pub fn refund(rate: &Rate, bucket: Atomic, demand: &Demand) {
    if rate.is_limit() {
        rate.refund(bucket, demand);
    }
}

stage!(
    fn police(job: &mut Job, index: u32) -> Step {
        let filter = &*maps::filter(index)?;
        let counters = maps::rule_counters(filter.counters)?;
        let lane = lane(counters, job.direction);
        let ceiling = Atomic::of(&mut lane.ceiling_bucket);
        let mut verdict = Err(Verdict::RuleRate);
        if take(&filter.ceiling, ceiling, &job.demand) {
            job.flow.tos = filter.marked(job.flow.tos);
            verdict = if filter.treatment == 0 { Ok(()) } else { police_further(job, index) };
            if verdict.is_err() {
                refund(&filter.ceiling, ceiling, &job.demand);
            }
        }
        if verdict.is_err() {
            Atomic::of(&mut lane.rate_drops).add(job.segments);
            return verdict;
        }
        if job.second_filter == 0 {
            count(job, filter, counters);
        }
        Ok(())
    }
);

stage!(
    /// A packet that crosses two rules counts for neither until both have admitted it.
    fn count_hop(job: &mut Job, filter: u32) -> Step {
        let filter = maps::filter(filter)?;
        count(job, filter, maps::rule_counters(filter.counters)?);
        Ok(())
    }
);

#[inline(always)]
fn count(job: &Job, filter: &Filter, counters: &mut Counters) {
    count_packets(lane(counters, job.direction), job.segments, job.demand.octets);
    if filter.metered {
        meter(counters, job.direction, job.payload_length, job.now_ns);
    }
}

#[inline(always)]
pub fn count_packets(lane: &mut Lane, packets: u32, octets: u32) {
    Atomic::of(&mut lane.packets).add(packets);
    Atomic::of(&mut lane.octets).add(octets);
}

#[inline(always)]
pub fn meter(counters: &mut Counters, direction: Direction, payload_octets: u32, now_ns: u64) {
    Atomic::of(&mut lane(counters, direction).payload_octets).add(payload_octets);
    if counters.first_packet_ns == 0 {
        counters.first_packet_ns = now_ns;
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Colour {
    Unmetered,
    Green,
    Yellow,
}

stage!(
    /// Buckets are charged from the narrowest to the widest, and refunded if a wider one
    /// refuses. So a rule's flood never disturbs the buckets that it shares.
    pub fn police_further(job: &mut Job, filter: u32) -> Step {
        let filter = maps::filter(filter)?;
        let treatment = &*maps::treatment(filter.treatment)?;
        let counters = maps::rule_counters(filter.counters)?;
        let colour = colour(job, treatment, counters)?;
        let verdict = charge_groups(job, filter.treatment);
        if verdict.is_err() {
            let rate = &treatment.committed;
            if colour == Colour::Green {
                rate.refund(Atomic::of(&mut counters.committed_bucket[job.side()]), &job.demand);
            }
            if colour != Colour::Unmetered && treatment.excess == Excess::Burst {
                rate.refund(Atomic::of(&mut counters.excess_bucket[job.side()]), &job.demand);
            }
        } else if colour == Colour::Yellow {
            raise_drop_precedence(job);
        }
        verdict
    }
);

#[inline(always)]
fn colour(job: &Job, treatment: &Treatment, counters: &mut Counters) -> Result<Colour, Verdict> {
    let (rate, demand) = (&treatment.committed, &job.demand);
    if !rate.is_limit() {
        return Ok(Colour::Unmetered);
    }
    let committed = Atomic::of(&mut counters.committed_bucket[job.side()]);
    let both = Atomic::of(&mut counters.excess_bucket[job.side()]);
    if rate.take(committed, demand) {
        if treatment.excess == Excess::Burst {
            rate.note_green(both, demand);
        }
        return Ok(Colour::Green);
    }
    let yellow = match treatment.excess {
        Excess::Drop => false,
        Excess::UpToCeiling => true,
        Excess::Burst => rate.take_excess(committed, both, treatment.excess_burst_ticks, demand),
    };
    if yellow { Ok(Colour::Yellow) } else { Err(Verdict::RuleRate) }
}

stage!(
    fn charge_groups(job: &mut Job, treatment: u32) -> Step {
        let treatment = maps::treatment(treatment)?;
        let bearer = Atomic::of(&mut maps::group(treatment.bearer)?.bucket[job.side()]);
        let session = Atomic::of(&mut maps::group(treatment.session)?.bucket[job.side()]);
        if !take(&treatment.bearer_ceiling, bearer, &job.demand) {
            return Err(Verdict::BearerRate);
        }
        if !take(&treatment.session_ceiling, session, &job.demand) {
            refund(&treatment.bearer_ceiling, bearer, &job.demand);
            return Err(Verdict::SessionRate);
        }
        Ok(())
    }
);

/// AFx1 becomes AFx2, and AFx2 becomes AFx3 (RFC 2597). Other code points stay.
#[inline(always)]
fn raise_drop_precedence(job: &mut Job) {
    let dscp = job.flow.tos >> 2;
    if (1..=4).contains(&(dscp >> 3)) && matches!(dscp & 7, 2 | 4) {
        job.flow.tos += 2 << 2;
    }
}
