//! The numbers that stand for the model's values, where they go both ways or differ by application.

use rwgate_diameter::application;
use rwgate_policy::{Application, Cause, Event, FlowStatus};

/// By their value on the wire.
pub(crate) const FLOW_STATUSES: [FlowStatus; 5] = [
    FlowStatus::EnabledUplink,
    FlowStatus::EnabledDownlink,
    FlowStatus::Enabled,
    FlowStatus::Disabled,
    FlowStatus::Removed,
];

/// Rw only (clause 7.3.3.42).
pub(crate) const SYNCHRONIZATION_FLAG: u32 = 10;

/// Gx only. Reports are sent whether or not the PCRF has subscribed to these two.
pub(crate) const REVALIDATION_TIMEOUT: u32 = 17;
pub(crate) const USAGE_REPORT: u32 = 33;

pub(crate) const NO_STATE_MAINTAINED: u32 = 1;

pub(crate) fn application_id(application: Application) -> u32 {
    match application {
        Application::Rw => application::RW,
        Application::Gx => application::GX,
    }
}

pub(crate) fn application_of(id: u32) -> Option<Application> {
    [Application::Rw, Application::Gx].into_iter().find(|&known| application_id(known) == id)
}

pub(crate) fn flow_status(status: FlowStatus) -> u32 {
    (0..).zip(FLOW_STATUSES).find(|&(_, known)| known == status).map_or(0, |(value, _)| value)
}

pub(crate) fn event_trigger(application: Application, event: Event) -> u32 {
    match (event, application) {
        (Event::SgsnChange, _) => 0,
        (Event::QosChange, _) => 1,
        (Event::RatChange, _) => 2,
        (Event::TftChange, _) => 3,
        (Event::PlmnChange, _) => 4,
        (Event::LossOfBearer, _) => 5,
        (Event::RecoveryOfBearer, _) => 6,
        (Event::TransportChange, _) => 7,
        (Event::QosExceedingAuthorization, Application::Rw) => 8,
        (Event::QosExceedingAuthorization, Application::Gx) => 11,
    }
}

pub(crate) fn no_event_trigger(application: Application) -> u32 {
    match application {
        Application::Rw => 9,
        Application::Gx => 14,
    }
}

/// Rw's list ends at 6 (clause 7.3.3.64), so what Gx has a code for is a malfunction there.
pub(crate) fn rule_failure(application: Application, cause: Cause) -> u32 {
    match (cause, application) {
        (Cause::UnknownName, _) => 1,
        (Cause::Resources | Cause::Binding, _) => 5,
        (Cause::NoFilter, Application::Gx) => 9,
        (Cause::UnknownClass, Application::Gx) => 11,
        (
            Cause::UnreadableFilter | Cause::MixedFamilies(_) | Cause::OtherSubscriber,
            Application::Gx,
        ) => 12,
        _ => 4,
    }
}
