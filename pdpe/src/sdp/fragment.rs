//! Codec-Data: one `m=` section of an offer or an answer, as an application function passes it on
//! (TS 29.214, 5.3.7).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use super::description::content;
use super::rate::Way;
use super::{Description, Stream};
use crate::gq::UpDown;

/// What the two ends have said of one stream.
#[derive(Debug, Default)]
pub(crate) struct Fragments {
    pub(crate) access: Option<Stream>,
    pub(crate) core: Option<Stream>,
}

impl Fragments {
    /// The rules can do without it, so what cannot be read is passed over.
    pub(crate) fn read<'a>(all: impl Iterator<Item = &'a [u8]>, is_ipv6: bool) -> Self {
        let mut fragments = Self::default();
        for data in all {
            let text = String::from_utf8_lossy(data);
            let Some((heading, media)) = text.find("m=").map(|at| text.split_at(at)) else {
                continue;
            };
            // The section's own address may be missing, and the filters have the true one.
            let lines = media.lines().map(content).filter(|line| !line.starts_with("c="));
            let body = format!("v=0\nc=IN IP4 0.0.0.0\n{}", lines.collect::<Vec<_>>().join("\n"));
            let read = body.parse::<Description>().ok();
            let Some(mut stream) = read.and_then(|it| it.streams.into_iter().next()) else {
                continue;
            };
            stream.address = Some(if is_ipv6 {
                IpAddr::V6(Ipv6Addr::UNSPECIFIED)
            } else {
                IpAddr::V4(Ipv4Addr::UNSPECIFIED)
            });
            let is_uplink = content(heading).starts_with("uplink");
            *(if is_uplink { &mut fragments.access } else { &mut fragments.core }) = Some(stream);
        }
        fragments
    }

    /// Bits a second that the stream cannot do without.
    pub(crate) fn least(&self) -> UpDown<u32> {
        let access = self.access.as_ref();
        let core = self.core.as_ref();
        UpDown::new(Way { from: access, to: core }, Way { from: core, to: access }).map(Way::least)
    }

    /// Whether the stream is RTP with its RTCP on other ports.
    pub(crate) fn has_rtcp_ports(&self) -> bool {
        let ends = [&self.access, &self.core];
        ends.into_iter().flatten().any(Stream::is_rtp)
            && !ends.into_iter().all(|end| end.as_ref().is_some_and(|it| it.rtcp_mux))
    }
}
