//! What the engine gives back when a batch ends.

use std::net::{IpAddr, SocketAddr};

use serde::{Deserialize, Serialize};

use crate::enforce::EnforceError;
use crate::{CreditRequest, Name, RuleReport, RuleStatus, Subject, UsageRecord};

/// Chosen by the caller of a request, and returned exactly once with its outcome.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Token(pub u64);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Output {
    /// For a PD-PE's request.
    Answer(Token, Result<Accepted, Refusal>),
    /// To be sent to a PD-PE. Its ccr_id must come back with an answer or as a failed send.
    Request(Box<CreditRequest>),
    /// For `open`, `update` or `close`.
    Control(Token, ControlOutcome),
    Usage(Box<UsageRecord>),
}

/// The kernel enforces the decision, and it is stored.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Accepted {
    /// The bound rules among those that the request defined, in its order.
    pub bindings: Vec<BoundRule>,
    /// The rules that failed, where the decision is taken rule by rule.
    pub failures: Vec<Refusal>,
    /// Present if the request installed anything.
    pub correlation: Option<Correlation>,
    /// The Class of a stateless session.
    pub class: Option<Name>,
    /// A report of the session's flows follows.
    pub synchronizing: bool,
}

/// A rule's endpoints, and the gateway addresses that they were given.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BoundRule {
    pub name: Name,
    pub input: Vec<SocketAddr>,
    pub output: Vec<SocketAddr>,
}

/// What ties a session to its usage records.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Correlation {
    pub address: Option<IpAddr>,
    pub id: [u8; 8],
}

/// Why a request, or one rule of it, was not taken.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Refusal {
    pub cause: Cause,
    /// The rule or base at fault, if it is one.
    pub subject: Option<Subject>,
    /// The subject was active before, and is unchanged.
    pub still_active: bool,
    /// Says what to fix. Safe to print.
    pub message: String,
}

/// Stored with unsent reports, so new causes go at the end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Cause {
    UnknownSession,
    OtherRealm,
    SessionExists,
    RemovedAtStart,
    /// The rule's filter with this index has ends of two families, and no binding joins them.
    MixedFamilies(u32),
    /// A new rule has neither filter nor binding.
    NoFilter,
    /// A predefined rule uses `assigned`, and the session has no address.
    NoAddress,
    UnknownName,
    UnknownPath,
    /// A table is full, a limit is passed, or the bandwidth is not there.
    Resources,
    Binding,
    /// The data plane refused a write.
    Malfunction,
    /// The batch could not be stored.
    Store,
    /// The session's first answer has not come yet.
    Pending,
    UnreadableFilter,
    UnreadableValue,
    /// The request came before, and its first answer no longer holds or is no longer known.
    Stale,
    /// The rule is for an address that is not the session's.
    OtherSubscriber,
    UnknownClass,
    /// The decision asks for something that the gateway does not do.
    Unsupported,
}

impl Refusal {
    pub fn new(cause: Cause, message: impl Into<String>) -> Self {
        Self { cause, subject: None, still_active: false, message: message.into() }
    }

    /// Names the rule or base at fault, unless one is named already.
    pub fn about(self, subject: Subject) -> Self {
        if self.subject.is_some() {
            return self;
        }
        let kind = if matches!(subject, Subject::Rule(_)) { "rule" } else { "rule base" };
        let message = format!("{kind} `{}`: {}", subject.name().abridged(), self.message);
        Self { subject: Some(subject), message, ..self }
    }

    pub fn report(&self) -> Option<RuleReport> {
        let status = if self.still_active { RuleStatus::Active } else { RuleStatus::Inactive };
        Some(RuleReport { subject: self.subject.clone()?, status, failure: Some(self.cause) })
    }

    /// There is more of `what` than the setting `key` allows.
    pub(crate) fn over_limit(what: &str, limit: usize, key: &str) -> Self {
        Self::new(Cause::Resources, format!("more than {limit} {what}; raise {key}"))
    }
}

impl From<EnforceError> for Refusal {
    fn from(error: EnforceError) -> Self {
        match error {
            EnforceError::Full { reason, .. } => Self::new(Cause::Resources, reason),
            EnforceError::Failed { reason, .. } => Self::new(Cause::Malfunction, reason),
        }
    }
}

/// What became of `open`, `update` or `close`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ControlOutcome {
    /// The session's id, if there is or was a session.
    pub id: Option<Name>,
    pub result: ControlResult,
    /// Why, or which rules failed. Safe to print.
    pub message: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ControlResult {
    /// The PD-PE agreed, and its decision is enforced.
    Granted,
    /// There was nothing to ask: the session is open already, or no event was subscribed.
    Unchanged,
    /// The gates are shut. The PD-PE is being told.
    Closed,
    /// The PD-PE said no.
    Refused,
    /// No answer yet. The gateway goes on asking, and meanwhile opens no gate.
    Unanswered,
    UnknownSession,
    /// The request itself is wrong.
    Invalid,
    /// A limit is reached, or the store or the data plane failed.
    Failed,
}

impl ControlResult {
    pub fn is_success(self) -> bool {
        matches!(self, Self::Granted | Self::Unchanged | Self::Closed)
    }
}
