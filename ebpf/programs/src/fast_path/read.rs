//! Recognises an ordinary packet, whose headers all lie at fixed offsets.

use rwgate_layout::{Address, Family, Tuple, protocol};

use super::require;
use crate::{
    frame::Frame,
    headers::{self, DONT_FRAGMENT, ETHERNET, Ethernet, Ipv4, Ipv6, Tcp, Udp},
    split,
};

pub const AFTER_IPV4: u32 = ETHERNET + headers::IPV4;
pub const AFTER_IPV6: u32 = ETHERNET + headers::IPV6;

/// One whole, well-formed TCP or UDP packet with no options or extension headers.
#[derive(Clone, Copy)]
pub struct Ordinary {
    pub tuple: Tuple,
    pub length: u32,
    pub payload_length: u32,
    pub ttl: u8,
}

#[inline(always)]
pub fn ether_type<F: Frame>(frame: F) -> Option<u16> {
    if let Ok(tc) = frame.tc() {
        require(!tc.has_tag() && tc.segments().0 == 0 && !split::is_marked(tc))?;
    }
    Some(frame.at_hand::<Ethernet>(0)?.ether_type)
}

#[inline(always)]
pub fn ipv4<F: Frame>(frame: F) -> Option<Ordinary> {
    let ip = frame.at_hand::<Ipv4>(ETHERNET)?;
    require(ip.version_and_length == 0x45 && ip.fragment & !DONT_FRAGMENT.to_be() == 0)?;
    let ends = [Address::from_v4(ip.source), Address::from_v4(ip.destination)];
    let length = u16::from_be(ip.total_length).into();
    transport(frame, AFTER_IPV4, tuple(Family::V4, ends, ip.protocol, ip.tos), length, ip.ttl)
}

#[inline(always)]
pub fn ipv6<F: Frame>(frame: F) -> Option<Ordinary> {
    let ip = frame.at_hand::<Ipv6>(ETHERNET)?;
    let first_word = u32::from_be(ip.version_class_flow);
    require(first_word >> 28 == 6)?;
    let ends = [Address::from_words(ip.source), Address::from_words(ip.destination)];
    let tuple = tuple(Family::V6, ends, ip.next_header, (first_word >> 20) as u8);
    let length = headers::IPV6 + u32::from(u16::from_be(ip.payload_length));
    transport(frame, AFTER_IPV6, tuple, length, ip.hop_limit)
}

#[inline(always)]
fn tuple(family: Family, [source, destination]: [Address; 2], protocol: u8, tos: u8) -> Tuple {
    let source_port = 0;
    let destination_port = 0;
    let has_ports = true;
    Tuple { source, destination, source_port, destination_port, family, protocol, tos, has_ports }
}

#[inline(always)]
fn transport<F: Frame>(
    frame: F,
    offset: u32,
    mut tuple: Tuple,
    length: u32,
    ttl: u8,
) -> Option<Ordinary> {
    let ports = &frame.at_hand::<Udp>(offset)?.ports;
    tuple.source_port = u16::from_be(ports.source);
    tuple.destination_port = u16::from_be(ports.destination);
    let mut header = headers::UDP;
    if tuple.protocol != protocol::UDP {
        require(tuple.protocol == protocol::TCP)?;
        header = u32::from(frame.at_hand::<Tcp>(offset)?.data_offset >> 4) * 4;
        require(header >= headers::TCP)?;
    }
    let headers = offset - ETHERNET + header;
    require(length >= headers && frame.holds(ETHERNET + length).is_ok())?;
    Some(Ordinary { tuple, length, payload_length: length - headers, ttl })
}
