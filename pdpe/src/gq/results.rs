//! A gateway's refusal, as a result of Gq or Gq' (Gq', 5.2.1 and 7.2).

use rwgate_diameter::{Failure, Fault, ResultCode, vendor};
use rwgate_text::escape;

use super::{Call, Request};
use crate::Answer;
use crate::script::Status;

/// Rule-Failure-Code values that mean a shortage.
pub(crate) const SHORTAGES: [u32; 3] = [5, 6, 10];

/// The result for a request that failed for no more telling reason.
pub(crate) fn general(before: &Call, request: &Request) -> ResultCode {
    let mut statuses = request.components.iter().flat_map(super::Component::statuses);
    if !before.is_started() {
        ResultCode::UNABLE_TO_COMPLY
    } else if request.components.is_empty() && request.binding.is_none() {
        ResultCode::REFRESH_FAILURE
    } else if statuses.any(|status| !matches!(status, Status::Disabled | Status::Removed)) {
        ResultCode::COMMIT_FAILURE
    } else {
        ResultCode::MODIFICATION_FAILURE
    }
}

pub(crate) fn refused(answer: &Answer, general: ResultCode) -> Fault {
    let theirs = answer.result_code();
    let mut failures = answer.reports.iter().filter_map(|report| report.failure);
    let result = match theirs {
        ResultCode { vendor: vendor::ETSI, .. }
        | ResultCode::FILTER_RESTRICTIONS
        | ResultCode::TOO_BUSY => theirs,
        ResultCode::INVALID_AVP_VALUE | ResultCode::MISSING_AVP => {
            ResultCode::INVALID_SERVICE_INFORMATION
        }
        _ if theirs.is_protocol_error() => ResultCode::UNABLE_TO_DELIVER,
        _ if failures.any(|code| SHORTAGES.contains(&code)) => ResultCode::INSUFFICIENT_RESOURCES,
        _ => general,
    };
    let reason = answer.error_message.as_ref().map(|text| format!(": {:.512}", escape(text)));
    Fault::new(result, format!("the gateway answered {theirs}{}", reason.unwrap_or_default()))
}

pub(crate) fn unreached(failure: &Failure) -> Fault {
    let result = if *failure == Failure::Busy {
        ResultCode::TOO_BUSY
    } else {
        ResultCode::UNABLE_TO_DELIVER
    };
    Fault::new(result, format!("the gateway was not reached: {failure}"))
}
