//! The gateway's own requests to a PD-PE (clauses 6.1.2.3, 6.1.2.4 and 6.2.2), and their answers.

use serde::{Deserialize, Serialize};

use crate::filter::Filter;
use crate::{
    Access, Application, BearerReport, BoundRule, Cause, Correlation, Decision, Event, FlowStatus,
    Name, Qos, Sender, Subject,
};

/// Ties an answer, or a failed send, to the request that it is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CcrId {
    /// The session's key in the store.
    pub session: u64,
    pub number: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum CreditKind {
    Initial,
    Update,
    Termination(TerminationCause),
}

/// Why the gateway ended a session.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum TerminationCause {
    Logout,
    Administrative,
    LinkBroken,
    Expired,
    Moved,
    Idle,
    /// The answer to its initial request could not be read.
    BadAnswer,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CreditRequest {
    pub ccr_id: CcrId,
    pub application: Application,
    /// Where it goes. Until a PD-PE has answered or asked, any will do.
    pub realm: Option<Name>,
    pub host: Option<Name>,
    pub session_id: Name,
    pub kind: CreditKind,
    pub stateless: bool,
    pub class: Option<Name>,
    pub access: Access,
    pub bearer: Option<BearerReport>,
    pub events: Vec<Event>,
    /// `traffic` holds every rule, because the PD-PE asked to compare.
    pub synchronization: bool,
    pub traffic: Vec<TrafficReport>,
    pub reports: Vec<RuleReport>,
    pub bindings: Vec<BoundRule>,
    pub correlation: Option<Correlation>,
}

/// The flows of one rule (clause 7.3.3.65).
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TrafficReport {
    pub filters: Vec<Filter>,
    pub status: FlowStatus,
    pub qos: Option<Qos>,
}

/// Clause 7.3.3.51.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RuleReport {
    pub subject: Subject,
    pub status: RuleStatus,
    pub failure: Option<Cause>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum RuleStatus {
    /// With a failure: the modification failed, and the rule is as it was.
    Active,
    Inactive,
    TemporarilyInactive,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum CreditAnswer {
    Granted(Sender, Box<Decision>),
    /// The PD-PE said no, for this reason.
    Refused(String),
    /// The PD-PE may have said yes, but its answer has this fault.
    Unreadable(String),
    /// The PD-PE has no such session.
    UnknownSession,
    /// The request did not reach a PD-PE that could take it, or no answer came.
    Undelivered,
}
