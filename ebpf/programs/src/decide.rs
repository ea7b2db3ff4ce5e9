//! From a flow to the rules that take it, and the tuple that it leaves with. Nothing here
//! touches the packet or charges a bucket.
//!
//! A flow takes one hop, or two where a binding sends it to another gateway port. It then comes
//! back from the side that it left by, so the second hop has the other direction.

use rwgate_layout::{
    Counters, Direction, Filter, Firewall, Gate, ICMP_RATE_PER_RULE, Lane, Table, Translation,
    Tuple, Verdict,
};

use crate::{
    atomic::{Atomic, once},
    classify, firewall, fragments,
    headers::{IPV6_MIN_MTU, LONGEST_ICMP_ERROR},
    job::{Job, Part},
    latch, maps, report, scope,
    stage::Step,
};

#[inline(always)]
pub fn lane(counters: &mut Counters, direction: Direction) -> &mut Lane {
    if direction == Direction::Uplink { &mut counters.uplink } else { &mut counters.downlink }
}

/// `load_payload` is called where a rule inspects the payload.
#[inline(always)]
pub fn flow(job: &mut Job, load_payload: impl Fn(&mut Job) -> Step) -> Step {
    for _ in 0..2 {
        check_deny_list(job)?;
        find_rule(job)?;
        if job.needs_payload {
            load_payload(job)?;
        }
        cross(job)?;
        if !next_hop(job)? {
            // The deny list covers the far end of a binding too.
            return if job.translated { check_deny_list(job) } else { Ok(()) };
        }
    }
    Err(Verdict::NoRoute)
}

#[inline(always)]
fn check_deny_list(job: &mut Job) -> Step {
    let listed = maps::current_settings()?.has_deny_list;
    if listed && classify::find(job, Table::deny(job.direction)) {
        return Err(Verdict::DenyList);
    }
    Ok(())
}

#[inline(always)]
fn next_hop(job: &mut Job) -> Result<bool, Verdict> {
    if job.translated {
        scope::locate(job).map_err(|_| Verdict::NoRoute)?;
    }
    if job.to_gateway_port {
        job.direction = job.direction.reverse();
    }
    Ok(job.to_gateway_port)
}

#[inline(always)]
fn find_filter(job: &mut Job) -> bool {
    if job.to_gateway_port {
        // A subscriber reaches a core-side gateway port as it reaches any core host: by a rule
        // of its own.
        let found = classify::find(job, Table::ports(job.direction));
        if found || job.first_filter != 0 || job.direction == Direction::Downlink {
            return found;
        }
    }
    classify::find(job, Table::rules(job.direction))
}

#[inline(always)]
fn note_hop(job: &mut Job, filter: u32) {
    if job.first_filter == 0 {
        job.first_filter = filter;
    } else {
        job.second_filter = filter;
    }
}

#[inline(always)]
fn find_rule(job: &mut Job) -> Step {
    if !find_filter(job) {
        return unmatched(job);
    }
    note_hop(job, job.found);
    let filter = maps::filter(job.found)?;
    job.needs_payload =
        filter.treatment != 0 && maps::treatment(filter.treatment)?.firewall == Firewall::Inspect;
    Ok(())
}

stage!(
    fn unmatched(job: &mut Job) -> Step {
        let passed_over = job.passed_over;
        if job.direction == Direction::Uplink && !job.dry_run && classify::find(job, Table::Pull) {
            report::first_packet(job)?;
        }
        // Only a packet that was aimed at the latched stream's destination is a stranger to it.
        let (passes, latched) =
            (maps::current_settings()?.pass_unmatched, maps::filter(passed_over)?);
        if latched.pattern.destination_prefix != 0 && !passes {
            note_hop(job, passed_over);
            return refuse(job, maps::rule_counters(latched.counters)?, Verdict::WrongSource);
        }
        Err(if job.to_gateway_port {
            Verdict::NoBinding
        } else if passes {
            Verdict::UnmatchedPassed
        } else if fragments::is_orphan(job) {
            Verdict::OrphanFragment
        } else {
            Verdict::Unmatched
        })
    }
);

#[inline(always)]
fn refuse(job: &Job, counters: &mut Counters, verdict: Verdict) -> Step {
    if !job.dry_run {
        Atomic::of(&mut counters.refused).add(job.segments);
    }
    Err(verdict)
}

#[inline(always)]
pub fn check_gate(gate: Gate, lane: &Lane, now_ns: u64) -> Step {
    if gate != Gate::Open {
        return Err(Verdict::GateClosed);
    }
    if (1..=now_ns).contains(&once(&lane.expires_ns)) { Err(Verdict::Expired) } else { Ok(()) }
}

stage!(
    /// Takes the flow through the rule of `job.found`.
    fn cross(job: &mut Job) -> Step {
        let filter = &*maps::filter(job.found)?;
        let counters = maps::rule_counters(filter.counters)?;
        if let Err(verdict) = admit_source(job, filter) {
            return refuse(job, counters, verdict);
        }
        let lane = lane(counters, job.direction);
        if !job.dry_run {
            lane.last_packet_ns = job.now_ns;
        }
        if let Err(verdict) = check_gate(filter.gate, lane, job.now_ns) {
            if !job.dry_run {
                Atomic::of(&mut lane.gate_drops).add(job.segments);
            }
            return Err(verdict);
        }
        if filter.translation | filter.treatment == 0 {
            return Ok(());
        }
        treat(job, job.found).or_else(|verdict| refuse(job, counters, verdict))
    }
);

/// A packet that fails the payload check does not latch. One behind a closed gate does.
#[inline(always)]
fn admit_source(job: &mut Job, filter: &Filter) -> Step {
    if filter.gate == Gate::WrongSource {
        return Err(Verdict::WrongSource);
    }
    if job.needs_payload {
        firewall::inspect_datagram(job, filter.treatment)?;
    }
    if filter.translation != 0 {
        check_translatable(job)?;
        if filter.latching && job.packet.part != Part::LaterFragment {
            latch::take_latch(job, filter.translation)?;
        }
    }
    Ok(())
}

#[inline(always)]
fn check_translatable(job: &Job) -> Step {
    use rwgate_layout::protocol::{TCP, UDP};
    if fragments::is_orphan(job) {
        return Err(Verdict::OrphanFragment);
    }
    let fits = matches!(job.flow.protocol, TCP | UDP) && !job.packet.untranslatable;
    if fits { Ok(()) } else { Err(Verdict::Untranslatable) }
}

stage!(
    /// After the destination is translated and before the source is, the flow is between the real
    /// endpoints. That is what a connection is, and what the deny list may name.
    fn treat(job: &mut Job, filter: u32) -> Step {
        let filter = &*maps::filter(filter)?;
        let translation = &*maps::translation(filter.translation)?;
        if filter.translation != 0 {
            let family = job.flow.family;
            job.translated = true;
            translate_destination(&mut job.flow, job.direction, translation)?;
            if job.flow.family == family {
                check_deny_list(job)?;
            }
        }
        if filter.treatment != 0 {
            let treatment = maps::treatment(filter.treatment)?;
            job.path = treatment.path;
            if treatment.firewall != Firewall::Filter {
                firewall::track(job, filter.treatment)?;
            }
        }
        if filter.translation != 0 {
            translate_source(&mut job.flow, translation);
        }
        Ok(())
    }
);

#[inline(always)]
pub fn translate_destination(
    flow: &mut Tuple,
    direction: Direction,
    translation: &Translation,
) -> Step {
    if !translation.rewrites_destination {
        return Ok(());
    }
    if direction == Direction::Downlink
        && let Some(latched) = latch::endpoint(translation)
    {
        (flow.destination, flow.destination_port) = (latched.address, latched.port);
        flow.family = latched.family;
    } else if translation.new_destination_port != 0 {
        flow.destination = translation.new_destination;
        flow.destination_port = translation.new_destination_port;
        flow.family = translation.new_family;
    } else {
        return Err(Verdict::EndpointUnknown);
    }
    Ok(())
}

#[inline(always)]
pub fn translate_source(flow: &mut Tuple, translation: &Translation) {
    if translation.rewrites_source() {
        (flow.source, flow.source_port) = (translation.new_source, translation.new_source_port);
    }
}

stage!(
    /// Judges an ICMP error by the packet that it quotes. `Err(Unmatched)` leaves it to be judged
    /// as any other ICMP packet.
    pub fn decide_on_quote(job: &mut Job) -> Step {
        let longest = if job.packet.is_v4() { LONGEST_ICMP_ERROR } else { IPV6_MIN_MTU };
        if job.packet.length > longest || !job.packet.tuple.destination.is(&job.quoted.tuple.source)
        {
            return Err(Verdict::Unmatched);
        }
        job.flow = job.packet.tuple;
        let listed = check_deny_list(job);
        // The error goes the way that an answer to the quoted packet would.
        job.flow = job.quoted.tuple;
        job.flow.reverse();
        scope::locate(job)?;
        listed?;
        for _ in 0..2 {
            if !find_filter(job) || maps::filter(job.found)?.translation == 0 {
                return if job.to_gateway_port {
                    Err(Verdict::NoBinding)
                } else {
                    pass_plain_error(job)
                };
            }
            cross_with_error(job)?;
            if !next_hop(job)? {
                return Ok(());
            }
        }
        Err(Verdict::NoRoute)
    }
);

#[inline(always)]
fn pass_plain_error(job: &mut Job) -> Step {
    job.flow = job.quoted.tuple;
    if !classify::find(job, Table::rules(job.direction.reverse())) {
        return Err(Verdict::Unmatched);
    }
    let filter = maps::filter(job.found)?;
    let counters = maps::rule_counters(filter.counters)?;
    check_gate(filter.gate, &counters.uplink, job.now_ns).map_err(|_| Verdict::Unmatched)?;
    note_hop(job, job.found);
    job.flow = job.packet.tuple;
    limit_errors(job, counters)
}

/// Errors have a bucket of their own: a flow that fills its rate must still learn its path MTU.
#[inline(always)]
fn limit_errors(job: &Job, counters: &mut Counters) -> Step {
    let within = ICMP_RATE_PER_RULE.take(Atomic::of(&mut counters.icmp_bucket), &job.one_event());
    if within { Ok(()) } else { Err(Verdict::IcmpRate) }
}

stage!(
    /// The quoted packet must have gone to the endpoint that the binding sends to.
    fn cross_with_error(job: &mut Job) -> Step {
        note_hop(job, job.found);
        let filter = maps::filter(job.found)?;
        let counters = maps::rule_counters(filter.counters)?;
        let translation = &*maps::translation(filter.translation)?;
        let latched = latch::endpoint(translation).filter(|_| job.direction == Direction::Uplink);
        let was_sent_there = match latched {
            Some(latched) => job.flow.is_from(latched),
            None => translation.expects(&job.flow),
        };
        if translation.rewrites_source() && !was_sent_there {
            return refuse(job, counters, Verdict::WrongSource);
        }
        check_gate(translation.reverse_gate, &counters.uplink, job.now_ns)?;
        check_translatable(job)?;
        job.translated = true;
        translate_destination(&mut job.flow, job.direction, translation)?;
        // With a one-sided binding the subscriber chose where it went, within the rule's filters.
        if !translation.rewrites_source() {
            job.flow.reverse();
            let found = classify::find(job, Table::Uplink);
            job.flow.reverse();
            if !found || maps::filter(job.found)?.rule != filter.rule {
                return refuse(job, counters, Verdict::WrongSource);
            }
        }
        limit_errors(job, counters)?;
        translate_source(&mut job.flow, translation);
        Ok(())
    }
);
