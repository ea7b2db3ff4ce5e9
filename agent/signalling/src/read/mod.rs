//! From messages to the model.

mod decision;
mod filters;
mod qos;
mod rule;

use rwgate_diameter::{Avp, AvpId, Avps, Fault, Message, PeerInfo, ResultCode, avp, command};
use rwgate_policy::{Application, CreditAnswer, Decision, Name, Procedure, Request, Sender};

use crate::codes;

/// How a decision is to be read.
#[derive(Clone, Copy)]
struct Reader {
    application: Application,
    /// It is taken rule by rule, so a fault in one rule is a failure of that rule alone.
    lenient: bool,
}

pub(crate) fn request(peer: &PeerInfo, message: &Message) -> Result<Request, Fault> {
    let session_id = message.require(avp::SESSION_ID)?.data().into();
    let sender = sender(peer, message)?;
    let application = sender.application;
    let named = message.require(avp::AUTH_APPLICATION_ID)?;
    if named.u32()? != message.application() {
        return Err(Fault::invalid_value(&named, "must be the application of the header"));
    }
    // Clause 7.2.5. The node has compared them with our own.
    message.require(avp::DESTINATION_REALM)?;
    message.require(avp::DESTINATION_HOST)?;

    let (procedure, number) = match (message.command(), application) {
        (command::POLICY_INSTALL, Application::Rw) => {
            let kind = message.require(avp::PI_REQUEST_TYPE)?;
            let procedure = match kind.u32()? {
                1 => Procedure::Initiate,
                2 => Procedure::Modify,
                3 => Procedure::Terminate,
                _ => return Err(Fault::invalid_value(&kind, "must be 1, 2 or 3")),
            };
            (procedure, Some(message.require(avp::PI_REQUEST_NUMBER)?.u32()?))
        }
        (command::RE_AUTH, _) => {
            choose(&message.require(avp::RE_AUTH_REQUEST_TYPE)?, &[(), ()])?;
            let released =
                application == Application::Gx && message.get(avp::SESSION_RELEASE_CAUSE).is_some();
            (if released { Procedure::Release } else { Procedure::Reauthorize }, None)
        }
        (command::ABORT_SESSION, _) => (Procedure::Terminate, None),
        (other, _) => {
            let reason = format!("command {other} is not served in this application");
            return Err(Fault::new(ResultCode::COMMAND_UNSUPPORTED, reason));
        }
    };

    let avps = message.avps();
    let identity = decision::identity(&avps)?;
    if identity.stateless && identity.class.is_none() && number.is_some() {
        // Clause 7.4.1.
        return Err(Fault::missing(avp::CLASS));
    }
    let reader = Reader { application, lenient: application == Application::Gx };
    let decision = match procedure {
        // Nothing else that a termination carries should be able to keep the gates open.
        Procedure::Terminate | Procedure::Release => identity,
        Procedure::Modify | Procedure::Reauthorize => reader.decision(&avps, identity)?,
        Procedure::Initiate => reader.decision(&avps, decision::subscriber(&avps, identity)?)?,
    };
    Ok(Request { sender, session_id, procedure, number, decision })
}

/// Reads a CCA. The node has matched it to its request.
pub(crate) fn answer(peer: &PeerInfo, message: &Message) -> CreditAnswer {
    let granted = || {
        let sender = sender(peer, message)?;
        let reader = Reader { application: sender.application, lenient: true };
        let avps = message.avps();
        let decision: Decision = reader.decision(&avps, decision::identity(&avps)?)?;
        Ok(CreditAnswer::Granted(sender, Box::new(decision)))
    };
    match message.result() {
        Some(result) if result.is_success() => granted().unwrap_or_else(|fault| unreadable(&fault)),
        // These come from relays, and from servers that are too busy to decide.
        Some(result) if result.is_protocol_error() => CreditAnswer::Undelivered,
        Some(ResultCode::UNKNOWN_SESSION_ID) => CreditAnswer::UnknownSession,
        Some(result) => CreditAnswer::Refused(match message.get(avp::ERROR_MESSAGE) {
            Some(text) => {
                let start = text.data().get(..256).unwrap_or(text.data());
                format!("the PD-PE answered {result}: {}", Name::from(start))
            }
            None => format!("the PD-PE answered {result}"),
        }),
        None => unreadable(&Fault::missing(avp::RESULT_CODE)),
    }
}

pub(crate) fn unreadable(fault: &Fault) -> CreditAnswer {
    CreditAnswer::Unreadable(format!("the PD-PE's answer cannot be read: {}", fault.message))
}

fn sender(peer: &PeerInfo, message: &Message) -> Result<Sender, Fault> {
    let application = codes::application_of(message.application()).ok_or_else(|| {
        Fault::new(ResultCode::APPLICATION_UNSUPPORTED, "the gateway speaks only Rw and Gx")
    })?;
    let identity = |id| Ok::<Name, Fault>(message.require(id)?.identity()?.as_str().into());
    Ok(Sender {
        application,
        peer_realm: peer.realm.as_str().into(),
        host: identity(avp::ORIGIN_HOST)?,
        realm: identity(avp::ORIGIN_REALM)?,
        state_id: number(&message.avps(), avp::ORIGIN_STATE_ID)?,
    })
}

fn number(avps: &Avps<'_>, id: AvpId) -> Result<Option<u32>, Fault> {
    avps.optional(id)?.map(|avp| avp.u32()).transpose()
}

fn name(avps: &Avps<'_>, id: AvpId) -> Result<Option<Name>, Fault> {
    Ok(avps.optional(id)?.map(|avp| avp.data().into()))
}

/// An enumeration whose values are the positions in `meanings`.
fn choice<T: Copy>(avps: &Avps<'_>, id: AvpId, meanings: &[T]) -> Result<Option<T>, Fault> {
    avps.optional(id)?.map(|avp| choose(&avp, meanings)).transpose()
}

fn choose<T: Copy>(avp: &Avp<'_>, meanings: &[T]) -> Result<T, Fault> {
    let value = avp.u32()?;
    meanings.get(value as usize).copied().ok_or_else(|| {
        Fault::invalid_value(
            avp,
            format_args!("must be from 0 to {}, not {value}", meanings.len() - 1),
        )
    })
}
