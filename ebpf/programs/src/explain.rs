//! Answers `rwgate explain` with the pipeline's own decision, and writes no state.

use rwgate_layout::{Explanation, Verdict};

use crate::{
    decide,
    frame::{Frame, Tc},
    headers::TCP_ACK,
    job::{Job, Part},
    maps, scope,
    stage::Step,
};

#[inline(always)]
pub fn answer(frame: Tc) -> Step {
    let job = maps::job().ok_or(Verdict::Internal)?;
    let question = frame.header::<Explanation>(0)?;
    job.begin(question.direction)?;
    (job.packet.tuple, job.flow) = (question.tuple, question.tuple);
    (job.packet.part, job.packet.untranslatable) = (Part::Whole, false);
    (job.dry_run, job.tcp_flags) = (true, TCP_ACK);
    let verdict = judge(job).err().unwrap_or(Verdict::Forwarded);

    let answer = frame.header::<Explanation>(0)?;
    answer.rules = [maps::filter(job.first_filter)?.rule, maps::filter(job.second_filter)?.rule];
    (answer.tuple, answer.verdict) = (job.flow, verdict);
    (answer.translated, answer.would_latch, answer.marked) =
        (job.translated, job.would_latch, job.marked);
    Ok(())
}

stage!(
    fn judge(job: &mut Job) -> Step {
        scope::locate(job)?;
        decide::flow(job, |_| Ok(()))?;
        // Filter 0 is empty and marks nothing.
        for index in [job.first_filter, job.second_filter] {
            let filter = maps::filter(index)?;
            if filter.ceiling.is_limit() && filter.ceiling.bits_per_second == 0 {
                return Err(Verdict::RuleRate);
            }
            job.flow.tos = filter.marked(job.flow.tos);
            job.marked |= filter.marks();
        }
        Ok(())
    }
);
