//! TS 29.208 tables 7.1.0.1 and 7.1.0.2, which TS 183 017 repeats as B.1.1 and B.1.2.

use std::net::IpAddr;

use ipnetwork::Ipv6Network;

use super::description::{Carriage, Stream};
use super::{Exchange, Pair, filter};
use crate::gq::{Component, Flow, UpDown};
use crate::script::Usage;

pub(super) fn component(pair: Pair<'_>, exchange: &Exchange<'_>) -> Result<Component, String> {
    let Pair { offer, answer, access, core } = pair;
    if answer.is_some_and(|answer| answer.port_count != offer.port_count) {
        return Err("the offer and the answer differ in the number of ports".to_owned());
    }
    let hosts = access.and_then(Stream::host).zip(core.and_then(Stream::host));
    if !exchange.bind && hosts.is_some_and(|(near, far)| near.is_ipv4() != far.is_ipv4()) {
        return Err("one end is IPv4 and the other IPv6, which needs a binding".to_owned());
    }
    // For a valid pair this is what the answer says. It also lets an inactive offer win (note 5).
    let goes = |from: Option<&Stream>, to: Option<&Stream>| {
        from.is_none_or(|it| it.sends) && to.is_none_or(|it| it.receives && it.host().is_some())
    };
    let open = UpDown::new(goes(access, core), goes(core, access));
    // A call on hold keeps both filters (note 3), and so its class and its reservation.
    let both = UpDown::new(true, true);
    let described = if exchange.update || open == UpDown::default() { both } else { open };

    let mut flows = Vec::new();
    let is_rtp = matches!(offer.carriage, Carriage::Rtp(_));
    for index in 0..offer.port_count {
        let offset = if is_rtp { index * 2 } else { index };
        flows.push(flow(pair, exchange, described, Port::Media(offset))?);
        if is_rtp {
            flows.push(flow(pair, exchange, both, Port::Rtcp(offset))?);
        }
    }
    // Each end's `b=AS` is what it will receive. If only one end gives it, it serves for both.
    let asked = |stream: Option<&Stream>| stream?.bandwidth;
    let agreed = |value: fn(&Stream) -> Option<u32>| answer.and_then(value).or(value(offer));
    Ok(Component {
        flows: (1..).zip(flows).collect(),
        status: Some(open.into()),
        bandwidth: UpDown::new(asked(core).or(asked(access)), asked(access).or(asked(core))),
        rtcp_senders: agreed(|stream| stream.rtcp_senders),
        rtcp_receivers: agreed(|stream| stream.rtcp_receivers),
        ..Component::default()
    })
}

/// With the media port's distance from that of the `m=` line.
#[derive(Clone, Copy)]
enum Port {
    Media(u16),
    Rtcp(u16),
}

fn flow(
    pair: Pair<'_>,
    exchange: &Exchange<'_>,
    described: UpDown<bool>,
    port: Port,
) -> Result<Flow, String> {
    let access = end(pair.access, port)?;
    let core = end(pair.core, port)?;
    let mut flow = Flow::default();
    for (uplink, wanted, from, to) in
        [(true, described.uplink, access, core), (false, described.downlink, core, access)]
    {
        let from = match from {
            None => "any".to_owned(),
            // Gq, 5.3.1. But latching replaces only a source that is exactly the bound address.
            Some((IpAddr::V6(address), _)) if !(uplink && exchange.latch.is_some()) => {
                let prefix = Ipv6Network::new(address, 64).map_err(|error| error.to_string())?;
                format!("{}/64", prefix.network())
            }
            Some((address, _)) => address.to_string(),
        };
        let to = match to {
            None => "any".to_owned(),
            Some((address, None)) => address.to_string(),
            Some((address, Some(port))) => format!("{address} {port}"),
        };
        if wanted {
            flow.filters.push(filter(uplink, pair.offer.protocol, &from, &to)?);
        }
    }
    flow.usage = matches!(port, Port::Rtcp(_)).then_some(Usage::Rtcp);
    Ok(flow)
}

/// Where one end receives a flow, as far as that is known.
fn end(stream: Option<&Stream>, port: Port) -> Result<Option<(IpAddr, Option<u16>)>, String> {
    let Some((stream, host)) = stream.and_then(|it| Some((it, it.host()?))) else {
        return Ok(None);
    };
    let offset = match (stream.carriage, port) {
        (Carriage::Connecting, _) => return Ok(Some((host, None))),
        (Carriage::Rtp(Some((port, address))), Port::Rtcp(0)) => {
            let address = address.filter(|it| !it.is_unspecified()).unwrap_or(host);
            return Ok(Some((address, Some(port))));
        }
        (_, Port::Rtcp(offset)) => offset + 1,
        (_, Port::Media(offset)) => offset,
    };
    let port = stream.port.checked_add(offset).ok_or("its ports go past 65535")?;
    Ok(Some((host, Some(port))))
}
