//! A rule's filters: Flow-Description, and the Flow-Information of Gx.

use rwgate_diameter::{Avp, Avps, Fault, ResultCode, avp};
use rwgate_policy::Application;
use rwgate_policy::filter::{Address, Dialect, Filter, FilterDirection, FilterError};

use super::{choice, qos};

/// The filters, and the places of those that are [swapped](rwgate_policy::Definition::swapped).
pub(super) fn filters(
    application: Application,
    members: &Avps<'_>,
) -> Result<(Vec<Filter>, Vec<usize>), Fault> {
    let mut filters = Vec::new();
    let mut swapped = Vec::new();
    for member in members.clone() {
        let filter = match (member.id(), application) {
            (avp::FLOW_DESCRIPTION, Application::Rw) => parse(&member, Dialect::Rw)?,
            (avp::FLOW_DESCRIPTION, Application::Gx) => assign(parse(&member, Dialect::Assigned)?),
            (avp::FLOW_INFORMATION, _) => {
                let (written, direction) = flow_information(&member.members())?;
                if (written.direction, direction) == (FilterDirection::Out, FilterDirection::In) {
                    swapped.push(filters.len());
                }
                written.facing(direction)
            }
            _ => continue,
        };
        filters.push(filter);
    }
    Ok((filters, swapped))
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
fn flow_information(members: &Avps<'_>) -> Result<(Filter, FilterDirection), Fault> {
    use FilterDirection::{Both, In, Out};

    let tos = qos::tos(members)?;
    let written = match members.optional(avp::FLOW_DESCRIPTION)? {
        Some(description) => assign(parse(&description, Dialect::Assigned)?),
        None if tos.is_some() => Filter::everything(),
        None => return Err(Fault::missing(avp::FLOW_DESCRIPTION)),
    };
    let direction = choice(members, avp::FLOW_DIRECTION, &[Both, Out, In, Both])?;
    let direction = direction.unwrap_or(written.direction);
    Ok((Filter { tos, ..written }, direction))
}

/// `assigned` is the subscriber, whichever end it was written at.
fn assign(mut filter: Filter) -> Filter {
    if filter.uses_assigned() && filter.access_end().address != Address::Assigned {
        std::mem::swap(&mut filter.source, &mut filter.destination);
    }
    filter
}
