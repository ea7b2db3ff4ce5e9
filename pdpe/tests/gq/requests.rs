//! Service information to start from, and looks into its result.

use rwgate_pdpe::gq::{
    Call, Component, Flow, FlowFilter, FlowId, Grant, MediaType, Request, UpDown,
};
use rwgate_pdpe::script::{Status, Usage};

pub(crate) fn flow(filters: &[&str]) -> Flow {
    let filters = filters.iter().map(|text| FlowFilter::parse(text).unwrap()).collect();
    Flow { filters, ..Flow::default() }
}

/// RTP and RTCP between 198.18.0.2:5004 and `far_port` of 198.19.0.2.
pub(crate) fn voice(number: u32, status: Status, rate: u32, far_port: u16) -> Component {
    let pair = |step: u16| {
        flow(&[
            &format!("permit in 17 from 198.18.0.2 to 198.19.0.2 {}", far_port + step),
            &format!("permit out 17 from 198.19.0.2 to 198.18.0.2 {}", 5004 + step),
        ])
    };
    Component {
        flows: [(1, pair(0)), (2, Flow { usage: Some(Usage::Rtcp), ..pair(1) })].into(),
        media_type: Some(MediaType::Audio),
        bandwidth: UpDown::new(Some(rate), Some(rate)),
        ..gate(number, status)
    }
}

pub(crate) fn open_voice() -> Component {
    voice(1, Status::Enabled, 64_000, 6004)
}

pub(crate) fn gate(number: u32, status: Status) -> Component {
    Component { number, status: Some(status), ..Component::default() }
}

pub(crate) fn gq(components: impl Into<Vec<Component>>) -> Request {
    Request { components: components.into(), ..Request::default() }
}

pub(crate) fn gq_prime(components: impl Into<Vec<Component>>) -> Request {
    Request { gq_prime: true, ..gq(components) }
}

pub(crate) fn bound(request: Request, ends: &[&str]) -> Request {
    let binding = Some(ends.iter().map(|end| end.parse().unwrap()).collect());
    Request { binding, gq_prime: true, ..request }
}

pub(crate) fn grant(call: &Call, component: u32, flow: u32) -> &Grant {
    &call.grants()[&FlowId { component, flow }]
}

pub(crate) fn filters(call: &Call, component: u32, flow: u32) -> Vec<&str> {
    grant(call, component, flow).filters.iter().map(FlowFilter::as_str).collect()
}
