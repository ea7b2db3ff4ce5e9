//! Answers `rwgate explain` with the pipeline's own decision, and writes no state.

use rwgate_layout::{Explanation, Verdict};

use crate::{
    context::{PacketContext, Part},
    decide,
    frame::{Frame, Tc},
    headers::TCP_ACK,
    maps, scope,
    subprogram::Outcome,
};

#[inline(always)]
pub fn answer(frame: Tc, ctx: &mut PacketContext) -> Outcome {
    let question = frame.header::<Explanation>(0)?;
    ctx.begin(question.direction)?;
    ctx.packet.tuple = question.tuple;
    ctx.flow = question.tuple;
    ctx.packet.part = Part::Whole;
    ctx.packet.untranslatable = false;
    ctx.dry_run = true;
    ctx.receiver = crate::route::LOOPBACK;
    ctx.tcp_flags = TCP_ACK;
    let verdict = judge(ctx).err().unwrap_or(Verdict::Forwarded);

    let answer = frame.header::<Explanation>(0)?;
    answer.rules = [maps::filter(ctx.first_filter)?.rule, maps::filter(ctx.second_filter)?.rule];
    answer.tuple = ctx.flow;
    answer.verdict = verdict;
    answer.translated = ctx.translated;
    answer.would_latch = ctx.would_latch;
    answer.marked = ctx.marked;
    Ok(())
}

subprogram!(
    fn judge(ctx: &mut PacketContext) -> Outcome {
        scope::locate(ctx)?;
        decide::flow(ctx, |_| Ok(()))?;
        // Filter 0 is empty and marks nothing.
        for index in [ctx.first_filter, ctx.second_filter] {
            let filter = maps::filter(index)?;
            if filter.ceiling.is_limit() && filter.ceiling.bits_per_second == 0 {
                return Err(Verdict::RuleRate);
            }
            ctx.flow.tos = filter.marked(ctx.flow.tos);
            ctx.marked |= filter.marks();
        }
        Ok(())
    }
);
