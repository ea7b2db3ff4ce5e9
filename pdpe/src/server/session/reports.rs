//! A gateway's CCRs, as notices to the application function (Gq, 5.1.5 and 5.1.7; Gq', 5.2.4).

use std::collections::BTreeSet;
use std::time::Instant;

use super::{Phase, Session};
use crate::gq::results::SHORTAGES;
use crate::gq::{Action, FlowId};
use crate::script::{Cause, Event};
use crate::server::context::Context;
use crate::server::messages::Notice;
use crate::{CreditRequest, RequestType};

/// PCC-Rule-Status.
const ACTIVE: u32 = 0;
const INACTIVE: u32 = 1;
const TEMPORARILY_INACTIVE: u32 = 2;

/// Termination-Cause LOGOUT and USER_MOVED.
const SUBSCRIBER_LEFT: [u32; 2] = [1, 7];

impl<R> Session<R> {
    pub(in crate::server) fn on_report(
        &mut self,
        context: &mut Context<R>,
        now: Instant,
        report: &CreditRequest,
    ) {
        context.note(self.number);
        let mut failures = report.reports.iter().filter_map(|it| it.failure);
        let is_shortage = failures.any(|code| SHORTAGES.contains(&code));
        let cause = if is_shortage { Cause::BearerResources } else { Cause::Released };
        if report.kind == RequestType::Termination {
            self.gateway = None;
            let left = report.termination_cause.is_some_and(|it| SUBSCRIBER_LEFT.contains(&it));
            if left && self.phase == Phase::Live {
                self.tell(context, Action::Detachment, BTreeSet::new(), Some(cause));
            }
            return self.abort(context, now, cause, "the gateway ended it");
        }
        if self.phase != Phase::Live {
            return;
        }
        if self.take_correlation(&report.message) {
            self.report_correlation(context);
        }
        let happened = |event: Event| report.events.contains(&event.into());
        if happened(Event::QosChange) || happened(Event::TftChange) {
            self.tell(context, Action::ServiceInformation, BTreeSet::new(), None);
        }
        for (event, status, action) in [
            (Event::LossOfBearer, TEMPORARILY_INACTIVE, Action::Loss),
            (Event::RecoveryOfBearer, ACTIVE, Action::Recovery),
        ] {
            let flows = self.reported(report, status);
            if happened(event) && (report.reports.is_empty() || !flows.is_empty()) {
                self.tell(context, action, flows, None);
            }
        }
        self.release(context, now, self.reported(report, INACTIVE), cause);
    }

    fn release(
        &mut self,
        context: &mut Context<R>,
        now: Instant,
        flows: BTreeSet<FlowId>,
        cause: Cause,
    ) {
        if flows.is_empty() {
            return;
        }
        if flows.len() == self.call.grants().len() {
            return self.abort(context, now, cause, "the gateway released every flow");
        }
        // No ng message could give a phone the ports of a rule that is installed anew.
        if self.relay.is_some() {
            return self.abort(context, now, cause, "the gateway released some of its ports");
        }
        self.tell(context, Action::Release, flows.clone(), Some(cause));
        self.call.release(&flows);
        // A change that crosses the report installs the released rules again.
        self.released.extend(flows);
        self.retry = Some(now);
    }

    /// Flows are named only if some others are not affected.
    fn tell(
        &self,
        context: &mut Context<R>,
        action: Action,
        mut flows: BTreeSet<FlowId>,
        cause: Option<Cause>,
    ) {
        if flows.len() == self.call.grants().len() {
            flows.clear();
        }
        self.notify(context, &Notice { action: Some(action), flows, cause, ..Notice::default() });
    }

    fn reported(&self, report: &CreditRequest, status: u32) -> BTreeSet<FlowId> {
        let reports = report.reports.iter().filter(|it| it.status == Some(status));
        let flows = reports.flat_map(|it| &it.names).filter_map(|it| FlowId::from_rule_name(it));
        flows.filter(|id| self.call.grants().contains_key(id)).collect()
    }
}
