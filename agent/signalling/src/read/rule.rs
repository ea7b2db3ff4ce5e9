//! Charging-Rule-Definition (clause 7.3.3.39).

use std::net::{IpAddr, SocketAddr};

use rwgate_diameter::{Avps, Fault, ResultCode, avp};
use rwgate_policy::filter::Filter;
use rwgate_policy::{
    Application, Cause, Charging, Definition, FirewallMode, Install, Installed, Latching,
    MeteringMethod, Name, Placement, Refusal, ReportingLevel, Subject,
};

use super::{Reader, choice, decision, filters, name, number, qos};
use crate::codes::FLOW_STATUSES;

impl Reader {
    pub(super) fn rule(
        self,
        members: &Avps<'_>,
        mut placement: Placement,
    ) -> Result<Install, Fault> {
        let name: Option<Name> = members.get(avp::CHARGING_RULE_NAME).map(|avp| avp.data().into());
        let definition = filters::filters(self.application, members)
            .map_err(|fault| (Cause::UnreadableFilter, fault))
            .and_then(|filters| {
                self.definition(members, filters, &mut placement)
                    .map_err(|fault| (Cause::UnreadableValue, fault))
            });
        let (cause, mut fault) = match definition {
            Ok(definition) => {
                return Ok(Install {
                    what: Installed::Definition(Box::new(definition)),
                    placement,
                });
            }
            Err(failure) => failure,
        };
        // A passed limit is answered with a report, which is the engine's to make.
        let over_limit = fault.result == ResultCode::INSUFFICIENT_RESOURCES;
        let mut refusal =
            Refusal::new(if over_limit { Cause::Resources } else { cause }, &fault.message);
        if let Some(name) = name {
            refusal = refusal.about(Subject::Rule(name));
        }
        if self.lenient || over_limit {
            return Ok(Install { what: Installed::Unreadable(refusal), placement });
        }
        fault.message = refusal.message;
        Err(fault)
    }

    fn definition(
        self,
        members: &Avps<'_>,
        filters: Vec<Filter>,
        placement: &mut Placement,
    ) -> Result<Definition, Fault> {
        use FirewallMode::{Dynamic, Inspect, Stateful, Static};
        use MeteringMethod::{Both, Duration, Volume};
        use ReportingLevel::{RatingGroup, Service};

        // Gx has since added AF_SIGNALLING, and a level for sponsored services.
        let (usages, levels): (&[_], &[_]) = match self.application {
            Application::Rw => (&[false, true], &[Service, RatingGroup]),
            Application::Gx => (&[false, true, false], &[Service, RatingGroup, Service]),
        };
        let mut definition = Definition {
            name: members.require(avp::CHARGING_RULE_NAME)?.data().into(),
            filters,
            status: choice(members, avp::FLOW_STATUS, &FLOW_STATUSES)?,
            rtcp: choice(members, avp::FLOW_USAGE, usages)?,
            precedence: number(members, avp::PRECEDENCE)?,
            qos: None,
            may_downgrade: choice(members, avp::QOS_DOWNGRADABLE, &[false, true])?,
            priority: qos::priority(members)?,
            binding: binding(members)?,
            latching: choice(
                members,
                avp::LATCHING_INDICATION,
                &[Latching::Latch, Latching::Relatch],
            )?,
            firewall: choice(
                members,
                avp::DYNAMIC_FIREWALL_WORKING_MODE,
                &[Static, Dynamic, Stateful, Inspect],
            )?,
            charging: Charging {
                metering: choice(members, avp::METERING_METHOD, &[Duration, Volume, Both])?,
                level: choice(members, avp::REPORTING_LEVEL, levels)?,
                rating_group: number(members, avp::RATING_GROUP)?,
                service: number(members, avp::SERVICE_IDENTIFIER)?,
                application_id: name(members, avp::AF_CHARGING_IDENTIFIER)?,
            },
            multicast: decision::multicast(members)?,
        };
        if let Some(information) = members.optional(avp::QOS_INFORMATION)? {
            let information = information.members();
            definition.qos = Some(self.qos(&information)?);
            definition.priority = definition.priority.or(qos::priority(&information)?);
            placement.bearer =
                placement.bearer.take().or(name(&information, avp::BEARER_IDENTIFIER)?);
        }
        Ok(definition)
    }
}

/// The input list in wire order, whatever the families.
fn binding(members: &Avps<'_>) -> Result<Option<Vec<SocketAddr>>, Fault> {
    let Some(information) = members.optional(avp::BINDING_INFORMATION)? else { return Ok(None) };
    let mut endpoints = Vec::new();
    for element in information.members().require(avp::BINDING_INPUT_LIST)?.members() {
        let parts = element.members();
        let address: IpAddr = match element.id() {
            avp::V4_TRANSPORT_ADDRESS => parts.require(avp::FRAMED_IP_ADDRESS)?.ipv4()?.into(),
            avp::V6_TRANSPORT_ADDRESS => {
                parts.require(avp::FRAMED_IPV6_PREFIX)?.ipv6_prefix()?.ip().into()
            }
            _ => continue,
        };
        let port = parts.require(avp::PORT_NUMBER)?;
        let too_high = |_| Fault::invalid_value(&port, "must be at most 65535");
        endpoints.push(SocketAddr::new(address, port.u32()?.try_into().map_err(too_high)?));
    }
    Ok(Some(endpoints))
}
