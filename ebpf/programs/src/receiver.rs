//! Tells whether a frame is for the gateway, and which interface's IP layer would get it.

use rwgate_layout::{InterfaceInfo, PORTS, Port, ReceiverKey};

use crate::{
    atomic::read_once,
    context::PacketContext,
    frame::{Frame, Link},
    headers::Ethernet,
    maps,
    subprogram::Outcome,
};

#[inline(always)]
pub fn port(ifindex: u32) -> Option<&'static Port> {
    let port = &*maps::port(ifindex % PORTS).ok()?;
    (read_once(&port.ifindex) == ifindex).then_some(port)
}

#[inline(always)]
pub fn interface(ifindex: u32) -> Option<&'static InterfaceInfo> {
    // SAFETY: the agent only replaces or deletes the entry, and any values of its fields are valid.
    unsafe { maps::interfaces.get(ifindex) }
}

/// The port that the frame came in on, if the frame is for the port's own MAC address and its
/// receiver is certain. The frame must be untagged.
#[inline(always)]
pub fn addressed_port<F: Frame>(frame: F) -> Option<&'static Port> {
    let port = port(frame.ifindex())?;
    let [a, b, c] = frame.at_hand::<Ethernet>(0)?.destination;
    let is_ours = (port.mac[0] ^ a) | (port.mac[1] ^ b) | (port.mac[2] ^ c) == 0;
    (is_ours && port.receiver != 0).then_some(port)
}

/// Sets `ctx.receiver`.
#[inline(always)]
pub fn find<F: Frame>(frame: F, ctx: &mut PacketContext, link: Link) -> Outcome {
    ctx.receiver = ctx.ifindex;
    ctx.receiver_is_certain = false;
    if link == Link::Ip {
        return Ok(());
    }
    let vlan = frame.tc().map_or(0, crate::frame::Tc::tag);
    let key =
        ReceiverKey { ifindex: ctx.ifindex, vlan, mac: frame.header::<Ethernet>(0)?.destination };
    // SAFETY: as in `interface`.
    if let Some(receiver) = unsafe { maps::receivers.get(key) } {
        ctx.receiver = receiver.ifindex;
        ctx.receiver_is_certain = receiver.is_certain;
    } else if !frame.tc().is_ok_and(crate::frame::Tc::is_unicast_to_us) {
        // The kernel's word covers an address that changed while the agent was down.
        ctx.receiver = 0;
    }
    Ok(())
}
