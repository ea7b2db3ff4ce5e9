//! The SDP that a phone sends, and where the SDP that it gets tells it to send.

use std::{
    collections::BTreeMap,
    fmt::Write,
    net::{IpAddr, SocketAddr},
};

/// The ports that any body names, counted from the phone's first. SIPp holds those below.
pub(super) const PORTS: std::ops::Range<u16> = 10..18;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Flow {
    Audio,
    AudioRtcp,
    Video,
    VideoRtcp,
    Fax,
}

impl Flow {
    pub fn is_rtcp(self) -> bool {
        matches!(self, Self::AudioRtcp | Self::VideoRtcp)
    }

    /// The media type of its `m=` line.
    fn media(self) -> &'static str {
        match self {
            Self::Audio | Self::AudioRtcp => "audio",
            Self::Video | Self::VideoRtcp => "video",
            Self::Fax => "image",
        }
    }
}

/// A body with SIPp's keywords for the phone's address and ports. It has no `b=` line.
#[derive(Clone, Debug)]
pub struct Sdp {
    connection: &'static str,
    media: String,
    /// Each flow's port, counted from the phone's first.
    pub(super) ports: Vec<(Flow, u16)>,
}

impl Sdp {
    fn empty() -> Self {
        Self { connection: "[media_ip]", media: String::new(), ports: vec![] }
    }

    fn stream(mut self, flows: &[Flow], port: u16, formats: &str) -> Self {
        self.ports.extend(flows.iter().copied().zip(port..));
        self.line(&format!("m={} [media_port+{port}] {formats}", flows[0].media()))
    }

    fn g711(port: u16, protocol: &str) -> Self {
        Self::empty()
            .stream(&[Flow::Audio, Flow::AudioRtcp], port, &format!("{protocol} 8"))
            .line("a=rtpmap:8 PCMA/8000")
    }

    pub fn audio() -> Self {
        Self::g711(10, "RTP/AVP")
    }

    /// Audio at another port than [`Self::audio`].
    pub fn moved_audio() -> Self {
        Self::g711(12, "RTP/AVP")
    }

    pub fn secure_audio() -> Self {
        Self::g711(10, "RTP/SAVP")
    }

    /// Audio at the port where SIPp itself sends and echoes.
    pub fn sipps_audio() -> Self {
        Self { ports: vec![], ..Self::g711(0, "RTP/AVP") }
    }

    pub fn fax() -> Self {
        Self::empty()
            .stream(&[Flow::Fax], 14, "udptl t38")
            .line("a=T38FaxVersion:0")
            .line("a=T38MaxBitRate:14400")
            .line("a=T38FaxUdpEC:t38UDPRedundancy")
    }

    pub fn and_video(self) -> Self {
        self.stream(&[Flow::Video, Flow::VideoRtcp], 16, "RTP/AVP 96").line("a=rtpmap:96 VP8/90000")
    }

    /// Hold as RFC 2543 had it.
    pub fn without_address(self) -> Self {
        Self { connection: "0.0.0.0", ..self }
    }

    /// Adds a line to the last stream.
    pub fn line(mut self, line: &str) -> Self {
        writeln!(self.media, "{line}").expect("a string takes anything");
        self
    }

    pub(super) fn text(&self, version: usize) -> String {
        let Self { connection, media, .. } = self;
        format!(
            "v=0\no=- 1 {version} IN IP[media_ip_type] [media_ip]\ns=-\n\
             c=IN IP[media_ip_type] {connection}\nt=0 0\n{media}"
        )
    }
}

/// Where each flow is to be sent. A flow with no address, or with port 0, is left out.
pub(super) fn destinations(body: &str) -> BTreeMap<Flow, SocketAddr> {
    fn value<'a>(section: &'a str, prefix: &str) -> Option<Vec<&'a str>> {
        let rest = section.lines().find_map(|line| line.strip_prefix(prefix))?;
        Some(rest.split_whitespace().collect())
    }
    let address = |section| value(section, "c=")?.get(2)?.parse::<IpAddr>().ok();
    let mut sections = body.split("\nm=");
    let session = sections.next().and_then(address);
    let mut found = BTreeMap::new();
    for section in sections {
        let words: Vec<_> = section.split_whitespace().collect();
        let port: u16 = words[1].parse().unwrap_or_else(|_| panic!("no port in {body}"));
        let ip = address(section).or(session).unwrap_or_else(|| panic!("no address in {body}"));
        if port == 0 || ip.is_unspecified() {
            continue;
        }
        let rtcp = value(section, "a=rtcp:").unwrap_or_default();
        let rtcp = SocketAddr::new(
            rtcp.get(3).map_or(ip, |ip| ip.parse().expect("a=rtcp has an address")),
            rtcp.first().map_or(port + 1, |port| port.parse().expect("a=rtcp has a port")),
        );
        for flow in [Flow::Audio, Flow::AudioRtcp, Flow::Video, Flow::VideoRtcp, Flow::Fax] {
            if flow.media() == words[0] {
                found.insert(flow, if flow.is_rtcp() { rtcp } else { SocketAddr::new(ip, port) });
            }
        }
    }
    found
}
