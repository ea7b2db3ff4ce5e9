//! A rule's filters: Flow-Description in Rw, and also Flow-Information in Gx.

use rwgate_diameter::{Avp, Avps, Fault, ResultCode, avp};
use rwgate_policy::Application;
use rwgate_policy::filter::{Address, Dialect, Filter, FilterDirection, FilterError};

use super::{choice, qos};

pub(super) fn filters(application: Application, members: &Avps<'_>) -> Result<Vec<Filter>, Fault> {
    let read = |member: Avp<'_>| match (member.id(), application) {
        (avp::FLOW_DESCRIPTION, Application::Rw) => Some(parse(&member, Dialect::Rw)),
        (avp::FLOW_DESCRIPTION, Application::Gx) => {
            Some(parse(&member, Dialect::Assigned).map(assign))
        }
        (avp::FLOW_INFORMATION, Application::Gx) => Some(flow_information(&member.members())),
        _ => None,
    };
    members.clone().filter_map(read).collect()
}

fn parse(description: &Avp<'_>, dialect: Dialect) -> Result<Filter, Fault> {
    Filter::parse(description.data(), dialect).map_err(|error| {
        let result = match error {
            FilterError::Restricted { .. } => ResultCode::FILTER_RESTRICTIONS,
            FilterError::TooManyPorts => ResultCode::INSUFFICIENT_RESOURCES,
            FilterError::Unexpected { .. } | FilterError::Ended { .. } => {
                ResultCode::INVALID_AVP_VALUE
            }
        };
        Fault::new(result, error.to_string()).with_avp(description)
    })
}

/// The text says which end is the subscriber's, and Flow-Direction which way the packets go.
fn flow_information(members: &Avps<'_>) -> Result<Filter, Fault> {
    use FilterDirection::{Both, In, Out};

    // Ignoring either would let through more than the PCRF allowed.
    if let Some(field) = members.get(avp::SECURITY_PARAMETER_INDEX).or(members.get(avp::FLOW_LABEL))
    {
        return Err(Fault::invalid_value(&field, "is not a field that the gateway matches on"));
    }
    let tos = qos::tos(members)?;
    let written = match members.optional(avp::FLOW_DESCRIPTION)? {
        Some(description) => assign(parse(&description, Dialect::Assigned)?),
        None if tos.is_some() => Filter::everything(),
        None => return Err(Fault::missing(avp::FLOW_DESCRIPTION)),
    };
    let direction = choice(members, avp::FLOW_DIRECTION, &[Both, Out, In, Both])?;
    let direction = direction.unwrap_or(written.direction);
    Ok(Filter { tos, ..written.facing(direction) })
}

/// `assigned` is the subscriber, whichever end it was written at.
fn assign(mut filter: Filter) -> Filter {
    if filter.uses_assigned() && filter.access_end().address != Address::Assigned {
        std::mem::swap(&mut filter.source, &mut filter.destination);
    }
    filter
}
