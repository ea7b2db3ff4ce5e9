//! What an application function sends.

use std::net::IpAddr;

use rwgate_diameter::{Builder, Identity, Message, Origin, application, avp, command};

use super::{Component, Request, UpDown};
use crate::script::{Optional, write_end};

/// The start of an AAR or a STR.
pub fn af_request(code: u32, session_id: &str, origin: &Origin, realm: &Identity) -> Builder {
    let mut out = Builder::request(code, application::GQ);
    out.text(avp::SESSION_ID, session_id)
        .u32(avp::AUTH_APPLICATION_ID, application::GQ)
        .origin(origin)
        .octets(avp::DESTINATION_REALM, realm);
    out
}

/// A STR.
pub fn termination(session_id: &str, origin: &Origin, realm: &Identity) -> Message {
    const LOGOUT: u32 = 1;
    let mut out = af_request(command::SESSION_TERMINATION, session_id, origin, realm);
    out.u32(avp::TERMINATION_CAUSE, LOGOUT);
    out.finish()
}

impl Request {
    /// As an AAR (Gq', 7.1.1).
    pub fn write(&self, session_id: &str, origin: &Origin, realm: &Identity) -> Message {
        let mut out = af_request(command::AA, session_id, origin, realm);
        for component in &self.components {
            out.group(avp::MEDIA_COMPONENT_DESCRIPTION, |out| write_component(out, component));
        }
        for grouping in &self.groupings {
            out.group(avp::FLOW_GROUPING, |out| grouping.iter().for_each(|it| it.write(out)));
        }
        if let Some(id) = &self.charging_id {
            out.octets(avp::AF_CHARGING_IDENTIFIER, id);
        }
        out.maybe_u32(avp::SIP_FORKING_INDICATION, self.forked.then_some(1_u32));
        for &action in &self.actions {
            out.u32(avp::SPECIFIC_ACTION, action as u32);
        }
        out.texts(avp::USER_NAME, &self.user);
        if let Some(ends) = &self.binding {
            out.group(avp::BINDING_INFORMATION, |out| {
                out.group(avp::BINDING_INPUT_LIST, |out| {
                    for &end in ends {
                        write_end(out, end);
                    }
                });
            });
        }
        out.maybe_u32(avp::LATCHING_INDICATION, self.latch)
            .maybe_u32(avp::RESERVATION_PRIORITY, self.priority);
        // The group is written even when it is empty, since it is what marks a request as Gq'.
        if self.gq_prime || self.address.is_some() {
            out.group(avp::GLOBALLY_UNIQUE_ADDRESS, |out| match self.address {
                Some(IpAddr::V4(address)) => _ = out.ipv4(avp::FRAMED_IP_ADDRESS, address),
                Some(IpAddr::V6(address)) => {
                    out.ipv6_prefix(avp::FRAMED_IPV6_PREFIX, address, 128);
                }
                None => {}
            });
        }
        out.maybe_u32(avp::AUTHORIZATION_LIFETIME, self.lifetime);
        out.finish()
    }
}

fn write_component(out: &mut Builder, component: &Component) {
    out.u32(avp::MEDIA_COMPONENT_NUMBER, component.number);
    for (&number, flow) in &component.flows {
        out.group(avp::MEDIA_SUB_COMPONENT, |out| {
            out.u32(avp::FLOW_NUMBER, number);
            for filter in &flow.filters {
                out.text(avp::FLOW_DESCRIPTION, filter.as_str());
            }
            out.maybe_u32(avp::FLOW_STATUS, flow.status).maybe_u32(avp::FLOW_USAGE, flow.usage);
            write_bandwidth(out, flow.bandwidth);
        });
    }
    out.maybe_u32(avp::MEDIA_TYPE, component.media_type.map(|kind| kind as u32));
    write_bandwidth(out, component.bandwidth);
    out.maybe_u32(avp::FLOW_STATUS, component.status)
        .maybe_u32(avp::RS_BANDWIDTH, component.rtcp_senders)
        .maybe_u32(avp::RR_BANDWIDTH, component.rtcp_receivers)
        .maybe_u32(avp::RESERVATION_PRIORITY, component.priority)
        .texts(avp::MEDIA_AUTHORIZATION_CONTEXT_ID, &component.contexts);
}

fn write_bandwidth(out: &mut Builder, bandwidth: UpDown<Option<u32>>) {
    out.maybe_u32(avp::MAX_REQUESTED_BANDWIDTH_UL, bandwidth.uplink)
        .maybe_u32(avp::MAX_REQUESTED_BANDWIDTH_DL, bandwidth.downlink);
}
