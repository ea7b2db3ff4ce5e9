//! An AAR's way to the gateway and back. A call changes only when the gateway has agreed.

use std::net::SocketAddr;
use std::time::Instant;

use rwgate_diameter::{Fault, Origin, ResultCode};
use rwgate_text::escape;

use super::{Flight, Outcome, Phase, Session, unknown_session};
use crate::Command;
use crate::gq::{Action, Call, Request, results};
use crate::script::{Cause, Latch};
use crate::server::RETRY;
use crate::server::context::Context;
use crate::server::messages::{Asker, Authorized};

pub(super) struct Change<R> {
    next: Call,
    /// Absent in a repair, which only repeats the call as it is.
    request: Option<Request>,
    asker: Option<Asker<R>>,
    /// It is the PIR.
    pub(super) opens: bool,
}

impl<R> Session<R> {
    pub(super) fn authorize(
        &mut self,
        context: &mut Context<R>,
        now: Instant,
        request: Request,
        asker: Option<Asker<R>>,
    ) {
        // Only Gq's request for service information lets a RAA change the session (Gq', 5.1.2).
        if asker.is_none() && !self.call.wants(Action::ServiceInformation) {
            return;
        }
        if self.phase != Phase::Live {
            return self.fail(context, now, asker, &unknown_session());
        }
        let next = match self.call.apply(&request, context.default_rate) {
            Ok(next) => next,
            Err(fault) => return self.fail(context, now, asker, &fault),
        };
        let opens = self.gateway.is_none();
        if opens && next.grants().is_empty() {
            // Gq, 5.1.1: a session may begin with nothing but its token.
            self.call = next;
            return self.accept(context, now, &request, asker, &[]);
        }
        if opens {
            match context.gateways.choose(next.subscriber()) {
                Ok(gateway) => self.gateway = Some(gateway),
                Err(fault) => return self.fail(context, now, asker, &fault),
            }
        }
        self.push(context, now, Change { next, request: Some(request), asker, opens });
    }

    pub(super) fn repair(&mut self, context: &mut Context<R>, now: Instant) {
        let change = Change { next: self.call.clone(), request: None, asker: None, opens: false };
        self.push(context, now, change);
    }

    fn push(&mut self, context: &mut Context<R>, now: Instant, change: Change<R>) {
        self.released.clear();
        let relatch = change.request.as_ref().is_some_and(|it| it.latch == Some(Latch::Relatch));
        let step = change.next.decision(&self.installed, relatch);
        let command = if change.opens { Command::Pir } else { Command::Rar };
        self.send(context, now, command, &step, Flight::Change(Box::new(change)));
    }

    pub(super) fn changed(
        &mut self,
        context: &mut Context<R>,
        now: Instant,
        change: Change<R>,
        outcome: Outcome,
    ) {
        let Change { next, request, asker, opens } = change;
        if self.phase != Phase::Live {
            return self.fail(context, now, asker, &unknown_session());
        }
        let general = request
            .as_ref()
            .map_or(ResultCode::UNABLE_TO_COMPLY, |it| results::general(&self.call, it));
        let (fault, in_doubt) = match outcome {
            Outcome::Answered(answer) if answer.is_success() => {
                let Some(request) = &request else {
                    self.installed = next.grants().keys().copied().collect();
                    return;
                };
                match next.binding_outputs(request, &answer.bindings) {
                    Ok(outputs) => {
                        self.installed = next.grants().keys().copied().collect();
                        self.call = next;
                        self.call.release(&self.released);
                        let is_news = self.take_correlation(&answer.message);
                        self.accept(context, now, request, asker, &outputs);
                        if is_news {
                            self.report_correlation(context);
                        }
                        return;
                    }
                    Err(fault) => (fault, true),
                }
            }
            Outcome::Answered(answer)
                if !opens && answer.result_code() == ResultCode::UNKNOWN_SESSION_ID =>
            {
                self.gateway = None;
                self.fail(context, now, asker, &results::refused(&answer, general));
                return self.abort(context, now, Cause::Released, "the gateway has lost it");
            }
            Outcome::Answered(answer) => (results::refused(&answer, general), false),
            Outcome::Unanswered(failure) => (results::unreached(&failure), true),
            Outcome::Unsent(failure) => (results::unreached(&failure), false),
        };
        if opens && !in_doubt {
            self.gateway = None;
        }
        self.fail(context, now, asker, &fault);
        if request.is_none() && fault.result.is_protocol_error() {
            self.retry = Some(now + RETRY);
        } else if request.is_none() || (opens && in_doubt) {
            self.abort(context, now, Cause::BearerResources, "its rules are in doubt");
        } else if in_doubt {
            // The application function is told that nothing changed, so that must be made true.
            self.installed.extend(next.grants().keys());
            self.retry = Some(now);
        }
    }

    fn accept(
        &mut self,
        context: &mut Context<R>,
        now: Instant,
        request: &Request,
        asker: Option<Asker<R>>,
        outputs: &[SocketAddr],
    ) {
        self.refresh(now);
        let id = escape(&self.id);
        let rules = self.call.grants().len();
        if let Some(Origin { host, .. }) = &self.gateway {
            tracing::info!(
                "{id}: {rules} rules at {host} as {}",
                context.rw_session_id(self.number)
            );
        }
        if let Some(asker) = asker {
            let authorized = Authorized {
                call: &self.call,
                token: context.token(self.number),
                correlation: self.correlation.as_ref(),
                binding: request.binding.as_deref().map(|input| (input, outputs)),
            };
            asker.authorize(context, &authorized);
        }
    }

    /// A session whose first request fails never was.
    fn fail(
        &mut self,
        context: &mut Context<R>,
        now: Instant,
        asker: Option<Asker<R>>,
        fault: &Fault,
    ) {
        if let Some(asker) = asker {
            asker.refuse(context, fault);
        } else {
            tracing::warn!("{}: not applied: {fault}", escape(&self.id));
        }
        if !self.call.is_started() {
            self.abandon(now, "refused");
        }
    }
}
