//! The part of an SDP body that decides gates and rates, checked.

use std::net::IpAddr;
use std::str::FromStr;

use rwgate_text::escape;
use sdp_types::{AddrType, Attribute, Bandwidth, Connection, Media, Session};

use super::SdpError;
use crate::gq::{MAX_FLOWS, MediaType};

/// The largest body, in octets. No SIP message over UDP is larger.
const MAX_SIZE: usize = 64 << 10;

const TCP: u8 = 6;
const UDP: u8 = 17;
const SCTP: u8 = 132;

/// One SDP body.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Description {
    pub(super) streams: Vec<Stream>,
    /// For each `a=group:SRF`, the numbers of its `m=` lines.
    pub(super) reservation_groups: Vec<Vec<u32>>,
    origin: String,
}

/// An `m=` section, with what it inherits from the session.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Stream {
    pub(super) media_type: MediaType,
    /// A rejected stream need not have one.
    pub(super) address: Option<IpAddr>,
    pub(super) port: u16,
    pub(super) port_count: u16,
    pub(super) protocol: u8,
    pub(super) carriage: Carriage,
    pub(super) sends: bool,
    pub(super) receives: bool,
    /// `b=AS`, `b=RS` and `b=RR`, all in bits a second.
    pub(super) bandwidth: Option<u32>,
    pub(super) rtcp_senders: Option<u32>,
    pub(super) rtcp_receivers: Option<u32>,
    /// The values of `a=bc_service_package`.
    pub(super) packages: Vec<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Carriage {
    /// RTP over UDP, with the port and address of any `a=rtcp` (RFC 3605).
    Rtp(Option<(u16, Option<IpAddr>)>),
    /// The end that opens a TCP connection, from a port that SDP does not tell (RFC 4145).
    Connecting,
    Plain,
}

impl Stream {
    /// An address of all zeros names no host, and asks not to be sent to (RFC 3264, 8.4).
    pub(super) fn host(&self) -> Option<IpAddr> {
        self.address.filter(|address| !address.is_unspecified())
    }

    pub(super) fn is_multicast(&self) -> bool {
        self.address.is_some_and(|address| address.is_multicast())
    }
}

impl Description {
    /// The fields of the `o=` line that stay the same through a call, with `;` between them.
    pub fn origin(&self) -> &str {
        &self.origin
    }
}

impl FromStr for Description {
    type Err = SdpError;

    fn from_str(text: &str) -> Result<Self, SdpError> {
        if text.len() > MAX_SIZE {
            return Err(SdpError(format!("SDP may be at most {} KiB", MAX_SIZE >> 10)));
        }
        // Bodies are pasted from traces and scenarios, with their indentation.
        let lines: Vec<_> = text.lines().map(str::trim).collect();
        // The parser passes over an unknown letter, which would lose a mistyped `M=` or `B=`.
        let is_unknown = |line: &&str| line.starts_with(|it| !"vosiuepcbtrzkam".contains(it));
        if let Some((index, line)) = lines.iter().copied().enumerate().find(|it| is_unknown(&it.1))
        {
            return Err(SdpError(format!("line {}: `{:.60}` is not SDP", index + 1, escape(line))));
        }
        let session = Session::parse(lines.join("\n").as_bytes())
            .map_err(|error| SdpError(format!("not SDP: {:.200}", escape(&error.to_string()))))?;
        if session.medias.is_empty() {
            return Err(SdpError("there is no m= line".to_owned()));
        }
        let streams = session.medias.iter().zip(1..).map(|(media, number): (_, u32)| {
            stream(&session, media).map_err(|why| SdpError(format!("m= line {number}: {why}")))
        });
        Ok(Self {
            streams: streams.collect::<Result<_, _>>()?,
            reservation_groups: reservation_groups(&session)?,
            origin: format!("{};{}", session.origin.sess_id, session.origin.unicast_address),
        })
    }
}

fn stream(session: &Session, media: &Media) -> Result<Stream, String> {
    let named = MediaType::NAMED.iter().find(|(_, name)| media.media.eq_ignore_ascii_case(name));
    let mut stream = Stream {
        media_type: named.map_or(MediaType::Other, |(kind, _)| *kind),
        address: None,
        port: media.port,
        port_count: media.num_ports.unwrap_or(1),
        protocol: UDP,
        carriage: Carriage::Plain,
        sends: false,
        receives: false,
        bandwidth: None,
        rtcp_senders: None,
        rtcp_receivers: None,
        packages: Vec::new(),
    };
    if media.port == 0 {
        return Ok(stream);
    }
    if media.connections.len() > 1 {
        return Err("more than one c= line is not supported".to_owned());
    }
    let connection = media.connections.first().or(session.connection.as_ref());
    stream.address = Some(address(connection.ok_or("there is no c= line for it")?)?);
    if !(1..=MAX_FLOWS / 2).contains(&stream.port_count.into()) {
        return Err(format!("the number of ports must be from 1 to {}", MAX_FLOWS / 2));
    }
    (stream.protocol, stream.carriage) = transport(session, media)?;
    let levels = [&media.attributes, &session.attributes];
    (stream.sends, stream.receives) =
        levels.iter().find_map(|level| direction(level)).unwrap_or((true, true));
    let packages = levels.map(|level| values(level, "bc_service_package").map(str::to_owned));
    let mut packages = packages.into_iter().map(Vec::from_iter);
    stream.packages = packages.find(|level| !level.is_empty()).unwrap_or_default();
    let modifier = |name, unit| bandwidth([&media.bandwidths, &session.bandwidths], name, unit);
    stream.bandwidth = modifier("AS", 1000)?;
    stream.rtcp_senders = modifier("RS", 1)?;
    stream.rtcp_receivers = modifier("RR", 1)?;
    Ok(stream)
}

fn address(connection: &Connection) -> Result<IpAddr, String> {
    let text = &connection.connection_address;
    let mut parts = text.split('/');
    let address: IpAddr = parts.next().unwrap_or_default().parse().map_err(|_| {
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
    Ok(address)
}

fn transport(session: &Session, media: &Media) -> Result<(u8, Carriage), String> {
    let name = media.proto.to_ascii_uppercase();
    let layers: Vec<_> = name.split('/').collect();
    match layers.first().copied().unwrap_or_default() {
        "TCP" => {
            let levels = [&media.attributes, &session.attributes];
            let setup = levels.into_iter().find_map(|level| values(level, "setup").next());
            let connects = setup == Some("active") || media.port == 9;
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

fn rtcp(value: &str) -> Result<(u16, Option<IpAddr>), String> {
    let read = match value.split_whitespace().collect::<Vec<_>>()[..] {
        [port] => port.parse().ok().map(|port| (port, None)),
        [port, _, _, address] => port.parse().ok().zip(address.parse().ok().map(Some)),
        _ => None,
    };
    read.ok_or_else(|| format!("a=rtcp has `{:.60}` in place of a port", escape(value)))
}

/// Whether it sends, and whether it receives.
fn direction(attributes: &[Attribute]) -> Option<(bool, bool)> {
    attributes.iter().find_map(|it| match it.attribute.trim().to_ascii_lowercase().as_str() {
        "sendrecv" => Some((true, true)),
        "sendonly" => Some((true, false)),
        "recvonly" => Some((false, true)),
        "inactive" => Some((false, false)),
        _ => None,
    })
}

fn bandwidth(levels: [&Vec<Bandwidth>; 2], name: &str, unit: u64) -> Result<Option<u32>, String> {
    let found = levels.into_iter().flatten().find(|it| it.bwtype.trim().eq_ignore_ascii_case(name));
    let bits = found.map(|it| u32::try_from(it.bandwidth.saturating_mul(unit)));
    bits.transpose().map_err(|_| format!("b={name} is over 4.29 Gbit/s, the most that Gq can say"))
}

fn values<'a>(attributes: &'a [Attribute], name: &'a str) -> impl Iterator<Item = &'a str> {
    let named = attributes.iter().filter(move |it| it.attribute.eq_ignore_ascii_case(name));
    named.filter_map(|it| it.value.as_deref()).map(str::trim)
}

fn reservation_groups(session: &Session) -> Result<Vec<Vec<u32>>, SdpError> {
    let number = |tag: &str| {
        let mut numbered = (1..).zip(&session.medias);
        let found =
            numbered.find(|(_, media)| values(&media.attributes, "mid").any(|it| it == tag));
        found.map(|(number, _)| number).ok_or_else(|| {
            SdpError(format!("a=group:SRF names `{:.40}`, which no a=mid has", escape(tag)))
        })
    };
    let groups = values(&session.attributes, "group").filter_map(|it| it.strip_prefix("SRF "));
    groups.map(|tags| tags.split_whitespace().map(number).collect()).collect()
}
