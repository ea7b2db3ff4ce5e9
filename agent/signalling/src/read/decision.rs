//! The command level of a PIR, RAR or CCA.

use std::collections::BTreeSet;

use rwgate_diameter::{Avp, Avps, Fault, avp};
use rwgate_policy::{
    Application, Decision, Event, Install, Installed, Lifetime, Placement, Prefix, Qos, Subject,
};

use super::{Reader, choice, name, number, qos};
use crate::codes;

/// What says which session is meant, besides the Session-Id.
pub(super) fn identity(avps: &Avps<'_>) -> Result<Decision, Fault> {
    Ok(Decision {
        stateless: choice(avps, avp::AUTH_SESSION_STATE, &[false, true])?.unwrap_or(false),
        class: name(avps, avp::CLASS)?,
        ..Decision::default()
    })
}

pub(super) fn subscriber(avps: &Avps<'_>, decision: Decision) -> Result<Decision, Fault> {
    Ok(Decision {
        user_name: name(avps, avp::USER_NAME)?,
        called_station: name(avps, avp::CALLED_STATION_ID)?,
        addresses: avps.clone().filter_map(|avp| prefix(&avp)).collect::<Result<_, _>>()?,
        ..decision
    })
}

/// `None` if the AVP is neither Framed-IP-Address nor Framed-IPv6-Prefix.
fn prefix(avp: &Avp<'_>) -> Option<Result<Prefix, Fault>> {
    match avp.id() {
        avp::FRAMED_IP_ADDRESS => Some(avp.address().map(Prefix::from)),
        avp::FRAMED_IPV6_PREFIX => Some(avp.ipv6_prefix().and_then(|network| {
            Prefix::new(network.ip().into(), network.prefix())
                .ok_or_else(|| Fault::invalid_value(avp, "is longer than 128 bits"))
        })),
        _ => None,
    }
}

/// The groups of every Multicast ACL among `avps`, if there is one.
pub(super) fn multicast(avps: &Avps<'_>) -> Result<Option<Vec<Prefix>>, Fault> {
    let mut groups = None;
    for list in avps.every(avp::MULTICAST_ACL) {
        let groups: &mut Vec<_> = groups.get_or_insert_default();
        for member in list.members() {
            let Some(range) = prefix(&member).transpose()? else { continue };
            if !range.first().is_multicast() {
                return Err(Fault::invalid_value(&member, "in a Multicast ACL must be multicast"));
            }
            groups.push(range);
        }
    }
    Ok(groups)
}

impl Reader {
    pub(super) fn decision(self, avps: &Avps<'_>, start: Decision) -> Result<Decision, Fault> {
        let mut decision = Decision {
            priority: qos::priority(avps)?,
            lifetime: lifetime(avps)?,
            multicast: multicast(avps)?,
            bearer_control_mode: choice(avps, avp::BEARER_CONTROL_MODE, &[0, 1, 2])?,
            ..start
        };
        self.events(avps, &mut decision)?;
        for avp in avps.clone() {
            match avp.id() {
                avp::CHARGING_RULE_REMOVE => {
                    decision.remove.extend(avp.members().filter_map(|member| subject(&member)));
                }
                avp::CHARGING_RULE_INSTALL => {
                    self.installs(&avp.members(), &mut decision.install)?;
                }
                avp::QOS_INFORMATION => self.shared_qos(&avp.members(), &mut decision)?,
                _ => {}
            }
        }
        if self.application == Application::Gx
            && let Some(bearer) = avps.optional(avp::DEFAULT_EPS_BEARER_QOS)?
        {
            let class = number(&bearer.members(), avp::QOS_CLASS_IDENTIFIER)?;
            decision.qos.get_or_insert_default().merge(&Qos { class, ..Qos::default() });
        }
        Ok(decision)
    }

    fn shared_qos(self, members: &Avps<'_>, decision: &mut Decision) -> Result<(), Fault> {
        let qos = self.qos(members)?;
        if let Some(bearer) = name(members, avp::BEARER_IDENTIFIER)? {
            decision.bearers.push((bearer, qos));
        } else {
            decision.qos.get_or_insert_default().merge(&qos);
            decision.priority = decision.priority.or(qos::priority(members)?);
        }
        if self.application == Application::Gx {
            let aggregate = qos::aggregate(members)?;
            let earlier = &mut decision.aggregate;
            earlier.uplink = aggregate.uplink.or(earlier.uplink);
            earlier.downlink = aggregate.downlink.or(earlier.downlink);
        }
        Ok(())
    }

    fn events(self, avps: &Avps<'_>, decision: &mut Decision) -> Result<(), Fault> {
        let mut cleared = false;
        for trigger in avps.every(avp::EVENT_TRIGGER) {
            let value = trigger.u32()?;
            if self.application == Application::Rw && value == codes::SYNCHRONIZATION_FLAG {
                decision.synchronize = true;
                continue;
            }
            let events = decision.events.get_or_insert_default();
            let is_it = |&event: &Event| codes::event_trigger(self.application, event) == value;
            match Event::ALL.into_iter().find(is_it) {
                Some(event) => events.push(event),
                None if value == codes::no_event_trigger(self.application) => cleared = true,
                // Gx has dozens more, of things that never happen at this gateway.
                None if self.lenient => {}
                None => return Err(Fault::invalid_value(&trigger, "must be from 0 to 10")),
            }
        }
        if cleared {
            decision.events = Some(Vec::new());
        }
        Ok(())
    }

    fn installs(self, members: &Avps<'_>, installs: &mut Vec<Install>) -> Result<(), Fault> {
        let placement = Placement {
            bearer: name(members, avp::BEARER_IDENTIFIER)?,
            logical_access_id: name(members, avp::LOGICAL_ACCESS_ID)?,
            physical_access_id: name(members, avp::PHYSICAL_ACCESS_ID)?,
        };
        let mut defined = BTreeSet::new();
        for definition in members.every(avp::CHARGING_RULE_DEFINITION) {
            installs.push(self.rule(&definition.members(), placement.clone())?);
            defined.extend(definition.members().get(avp::CHARGING_RULE_NAME).map(|avp| avp.data()));
        }
        // A name beside its definition refers to that, and to no predefined rule (clause 7.3.3.37).
        let others = members.clone().filter(|member| {
            member.id() != avp::CHARGING_RULE_NAME || !defined.contains(member.data())
        });
        installs.extend(others.filter_map(|member| subject(&member)).map(|subject| Install {
            what: Installed::Predefined(subject),
            placement: placement.clone(),
        }));
        Ok(())
    }
}

fn subject(avp: &Avp<'_>) -> Option<Subject> {
    match avp.id() {
        avp::CHARGING_RULE_NAME => Some(Subject::Rule(avp.data().into())),
        avp::CHARGING_RULE_BASE_NAME => Some(Subject::Base(avp.data().into())),
        _ => None,
    }
}

/// RFC 6733 section 8.9.
fn lifetime(avps: &Avps<'_>) -> Result<Option<Lifetime>, Fault> {
    let grace_seconds = number(avps, avp::AUTH_GRACE_PERIOD)?.unwrap_or(0);
    Ok(number(avps, avp::AUTHORIZATION_LIFETIME)?.map(|seconds| match seconds {
        u32::MAX => Lifetime::Unlimited,
        _ => Lifetime::Limited { seconds, grace_seconds },
    }))
}
