//! An `m=` section, with what it inherits from the session.

use std::net::IpAddr;

use rwgate_text::escape;
use sdp_types::{AddrType, Attribute, Bandwidth, Connection, Media, Session};
use serde::{Deserialize, Serialize};

use super::codec::{self, Codec};
use crate::gq::{MAX_FLOWS, MediaType};

const TCP: u8 = 6;
const UDP: u8 = 17;
const SCTP: u8 = 132;

/// The port of an end that has none yet (RFC 4145, 4.1; RFC 8840, 4.1.1).
pub(crate) const DISCARD_PORT: u16 = 9;
/// Octets in the name of a medium or a transport, or in an `a=mid`.
const MAX_NAME: usize = 256;

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[expect(clippy::struct_excessive_bools, reason = "each is a line of its own, in any combination")]
pub(crate) struct Stream {
    /// Such as `audio`, in lower case.
    pub(crate) medium: String,
    /// Such as `RTP/AVP`, in upper case.
    pub(crate) transport: String,
    pub(super) mid: Option<String>,
    /// A rejected stream need not have one.
    pub(crate) address: Option<IpAddr>,
    pub(crate) port: u16,
    pub(super) port_count: u16,
    pub(super) protocol: u8,
    pub(super) carriage: Carriage,
    pub(super) sends: bool,
    pub(super) receives: bool,
    /// Its port is 0, and it lives only on the port of its bundle (RFC 9143, 6).
    pub(super) bundle_only: bool,
    pub(crate) rtcp_mux: bool,
    pub(super) figures: Figures,
    /// `b=RS` and `b=RR`, in bits a second.
    pub(super) rtcp_senders: Option<u32>,
    pub(super) rtcp_receivers: Option<u32>,
    pub(super) codecs: Vec<Codec>,
    /// `a=ptime`, in milliseconds.
    pub(super) packet_time: Option<u32>,
    /// What SRTP and header extensions may add to a packet.
    pub(super) extra_octets: u32,
    /// The values of `a=bc_service_package`.
    pub(super) packages: Vec<String>,
}

/// What a stream, or a whole session, says that it will receive. A figure of 0 is none: phones
/// write it for "no limit".
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Figures {
    /// `b=AS`, in bits a second with IP headers.
    pub(super) gross: Option<u32>,
    /// `b=TIAS`, in bits a second of payload (RFC 3890).
    pub(super) net: Option<u32>,
    /// `a=maxprate`.
    pub(super) packets: Option<u32>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Carriage {
    /// RTP over UDP, with the port and address of any `a=rtcp` (RFC 3605).
    Rtp(Option<(u16, Option<IpAddr>)>),
    /// The end that opens a TCP connection, from a port that SDP does not tell (RFC 4145).
    Connecting,
    #[default]
    Plain,
}

impl Figures {
    pub(super) fn read(lines: &[Bandwidth], attributes: &[Attribute]) -> Result<Self, String> {
        let figure =
            |name, unit| Ok::<_, String>(bandwidth(lines, name, unit)?.filter(|&it| it > 0));
        let packets =
            whole_part(attributes, "maxprate").map(|it| it.saturating_add(1).min(100_000));
        Ok(Self { gross: figure("AS", 1000)?, net: figure("TIAS", 1)?, packets })
    }

    pub(super) fn is_empty(self) -> bool {
        self.gross.or(self.net).is_none()
    }
}

impl Stream {
    pub(super) fn read(session: &Session, media: &Media) -> Result<Self, String> {
        let own = &media.attributes;
        let mid = values(own, "mid").next();
        if [&*media.media, &*media.proto, mid.unwrap_or("")].iter().any(|it| it.len() > MAX_NAME) {
            return Err(format!("a name may have at most {MAX_NAME} octets"));
        }
        let mut stream = Self {
            medium: media.media.to_ascii_lowercase(),
            transport: media.proto.to_ascii_uppercase(),
            mid: mid.map(str::to_owned),
            port: media.port,
            port_count: media.num_ports.unwrap_or(1),
            protocol: UDP,
            bundle_only: media.port == 0 && has(own, "bundle-only"),
            ..Self::default()
        };
        if stream.is_rejected() {
            return Ok(stream);
        }
        let mut addresses = media.connections.iter().map(address);
        stream.address =
            addresses.next().or_else(|| session.connection.as_ref().map(address)).transpose()?;
        if addresses.any(|other| other.ok() != stream.address) {
            return Err("more than one c= line is not supported".to_owned());
        }
        if stream.address.is_none() && !stream.bundle_only {
            return Err("there is no c= line for it".to_owned());
        }
        if !(1..=MAX_FLOWS / 2).contains(&stream.port_count.into()) {
            return Err(format!("the number of ports must be from 1 to {}", MAX_FLOWS / 2));
        }
        (stream.protocol, stream.carriage) = transport(session, media)?;
        let levels = [own, &session.attributes];
        (stream.sends, stream.receives) =
            levels.iter().find_map(|level| direction(level)).unwrap_or((true, true));
        let packages = levels.map(|level| values(level, "bc_service_package").map(str::to_owned));
        let mut packages = packages.into_iter().map(Vec::from_iter);
        stream.packages = packages.find(|level| !level.is_empty()).unwrap_or_default();
        stream.figures = Figures::read(&media.bandwidths, own)?;
        let inherited = |name| match bandwidth(&media.bandwidths, name, 1)? {
            None => bandwidth(&session.bandwidths, name, 1),
            found => Ok(found),
        };
        stream.rtcp_senders = inherited("RS")?;
        stream.rtcp_receivers = inherited("RR")?;
        if stream.is_rtp() {
            let anywhere = |name| levels.iter().any(|level| has(level, name));
            let is_srtp = stream.transport.contains("SAVP") || anywhere("crypto");
            stream.rtcp_mux = anywhere("rtcp-mux");
            stream.codecs = codec::listed(&media.fmt, values(own, "rtpmap"));
            stream.packet_time = levels.iter().find_map(|level| whole_part(level, "ptime"));
            // The longest tag is AES-GCM's. Extensions are those of a browser's audio.
            stream.extra_octets = 16 * u32::from(is_srtp) + 24 * u32::from(anywhere("extmap"));
        }
        Ok(stream)
    }

    pub(super) fn media_type(&self) -> MediaType {
        let named = MediaType::NAMED.iter().find(|(_, name)| *name == self.medium);
        named.map_or(MediaType::Other, |(kind, _)| *kind)
    }

    pub(crate) fn is_rejected(&self) -> bool {
        self.port == 0 && !self.bundle_only
    }

    pub(crate) fn is_rtp(&self) -> bool {
        matches!(self.carriage, Carriage::Rtp(_))
    }

    pub(crate) fn is_udp(&self) -> bool {
        self.protocol == UDP
    }

    /// An address of all zeros names no host, and asks not to be sent to (RFC 3264, 8.4).
    pub(crate) fn host(&self) -> Option<IpAddr> {
        self.address.filter(|address| !address.is_unspecified())
    }

    /// With trickle ICE, zeros and port 9 are an end that has no candidate yet, and are no hold.
    pub(crate) fn is_trickling(&self) -> bool {
        self.host().is_none() && self.port == DISCARD_PORT && self.is_udp()
    }

    /// Whether it leaves out a direction.
    pub(crate) fn holds(&self) -> bool {
        !self.sends || !self.receives || (self.host().is_none() && !self.is_trickling())
    }

    pub(crate) fn is_multicast(&self) -> bool {
        self.address.is_some_and(|address| address.is_multicast())
    }

    pub(crate) fn has_several_ports(&self) -> bool {
        self.port_count > 1
    }

    /// The port of its first RTCP flow, and the address if `a=rtcp` gives one.
    pub(crate) fn rtcp(&self) -> Option<(u16, Option<IpAddr>)> {
        match self.carriage {
            Carriage::Rtp(Some((port, address))) if port != DISCARD_PORT && port != 0 => {
                Some((port, address.filter(|it| !it.is_unspecified())))
            }
            Carriage::Rtp(_) => Some((self.port.checked_add(1)?, None)),
            Carriage::Connecting | Carriage::Plain => None,
        }
    }
}

fn address(connection: &Connection) -> Result<IpAddr, String> {
    let text = &connection.connection_address;
    let mut parts = text.trim().split('/');
    let address = bare_address(parts.next().unwrap_or_default()).ok_or_else(|| {
        format!("c= has `{:.60}`, which is no IP address; names are not looked up", escape(text))
    })?;
    if connection.addrtype != if address.is_ipv4() { AddrType::Ip4 } else { AddrType::Ip6 } {
        return Err(format!("c= has the wrong address type for {address}"));
    }
    // An IPv4 group is followed by its TTL, and then like an IPv6 one by a count.
    let ttls = usize::from(address.is_ipv4() && address.is_multicast());
    if parts.nth(ttls).is_some_and(|count| count != "1") {
        return Err("a range of addresses in c= is not supported".to_owned());
    }
    Ok(address.to_canonical())
}

/// Some phones write an IPv6 address as a URI has it, or with its zone.
pub(crate) fn bare_address(text: &str) -> Option<IpAddr> {
    text.trim_matches(['[', ']']).split('%').next()?.parse().ok()
}

fn transport(session: &Session, media: &Media) -> Result<(u8, Carriage), String> {
    let name = media.proto.to_ascii_uppercase();
    let layers: Vec<_> = name.split('/').collect();
    match layers.first().copied().unwrap_or_default() {
        first if first == "TCP" || layers.last() == Some(&"TCP") => {
            let levels = [&media.attributes, &session.attributes];
            let setup = levels.into_iter().find_map(|level| values(level, "setup").next());
            let connects = setup == Some("active") || media.port == DISCARD_PORT;
            Ok((TCP, if connects { Carriage::Connecting } else { Carriage::Plain }))
        }
        "SCTP" => Ok((SCTP, Carriage::Plain)),
        "RTP" | "UDP" if layers.contains(&"RTP") => {
            let rtcp = values(&media.attributes, "rtcp").next().map(rtcp).transpose()?;
            Ok((UDP, Carriage::Rtp(rtcp)))
        }
        "UDP" | "UDPTL" | "DTLS" => Ok((UDP, Carriage::Plain)),
        _ => Err(format!("the transport `{:.40}` is not known", escape(&media.proto))),
    }
}

/// An address that cannot be read, such as a name, leaves RTCP at the address of the media.
fn rtcp(value: &str) -> Result<(u16, Option<IpAddr>), String> {
    let mut words = value.split_whitespace();
    let port = words.next().and_then(|port| port.parse().ok());
    let port =
        port.ok_or_else(|| format!("a=rtcp has `{:.60}` in place of a port", escape(value)))?;
    Ok((port, words.last().and_then(bare_address)))
}

/// Whether it sends, and whether it receives. Of several lines the last holds: a phone that holds
/// a call may add its line to a body that has `a=sendrecv`.
fn direction(attributes: &[Attribute]) -> Option<(bool, bool)> {
    attributes.iter().rev().find_map(|it| match it.attribute.trim().to_ascii_lowercase().as_str() {
        "sendrecv" => Some((true, true)),
        "sendonly" => Some((true, false)),
        "recvonly" => Some((false, true)),
        "inactive" => Some((false, false)),
        _ => None,
    })
}

fn bandwidth(lines: &[Bandwidth], name: &str, unit: u64) -> Result<Option<u32>, String> {
    let found = lines.iter().find(|it| it.bwtype.trim().eq_ignore_ascii_case(name));
    let bits = found.map(|it| u32::try_from(it.bandwidth.saturating_mul(unit)));
    bits.transpose().map_err(|_| format!("b={name} is over 4.29 Gbit/s, the most that Gq can say"))
}

/// A number above 0, without its decimals.
fn whole_part(attributes: &[Attribute], name: &str) -> Option<u32> {
    let value = values(attributes, name).next()?;
    value.split('.').next()?.parse().ok().filter(|&number| number > 0)
}

fn has(attributes: &[Attribute], name: &str) -> bool {
    attributes.iter().any(|it| it.attribute.trim().eq_ignore_ascii_case(name))
}

pub(super) fn values<'a>(
    attributes: &'a [Attribute],
    name: &'a str,
) -> impl Iterator<Item = &'a str> {
    let named = attributes.iter().filter(move |it| it.attribute.trim().eq_ignore_ascii_case(name));
    named.filter_map(|it| it.value.as_deref()).map(str::trim)
}
