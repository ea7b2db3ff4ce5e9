//! Counters and events for the agent.

use rwgate_layout::{Event, EventKind, HostAddress, PULL_RATE, SlowWork, TRACE_RATE, Verdict};

use crate::{
    atomic::{Atomic, read_once},
    context::PacketContext,
    diagnostics, maps,
    subprogram::Outcome,
};

/// How long a source waits before it asks again. The agent remembers refusals for longer.
const ASK_INTERVAL_NS: u64 = 1_000_000_000;

#[inline(always)]
pub fn count_verdict(verdict: Verdict, packets: u32, octets: u32) {
    if let Some(count) = maps::verdicts.get_ptr_mut(verdict as u32) {
        // SAFETY: this CPU's own copy.
        let count = unsafe { &mut *count };
        count.verdict = verdict;
        count.packets += u64::from(packets);
        count.octets += u64::from(octets);
    }
}

#[inline(always)]
pub fn count_slow_work(kind: impl FnOnce(&mut SlowWork) -> &mut u64) {
    if let Some(counts) = maps::slow_work.get_ptr_mut(0) {
        // SAFETY: this CPU's own copy.
        *kind(unsafe { &mut *counts }) += 1;
    }
}

#[inline(always)]
pub fn verdict(ctx: &mut PacketContext, verdict: Verdict) {
    count_verdict(verdict, ctx.segments, ctx.demand.octets);
    if verdict.is_drop() {
        // A failure here loses only the sample.
        let _ = sample_drop(ctx, verdict as u32);
    }
}

subprogram!(
    fn sample_drop(ctx: &mut PacketContext, verdict: u32) -> Outcome {
        let Err(verdict): Outcome = crate::subprogram::Scalar::from_raw(verdict) else {
            return Ok(());
        };
        diagnostics::dropped(ctx.ifindex, verdict);
        let bucket = Atomic::of(&mut maps::current_runtime()?.trace_bucket);
        if ctx.now_ns < read_once(&maps::current_settings()?.trace_until_ns)
            && TRACE_RATE.take(bucket, &ctx.one_event())
        {
            let filter = ctx.hop_filter();
            if ctx.demand.octets == 0 {
                // The packet did not parse, so the tuple may be an earlier packet's.
                ctx.packet.tuple = rwgate_layout::Tuple::default();
            }
            ctx.flow = ctx.packet.tuple;
            ctx.direction = ctx.arrival;
            event(ctx, EventKind::Dropped, filter, verdict);
        }
        Ok(())
    }
);

/// Tells the agent of `ctx.flow`. The event is lost if the agent is down or far behind.
#[inline(always)]
pub fn event(ctx: &PacketContext, kind: EventKind, filter: u32, verdict: Verdict) {
    let rule = maps::filter(filter).map_or(0, |filter| filter.rule);
    if let Some(mut entry) = maps::events.reserve(0) {
        let tuple = ctx.flow;
        let ifindex = ctx.ifindex;
        let direction = ctx.direction;
        let length = ctx.demand.octets;
        entry.write(Event { tuple, rule, verdict, ifindex, length, kind, direction, reserved: 0 });
        entry.submit(0);
    }
}

subprogram!(
    /// Asks for a session: once a second for each source, and at a bounded rate in all.
    pub fn first_packet(ctx: &mut PacketContext) -> Outcome {
        let key =
            HostAddress { address: ctx.flow.source, family: ctx.flow.family, reserved: [0; 7] };
        // SAFETY: the value is one word.
        if unsafe { maps::asked.get(key) }.is_some_and(|next| ctx.now_ns < *next) {
            return Ok(());
        }
        if PULL_RATE.take(Atomic::of(&mut maps::current_runtime()?.pull_bucket), &ctx.one_event()) {
            // Without the entry, the source merely asks again sooner.
            let _ = maps::asked.insert(key, ctx.now_ns + ASK_INTERVAL_NS, 0);
            event(ctx, EventKind::FirstPacket, 0, Verdict::Unmatched);
        }
        Ok(())
    }
);
