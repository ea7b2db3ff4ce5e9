//! PIA, RAA and ASA (clauses 7.4.2, 7.4.6 and 7.4.8).

use rwgate_diameter::{Builder, Fault, Message, ResultCode, avp, command};
use rwgate_policy::{Accepted, Application, Name, Refusal};

use super::{Writer, bindings, correlation, refusal, reports};
use crate::codes;

impl Writer {
    pub(crate) fn accepted(&self, request: &Message, accepted: &Accepted) -> Message {
        let mut out = self.answer(request, accepted.class.as_ref());
        if let Some(first) = accepted.failures.first() {
            // 3GPP TS 29.212 clause 4.5.12: the other rules are in force.
            out.fault(&Fault::new(ResultCode::PCC_RULE_EVENT, &first.message));
            let failures: Vec<_> = accepted.failures.iter().filter_map(Refusal::report).collect();
            reports(&mut out, application(request), &failures);
        } else {
            out.result(ResultCode::SUCCESS);
        }
        correlation(&mut out, accepted.correlation);
        // The grammar of the RAA has no place for these two, but clauses 6.1.2.2 and 7.3.3.42
        // put them there. They are sent only to a PD-PE that asked for them.
        bindings(&mut out, &accepted.bindings);
        if accepted.synchronizing {
            out.u32(avp::EVENT_TRIGGER, codes::SYNCHRONIZATION_FLAG);
        }
        out.finish()
    }

    pub(crate) fn refused(&self, request: &Message, refusal: &Refusal) -> Message {
        let mut out = self.answer(request, None);
        let (fault, reported) = refusal::fault(request, refusal);
        out.fault(&fault);
        reports(&mut out, application(request), refusal.report().filter(|_| reported).as_slice());
        out.finish()
    }

    /// For a request that could not be read.
    pub(crate) fn faulted(&self, request: &Message, fault: &Fault) -> Message {
        let mut out = self.answer(request, None);
        out.fault(fault);
        out.finish()
    }

    fn answer(&self, request: &Message, class: Option<&Name>) -> Builder {
        let mut out = Builder::answer(request, &self.origin);
        if request.command() == command::POLICY_INSTALL {
            // A PIA must have both, even where the fault is that the request did not.
            let echo = |id| request.get(id).and_then(|avp| avp.u32().ok());
            let kind = echo(avp::PI_REQUEST_TYPE).filter(|kind| (1..=3).contains(kind));
            out.u32(avp::PI_REQUEST_TYPE, kind.unwrap_or(1));
            out.u32(avp::PI_REQUEST_NUMBER, echo(avp::PI_REQUEST_NUMBER).unwrap_or(0));
        }
        out.u32(avp::ORIGIN_STATE_ID, self.state_id);
        // Clause 6.1.2.1. A Class is no part of an ASA, or of Gx.
        if request.command() != command::ABORT_SESSION && application(request) == Application::Rw {
            let own = class.map(Name::as_bytes).filter(|_| request.get(avp::CLASS).is_none());
            for class in request.every(avp::CLASS).map(|class| class.data()).chain(own) {
                out.octets(avp::CLASS, class);
            }
        }
        out
    }
}

fn application(request: &Message) -> Application {
    codes::application_of(request.application()).unwrap_or(Application::Rw)
}
