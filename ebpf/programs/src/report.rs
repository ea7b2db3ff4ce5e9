//! Counters, events and diagnostics for the agent.

use aya_log_ebpf::debug;
use rwgate_layout::{Event, EventKind, HostAddress, PULL_RATE, TRACE_RATE, Verdict};

use crate::{
    atomic::{Atomic, once},
    job::Job,
    maps,
    stage::Step,
};

/// How long a source waits before it asks again. The agent remembers refusals for longer.
const ASK_INTERVAL_NS: u64 = 1_000_000_000;

#[inline(always)]
pub fn tally(verdict: Verdict, packets: u32, octets: u32) {
    if let Some(tally) = maps::verdicts.get_ptr_mut(verdict as u32) {
        // SAFETY: this CPU's own copy.
        let tally = unsafe { &mut *tally };
        tally.verdict = verdict;
        tally.packets += u64::from(packets);
        tally.octets += u64::from(octets);
    }
}

#[inline(always)]
pub fn verdict(job: &mut Job, verdict: Verdict) {
    tally(verdict, job.segments, job.demand.octets);
    if verdict.is_drop() {
        // A failure here loses only the sample.
        let _ = sample_drop(job, verdict as u32);
    }
}

stage!(
    fn sample_drop(job: &mut Job, verdict: u32) -> Step {
        let Err(verdict): Step = crate::stage::Scalar::from_raw(verdict) else { return Ok(()) };
        // The level is a constant by the time of loading, so the verifier removes this when off.
        debug!(job, "dropped on interface {} for reason {}", job.ifindex, verdict as u32);
        let bucket = Atomic::of(&mut maps::current_runtime()?.trace_bucket);
        if job.now_ns < once(&maps::current_settings()?.trace_until_ns)
            && TRACE_RATE.take(bucket, &job.one_event())
        {
            let filter = if job.second_filter == 0 { job.first_filter } else { job.second_filter };
            if job.demand.octets == 0 {
                // The packet did not parse, so the tuple may be an earlier packet's.
                job.packet.tuple = rwgate_layout::Tuple::default();
            }
            (job.flow, job.direction) = (job.packet.tuple, job.arrival);
            event(job, EventKind::Dropped, filter, verdict);
        }
        Ok(())
    }
);

/// Tells the agent of `job.flow`. The event is lost if the agent is down or far behind.
#[inline(always)]
pub fn event(job: &Job, kind: EventKind, filter: u32, verdict: Verdict) {
    let rule = maps::filter(filter).map_or(0, |filter| filter.rule);
    if let Some(mut entry) = maps::events.reserve(0) {
        let (tuple, ifindex, direction) = (job.flow, job.ifindex, job.direction);
        let length = job.demand.octets;
        entry.write(Event { tuple, rule, verdict, ifindex, length, kind, direction, reserved: 0 });
        entry.submit(0);
    }
}

stage!(
    /// Asks for a session: once a second for each source, and at a bounded rate in all.
    pub fn first_packet(job: &mut Job) -> Step {
        let key =
            HostAddress { address: job.flow.source, family: job.flow.family, reserved: [0; 7] };
        // SAFETY: the value is one word.
        if unsafe { maps::asked.get(key) }.is_some_and(|next| job.now_ns < *next) {
            return Ok(());
        }
        if PULL_RATE.take(Atomic::of(&mut maps::current_runtime()?.pull_bucket), &job.one_event()) {
            // Without the entry, the source merely asks again sooner.
            let _ = maps::asked.insert(key, job.now_ns + ASK_INTERVAL_NS, 0);
            event(job, EventKind::FirstPacket, 0, Verdict::Unmatched);
        }
        Ok(())
    }
);
