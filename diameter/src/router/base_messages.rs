//! The messages that a node writes and reads by itself.

use std::net::IpAddr;

use rwgate_text::escape;

use crate::{
    Builder, Config, Fault, Flags, Message, Origin, ResultCode, application, avp, command, vendor,
};

/// Disconnect-Cause: the sender will be back.
pub(super) const REBOOTING: u32 = 0;

/// What a CER or CEA says of its sender.
#[derive(Debug, Clone)]
pub(super) struct Capabilities {
    pub(super) origin: Origin,
    pub(super) origin_state_id: u32,
    pub(super) applications: Vec<u32>,
    /// It offers only the in-band TLS of RFC 3588.
    pub(super) needs_inband_tls: bool,
}

impl Capabilities {
    pub(super) fn read(message: &Message) -> Result<Self, Fault> {
        message.validate()?;
        let grouped = message.every(avp::VENDOR_SPECIFIC_APPLICATION_ID).flat_map(|g| g.members());
        let applications = message.avps().chain(grouped).filter_map(|avp| match avp.id() {
            avp::AUTH_APPLICATION_ID => avp.u32().ok(),
            avp::ACCT_APPLICATION_ID => avp.u32().ok().filter(|&id| id == application::RELAY),
            _ => None,
        });
        let security = message.every(avp::INBAND_SECURITY_ID).flat_map(|id| id.u32()).min();
        Ok(Self {
            origin: Origin {
                host: message.require(avp::ORIGIN_HOST)?.identity()?,
                realm: message.require(avp::ORIGIN_REALM)?.identity()?,
            },
            origin_state_id: message.get(avp::ORIGIN_STATE_ID).map_or(Ok(0), |id| id.u32())?,
            applications: applications.collect(),
            needs_inband_tls: security.is_some_and(|lowest| lowest != 0),
        })
    }
}

pub(super) fn cer(config: &Config, local: &[IpAddr], applications: &[u32]) -> Message {
    let mut cer = Builder::request(command::CAPABILITIES_EXCHANGE, application::BASE);
    cer.origin(&config.origin);
    advertise(cer, config, local, applications)
}

pub(super) fn cea(
    config: &Config,
    cer: &Message,
    local: &[IpAddr],
    outcome: Result<&[u32], &Fault>,
) -> Message {
    let mut cea = Builder::answer(cer, &config.origin);
    match outcome {
        Ok(_) => cea.result(ResultCode::SUCCESS),
        Err(fault) => cea.fault(fault),
    };
    advertise(cea, config, local, outcome.unwrap_or_default())
}

/// Rw, 7.2.6.
fn advertise(mut out: Builder, config: &Config, local: &[IpAddr], applications: &[u32]) -> Message {
    for &address in local {
        out.address(avp::HOST_IP_ADDRESS, address);
    }
    out.u32(avp::VENDOR_ID, vendor::ITU_T).text(avp::PRODUCT_NAME, &config.product_name);
    state_id(&mut out, config);
    for supported in [vendor::ETSI, vendor::TGPP, vendor::ITU_T] {
        out.u32(avp::SUPPORTED_VENDOR_ID, supported);
    }
    for &id in applications {
        match id {
            application::RW | application::GX | application::GQ | application::RX => {
                let owner = if id == application::RW { vendor::ITU_T } else { vendor::TGPP };
                out.group(avp::VENDOR_SPECIFIC_APPLICATION_ID, |group| {
                    group.u32(avp::VENDOR_ID, owner).u32(avp::AUTH_APPLICATION_ID, id);
                })
            }
            _ => out.u32(avp::AUTH_APPLICATION_ID, id),
        };
    }
    out.finish()
}

fn state_id(out: &mut Builder, config: &Config) {
    if config.origin_state_id != 0 {
        out.u32(avp::ORIGIN_STATE_ID, config.origin_state_id);
    }
}

pub(super) fn dwr(config: &Config) -> Message {
    let mut dwr = Builder::request(command::DEVICE_WATCHDOG, application::BASE);
    state_id(dwr.origin(&config.origin), config);
    dwr.finish()
}

pub(super) fn dpr(config: &Config) -> Message {
    let mut dpr = Builder::request(command::DISCONNECT_PEER, application::BASE);
    dpr.origin(&config.origin).u32(avp::DISCONNECT_CAUSE, REBOOTING);
    dpr.finish()
}

/// A DWA or a DPA.
pub(super) fn success(config: &Config, request: &Message) -> Message {
    let mut answer = Builder::answer(request, &config.origin);
    answer.result(ResultCode::SUCCESS);
    if request.command() == command::DEVICE_WATCHDOG {
        state_id(&mut answer, config);
    }
    answer.finish()
}

/// An error answer that a strict decoder takes: it has what its command's grammar requires, or
/// else the E bit, which selects the generic grammar (RFC 6733, 7.1.5).
pub(super) fn refusal(config: &Config, request: &Message, fault: &Fault) -> Message {
    let mut answer = Builder::answer(request, &config.origin);
    answer.fault(fault);
    let required: &[_] = match request.command() {
        _ if fault.result.is_protocol_error() => &[],
        command::POLICY_INSTALL => &[avp::PI_REQUEST_TYPE, avp::PI_REQUEST_NUMBER],
        command::CREDIT_CONTROL => {
            &[avp::AUTH_APPLICATION_ID, avp::CC_REQUEST_TYPE, avp::CC_REQUEST_NUMBER]
        }
        _ => &[],
    };
    let mut complete = request.application() == application::BASE || request.session_id().is_some();
    for &id in required {
        match request.get(id).map(|avp| avp.u32()) {
            Some(Ok(value)) => _ = answer.u32(id, value),
            _ => complete = false,
        }
    }
    // Rw, 6.1.2.1: a server that keeps no state knows its session only by these.
    if request.application() == application::RW && request.command() != command::ABORT_SESSION {
        for class in request.every(avp::CLASS) {
            answer.copy(&class);
        }
    }
    if !complete {
        answer.header_mut().flags = answer.header_mut().flags | Flags::ERROR;
    }
    answer.finish()
}

/// An answer's result and Error-Message, for the log.
pub(super) fn describe_result(answer: &Message) -> String {
    let result = answer.result().map_or("no result".to_owned(), |result| result.to_string());
    match answer.get(avp::ERROR_MESSAGE) {
        Some(text) => format!("{result}: {:.200}", escape(text.data())),
        None => result,
    }
}
