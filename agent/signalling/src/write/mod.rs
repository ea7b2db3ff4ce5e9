//! From the model to messages, and the grouped AVPs that answers and requests share.

mod answer;
mod credit;
mod refusal;

use std::net::SocketAddr;

use rwgate_diameter::{AvpId, Builder, Origin, avp};
use rwgate_policy::{Application, BoundRule, Correlation, RuleReport, RuleStatus, Subject};

use crate::codes;

/// This gateway, as its messages name it.
pub(crate) struct Writer {
    pub origin: Origin,
    pub state_id: u32,
}

/// One Charging-Rule-Report for each run of rules in the same state (clause 7.3.3.51).
fn reports(out: &mut Builder, application: Application, reports: &[RuleReport]) {
    let state = |report: &RuleReport| {
        (report.status, report.failure.map(|cause| codes::rule_failure(application, cause)))
    };
    for run in reports.chunk_by(|one, next| state(one) == state(next)) {
        out.group(avp::CHARGING_RULE_REPORT, |out| {
            for report in run {
                match &report.subject {
                    Subject::Rule(name) => out.octets(avp::CHARGING_RULE_NAME, name.as_bytes()),
                    Subject::Base(name) => out.text(
                        avp::CHARGING_RULE_BASE_NAME,
                        &String::from_utf8_lossy(name.as_bytes()),
                    ),
                };
            }
            let (status, failure) = state(&run[0]);
            let status = match status {
                RuleStatus::Active => 0,
                RuleStatus::Inactive => 1,
                RuleStatus::TemporarilyInactive => 2,
            };
            out.u32(avp::PCC_RULE_STATUS, status);
            optional(out, avp::RULE_FAILURE_CODE, failure);
        });
    }
}

fn bindings(out: &mut Builder, rules: &[BoundRule]) {
    for rule in rules {
        out.group(avp::BINDING_INFORMATION, |out| {
            out.group(avp::BINDING_INPUT_LIST, |out| transport_addresses(out, &rule.input));
            out.group(avp::BINDING_OUTPUT_LIST, |out| transport_addresses(out, &rule.output));
        });
    }
}

fn transport_addresses(out: &mut Builder, list: &[SocketAddr]) {
    for address in list {
        let port = address.port().into();
        match address {
            SocketAddr::V4(address) => out.group(avp::V4_TRANSPORT_ADDRESS, |out| {
                out.ipv4(avp::FRAMED_IP_ADDRESS, *address.ip()).u32(avp::PORT_NUMBER, port);
            }),
            SocketAddr::V6(address) => out.group(avp::V6_TRANSPORT_ADDRESS, |out| {
                out.ipv6_prefix(avp::FRAMED_IPV6_PREFIX, *address.ip(), 128);
                out.u32(avp::PORT_NUMBER, port);
            }),
        };
    }
}

/// One identifier covers the whole session, so it names no rules (clause 7.3.3.58).
fn correlation(out: &mut Builder, correlation: Option<Correlation>) {
    let Some(Correlation { address, id }) = correlation else { return };
    if let Some(address) = address {
        out.address(avp::ACCESS_NETWORK_CHARGING_ADDRESS, address);
    }
    out.group(avp::ACCESS_NETWORK_CHARGING_IDENTIFIER_GX, |out| {
        out.octets(avp::ACCESS_NETWORK_CHARGING_IDENTIFIER_VALUE, id);
    });
}

fn optional(out: &mut Builder, id: AvpId, value: Option<u32>) {
    if let Some(value) = value {
        out.u32(id, value);
    }
}
