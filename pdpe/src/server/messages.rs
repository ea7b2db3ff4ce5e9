//! The answers and requests that go to an application function.

use std::collections::BTreeSet;
use std::net::SocketAddr;

use rwgate_diameter::{Builder, Fault, Message, Origin, ResultCode, application, avp, command};
use rwgate_text::escape;

use super::context::{Context, Output};
use super::correlation::Correlation;
use crate::gq::{Action, Call, FlowId};
use crate::script::{Cause, Flows, Optional, write_end};

/// A request that waits for its answer.
pub(super) struct Asker<R> {
    pub(super) request: Message,
    pub(super) reply: R,
}

/// What a successful AAA tells.
pub(super) struct Authorized<'a> {
    pub(super) call: &'a Call,
    pub(super) token: Vec<u8>,
    pub(super) correlation: Option<&'a Correlation>,
    /// The input list and the output list.
    pub(super) binding: Option<(&'a [SocketAddr], &'a [SocketAddr])>,
}

impl<R> Asker<R> {
    pub(super) fn answer(self, context: &mut Context<R>, fill: impl FnOnce(&mut Builder)) {
        let mut out = Builder::answer(&self.request, &context.origin);
        if self.request.command() != command::SESSION_TERMINATION {
            out.u32(avp::AUTH_APPLICATION_ID, self.request.application());
        }
        fill(&mut out);
        context.outputs.push_back(Output::Answer(self.reply, out.finish()));
    }

    pub(super) fn refuse(self, context: &mut Context<R>, fault: &Fault) {
        let session = escape(self.request.session_id().unwrap_or_default());
        tracing::info!("{session:.200}: refused: {fault}");
        self.answer(context, |out| _ = out.fault(fault));
    }

    pub(super) fn succeed(self, context: &mut Context<R>) {
        self.answer(context, |out| _ = out.result(ResultCode::SUCCESS));
    }

    /// Gq, 6.3.2, and Gq', 7.1.2.
    pub(super) fn authorize(self, context: &mut Context<R>, what: &Authorized<'_>) {
        let is_gq = !what.call.is_gq_prime();
        self.answer(context, |out| {
            out.result(ResultCode::SUCCESS).flagged(avp::AUTHORIZATION_TOKEN, is_gq, &what.token);
            if let Some(correlation) = what.correlation {
                correlation.write(out, is_gq);
            }
            if let Some((input, output)) = what.binding {
                out.group(avp::BINDING_INFORMATION, |out| {
                    for (id, ends) in
                        [(avp::BINDING_INPUT_LIST, input), (avp::BINDING_OUTPUT_LIST, output)]
                    {
                        out.group(id, |out| ends.iter().for_each(|&end| write_end(out, end)));
                    }
                });
            }
            out.maybe_u32(avp::RESERVATION_PRIORITY, what.call.priority())
                .maybe_u32(avp::AUTHORIZATION_LIFETIME, what.call.lifetime());
        });
    }
}

/// A RAR or an ASR.
#[derive(Default)]
pub(super) struct Notice<'a> {
    /// Absent in an ASR.
    pub(super) action: Option<Action>,
    pub(super) correlation: Option<&'a Correlation>,
    /// Empty if the whole session is meant.
    pub(super) flows: BTreeSet<FlowId>,
    pub(super) cause: Option<Cause>,
}

impl Notice<'_> {
    /// Gq, 6.3.3 and 6.3.7. Neither grammar has the base protocol's Re-Auth-Request-Type.
    pub(super) fn write(&self, session_id: &str, origin: &Origin, to: &Origin) -> Message {
        let code = if self.action.is_some() { command::RE_AUTH } else { command::ABORT_SESSION };
        let mut out = Builder::request(code, application::GQ);
        out.text(avp::SESSION_ID, session_id)
            .origin(origin)
            .octets(avp::DESTINATION_REALM, &to.realm)
            .octets(avp::DESTINATION_HOST, &to.host)
            .u32(avp::AUTH_APPLICATION_ID, application::GQ)
            .maybe_u32(avp::SPECIFIC_ACTION, self.action.map(|action| action as u32));
        if let Some(correlation) = self.correlation {
            correlation.write(&mut out, true);
        }
        let flows = Vec::from_iter(&self.flows);
        for of_one in flows.chunk_by(|a, b| a.component == b.component) {
            let numbers = of_one.iter().map(|id| id.flow).collect();
            Flows { component: of_one[0].component, numbers }.write(&mut out);
        }
        out.maybe_u32(avp::ABORT_CAUSE, self.cause);
        out.finish()
    }
}
