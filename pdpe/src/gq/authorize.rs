//! Rates and classes: TS 29.208, table 7.1.1.1.

use super::service::{Service, directions};
use super::{Class, Component, Flow, Grant, Grants, MediaType, UpDown};
use crate::script::Status;

/// What the table leaves to the operator, in bits a second. G.711 at 10 ms a packet fits over IPv6.
const DEFAULT_RATE: u32 = 128_000;
const DEFAULT_VIDEO_RATE: u32 = 2_000_000;

/// A grant for each flow, as yet without bindings.
pub(super) fn authorize(service: &Service, default_rate: Option<u32>) -> Grants {
    let grant = |component: &Component, flow: &Flow| {
        let is_video = component.media_type == Some(MediaType::Video);
        let default_rate =
            default_rate.unwrap_or(if is_video { DEFAULT_VIDEO_RATE } else { DEFAULT_RATE });
        let rate = rate(component, flow, default_rate);
        Grant {
            filters: flow.filters.clone(),
            status: flow.status.or(component.status).unwrap_or(Status::Enabled),
            rtcp: flow.is_rtcp(),
            class: class(component.media_type, service.streaming),
            rate,
            reserved: rate,
            priority: component.priority,
            binding: None,
        }
    };
    service.flows().map(|(id, component, flow)| (id, grant(component, flow))).collect()
}

fn rate(component: &Component, flow: &Flow, default_rate: u32) -> UpDown<u32> {
    if !flow.is_rtcp() {
        let requested = flow.bandwidth.with(component.bandwidth, Option::or);
        return requested.with(directions(flow), |rate, described| {
            if described { rate.unwrap_or(default_rate) } else { 0 }
        });
    }
    // A bandwidth in the RTCP flow's own sub-component is that flow's, not the media's (Gq, 6.5.20).
    flow.bandwidth.with(component.bandwidth, |own, media| {
        match (component.rtcp_senders, component.rtcp_receivers) {
            (Some(senders), Some(receivers)) => senders.saturating_add(receivers),
            (senders, receivers) => {
                let share = own.unwrap_or(media.unwrap_or(default_rate) / 20);
                share.max(senders.or(receivers).unwrap_or(0))
            }
        }
    })
}

fn class(media_type: Option<MediaType>, streaming: bool) -> Class {
    match media_type {
        Some(MediaType::Audio | MediaType::Video) if streaming => Class::B,
        Some(MediaType::Audio | MediaType::Video | MediaType::Application) => Class::A,
        Some(MediaType::Control) => Class::C,
        Some(MediaType::Data) => Class::E,
        Some(MediaType::Text | MediaType::Message | MediaType::Other) | None => Class::F,
    }
}
