//! From a flow to the rules that take it, and the tuple that it leaves with. Nothing here
//! touches the packet or charges a bucket.
//!
//! A flow takes one hop, or two where a binding sends it to another gateway port. It then comes
//! back from the side that it left by, so the second hop has the other direction.

use rwgate_layout::{
    Counters, Direction, Filter, Firewall, Gate, Lane, Table, Translation, Tuple, Verdict,
};

use crate::{
    atomic::{Atomic, read_once},
    classify,
    context::{Hook, PacketContext, Part},
    firewall, fragments, latch, maps, nat, report, scope,
    subprogram::Outcome,
};

#[inline(always)]
pub fn lane(counters: &mut Counters, direction: Direction) -> &mut Lane {
    if direction == Direction::Uplink { &mut counters.uplink } else { &mut counters.downlink }
}

/// `load_payload` is called where a rule inspects the payload.
#[inline(always)]
pub fn flow(
    ctx: &mut PacketContext,
    load_payload: impl Fn(&mut PacketContext) -> Outcome,
) -> Outcome {
    for _ in 0..2 {
        check_deny_list(ctx)?;
        find_rule(ctx)?;
        if ctx.needs_payload {
            load_payload(ctx)?;
        }
        cross(ctx)?;
        if !next_hop(ctx)? {
            // The deny list covers the far end of a binding too.
            return if ctx.translated { check_deny_list(ctx) } else { Ok(()) };
        }
    }
    Err(Verdict::NoRoute)
}

#[inline(always)]
pub fn check_deny_list(ctx: &mut PacketContext) -> Outcome {
    let listed = maps::current_settings()?.has_deny_list;
    if listed && classify::find(ctx, Table::deny(ctx.direction)) {
        return Err(Verdict::DenyList);
    }
    Ok(())
}

#[inline(always)]
pub fn next_hop(ctx: &mut PacketContext) -> Result<bool, Verdict> {
    if ctx.translated {
        scope::locate(ctx).map_err(|_| Verdict::NoRoute)?;
    }
    if ctx.to_gateway_port {
        ctx.direction = ctx.direction.reverse();
    }
    Ok(ctx.to_gateway_port)
}

#[inline(always)]
pub fn find_filter(ctx: &mut PacketContext) -> bool {
    if ctx.to_gateway_port {
        // A subscriber reaches a core-side gateway port as it reaches any core host: by a rule
        // of its own.
        let found = classify::find(ctx, Table::ports(ctx.direction));
        if found || ctx.first_filter != 0 || ctx.direction == Direction::Downlink {
            return found;
        }
    }
    classify::find(ctx, Table::rules(ctx.direction))
}

#[inline(always)]
pub fn note_hop(ctx: &mut PacketContext, filter: u32) {
    if ctx.first_filter == 0 {
        ctx.first_filter = filter;
    } else {
        ctx.second_filter = filter;
    }
}

#[inline(always)]
fn find_rule(ctx: &mut PacketContext) -> Outcome {
    let is_found = find_filter(ctx);
    nat::leave_replies(ctx)?;
    if !is_found {
        return unmatched(ctx);
    }
    let filter = maps::filter(ctx.found)?;
    // A binding serves only frames that are sent to the gateway. The stack drops any other, unless
    // a bridge takes it on, and then it is judged as it leaves.
    if filter.translation != 0 && ctx.receiver == 0 && ctx.hook == Hook::Ingress {
        return Err(Verdict::Host);
    }
    note_hop(ctx, ctx.found);
    ctx.needs_payload = filter.action_set != 0
        && maps::action_set(filter.action_set)?.firewall == Firewall::Inspect;
    Ok(())
}

subprogram!(
    fn unmatched(ctx: &mut PacketContext) -> Outcome {
        let passed_over = ctx.passed_over;
        if ctx.direction == Direction::Uplink && !ctx.dry_run && classify::find(ctx, Table::Pull) {
            report::first_packet(ctx)?;
        }
        // Only a packet that was aimed at the latched stream's destination is a stranger to it.
        let passes = maps::current_settings()?.pass_unmatched;
        let latched = maps::filter(passed_over)?;
        if latched.pattern.destination_prefix != 0 && !passes {
            note_hop(ctx, passed_over);
            return refuse(ctx, maps::rule_counters(latched.counters)?, Verdict::WrongSource);
        }
        Err(if ctx.to_gateway_port {
            Verdict::NoBinding
        } else if passes {
            Verdict::UnmatchedPassed
        } else if fragments::is_orphan(ctx) {
            Verdict::OrphanFragment
        } else {
            Verdict::Unmatched
        })
    }
);

#[inline(always)]
pub fn refuse(ctx: &PacketContext, counters: &mut Counters, verdict: Verdict) -> Outcome {
    if !ctx.dry_run {
        Atomic::of(&mut counters.refused).add(ctx.segments);
    }
    Err(verdict)
}

#[inline(always)]
pub fn check_gate(gate: Gate, lane: &Lane, now_ns: u64) -> Outcome {
    if gate != Gate::Open {
        return Err(Verdict::GateClosed);
    }
    if (1..=now_ns).contains(&read_once(&lane.expires_ns)) { Err(Verdict::Expired) } else { Ok(()) }
}

subprogram!(
    /// Takes the flow through the rule of `ctx.found`.
    fn cross(ctx: &mut PacketContext) -> Outcome {
        let filter = &*maps::filter(ctx.found)?;
        let counters = maps::rule_counters(filter.counters)?;
        if let Err(verdict) = admit_source(ctx, filter) {
            return refuse(ctx, counters, verdict);
        }
        let lane = lane(counters, ctx.direction);
        if !ctx.dry_run {
            lane.last_packet_ns = ctx.now_ns;
        }
        if let Err(verdict) = check_gate(filter.gate, lane, ctx.now_ns) {
            if !ctx.dry_run {
                Atomic::of(&mut lane.gate_drops).add(ctx.segments);
            }
            return Err(verdict);
        }
        if filter.translation | filter.action_set == 0 {
            return Ok(());
        }
        treat(ctx, ctx.found).or_else(|verdict| refuse(ctx, counters, verdict))
    }
);

/// A packet that fails the payload check does not latch. One behind a closed gate does.
#[inline(always)]
fn admit_source(ctx: &mut PacketContext, filter: &Filter) -> Outcome {
    if filter.gate == Gate::WrongSource {
        return Err(Verdict::WrongSource);
    }
    if ctx.needs_payload {
        firewall::inspect_datagram(ctx, filter.action_set)?;
    }
    if filter.translation != 0 {
        check_translatable(ctx)?;
        if filter.latching && ctx.packet.part != Part::LaterFragment {
            latch::take_latch(ctx, filter.translation)?;
        }
    }
    Ok(())
}

#[inline(always)]
pub fn check_translatable(ctx: &PacketContext) -> Outcome {
    use rwgate_layout::protocol::{TCP, UDP};
    if fragments::is_orphan(ctx) {
        return Err(Verdict::OrphanFragment);
    }
    if ctx.is_under_ipsec && !ctx.is_decrypted {
        return Err(Verdict::IpsecPolicy);
    }
    let fits =
        matches!(ctx.flow.protocol, TCP | UDP) && !ctx.packet.untranslatable && ctx.receiver != 0;
    if fits { Ok(()) } else { Err(Verdict::Untranslatable) }
}

subprogram!(
    /// After the destination is translated and before the source is, the flow is between the real
    /// endpoints. That is what a connection is, and what the deny list may name.
    fn treat(ctx: &mut PacketContext, filter: u32) -> Outcome {
        let filter = &*maps::filter(filter)?;
        let translation = &*maps::translation(filter.translation)?;
        if filter.translation != 0 {
            let family = ctx.flow.family;
            ctx.translated = true;
            translate_destination(&mut ctx.flow, ctx.direction, translation)?;
            if ctx.flow.family == family {
                check_deny_list(ctx)?;
            }
        }
        if filter.action_set != 0 {
            let action_set = maps::action_set(filter.action_set)?;
            ctx.path = action_set.path;
            if action_set.firewall != Firewall::Filter {
                firewall::track(ctx, filter.action_set)?;
            }
        }
        if filter.translation != 0 {
            translate_source(&mut ctx.flow, translation);
        }
        Ok(())
    }
);

#[inline(always)]
pub fn translate_destination(
    flow: &mut Tuple,
    direction: Direction,
    translation: &Translation,
) -> Outcome {
    if !translation.rewrites_destination {
        return Ok(());
    }
    if direction == Direction::Downlink
        && let Some(latched) = latch::endpoint(translation)
    {
        flow.destination = latched.address;
        flow.destination_port = latched.port;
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
        flow.source = translation.new_source;
        flow.source_port = translation.new_source_port;
    }
}
