//! The result of each refusal, and the AVP to blame for it.

use rwgate_diameter::{Avp, AvpId, Fault, Message, ResultCode, avp};
use rwgate_policy::{Cause, FlowStatus, Refusal, Subject};

use crate::codes;

/// The fault to answer with, and whether a Charging-Rule-Report goes with it.
pub(super) fn fault(request: &Message, refusal: &Refusal) -> (Fault, bool) {
    let with = |result| Fault::new(result, &refusal.message);
    let invalid = |culprit: Option<Avp<'_>>| {
        let fault = with(ResultCode::INVALID_AVP_VALUE);
        culprit.map_or_else(|| fault.clone(), |culprit| fault.clone().with_avp(&culprit))
    };
    let missing = |id| {
        let mut fault = Fault::missing(id);
        fault.message.clone_from(&refusal.message);
        fault
    };
    let subject = refusal.subject.as_ref();
    let in_rule = |id: AvpId| {
        let installs = request.every(avp::CHARGING_RULE_INSTALL);
        let rules = installs.flat_map(|install| install.members()).filter(|rule| is(rule, subject));
        rules.flat_map(move |rule| rule.members().every(id))
    };

    let fault = match refusal.cause {
        Cause::UnknownSession => with(ResultCode::UNKNOWN_SESSION_ID),
        Cause::OtherRealm => with(ResultCode::AUTHORIZATION_REJECTED),
        Cause::SessionExists => invalid(request.get(avp::PI_REQUEST_TYPE)),
        Cause::RemovedAtStart => {
            let removed = codes::flow_status(FlowStatus::Removed);
            invalid(in_rule(avp::FLOW_STATUS).find(|status| status.u32() == Ok(removed)))
        }
        // Where the filter is an earlier one, it is the new binding that is at fault.
        Cause::MixedFamilies(index) => invalid(
            in_rule(avp::FLOW_DESCRIPTION)
                .nth(index as usize)
                .or_else(|| in_rule(avp::BINDING_INFORMATION).next()),
        ),
        Cause::UnknownPath => {
            let mut installs = request.every(avp::CHARGING_RULE_INSTALL).map(|avp| avp.members());
            let install =
                installs.find(|members| members.clone().any(|member| is(&member, subject)));
            invalid(install.and_then(|members| {
                members.get(avp::LOGICAL_ACCESS_ID).or_else(|| members.get(avp::PHYSICAL_ACCESS_ID))
            }))
        }
        Cause::UnreadableFilter | Cause::UnreadableValue => invalid(None),
        Cause::NoFilter => missing(avp::FLOW_DESCRIPTION),
        Cause::NoAddress => missing(avp::FRAMED_IP_ADDRESS),
        Cause::OtherSubscriber if subject.is_some() => {
            return (invalid(in_rule(avp::FLOW_DESCRIPTION).next()), true);
        }
        Cause::OtherSubscriber => {
            let named = [
                avp::FRAMED_ROUTE,
                avp::FRAMED_IPV6_ROUTE,
                avp::FRAMED_IP_ADDRESS,
                avp::FRAMED_IPV6_PREFIX,
            ];
            invalid(named.into_iter().find_map(|id| request.get(id)))
        }
        Cause::UnknownClass => {
            let shared = [avp::QOS_INFORMATION, avp::DEFAULT_EPS_BEARER_QOS];
            let shared = request.avps().filter(|avp| shared.contains(&avp.id()));
            let mut groups = in_rule(avp::QOS_INFORMATION).chain(shared);
            invalid(groups.find_map(|qos| qos.members().get(avp::QOS_CLASS_IDENTIFIER)))
        }
        Cause::Unsupported => with(ResultCode::AVP_UNSUPPORTED),
        Cause::Store | Cause::Pending | Cause::Stale => with(ResultCode::UNABLE_TO_COMPLY),
        Cause::UnknownName => return (with(ResultCode::PCC_RULE_EVENT), true),
        Cause::Resources => return (with(ResultCode::INSUFFICIENT_RESOURCES), true),
        Cause::Binding => return (with(ResultCode::BINDING_FAILURE), true),
        Cause::Malfunction => return (with(ResultCode::UNABLE_TO_COMPLY), true),
    };
    (fault, false)
}

/// Whether this member of a Charging-Rule-Install defines or names `subject`.
fn is(member: &Avp<'_>, subject: Option<&Subject>) -> bool {
    let name = match (member.id(), subject) {
        (avp::CHARGING_RULE_DEFINITION, Some(Subject::Rule(_))) => {
            member.members().get(avp::CHARGING_RULE_NAME)
        }
        (avp::CHARGING_RULE_NAME, Some(Subject::Rule(_)))
        | (avp::CHARGING_RULE_BASE_NAME, Some(Subject::Base(_))) => Some(*member),
        _ => None,
    };
    name.zip(subject).is_some_and(|(name, subject)| name.data() == subject.name().as_bytes())
}
