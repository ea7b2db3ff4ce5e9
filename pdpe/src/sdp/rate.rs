//! The rate of a stream, as the gateway counts it: whole IP packets.

use super::stream::{Figures, Stream};
use crate::gq::{MediaType, default_rate};

const IPV4_HEADER: u32 = 20;
const IPV6_HEADER: u32 = 40;
const UDP_AND_RTP_HEADERS: u32 = 20;
const USUAL_PACKET_TIME: u32 = 20;
/// Video fills packets of at least this many octets, and ends each frame with a short one.
const VIDEO_PAYLOAD: u32 = 1000;
const FRAMES_A_SECOND: u32 = 60;

/// One direction of a stream. An end is absent until it has answered.
#[derive(Clone, Copy)]
pub(super) struct Way<'a> {
    pub(super) from: Option<&'a Stream>,
    pub(super) to: Option<&'a Stream>,
}

impl<'a> Way<'a> {
    fn ends(self) -> impl Iterator<Item = &'a Stream> + Clone {
        self.to.into_iter().chain(self.from)
    }

    /// What the SDP asks for. Each end's figure is what it will receive. If only one end gives a
    /// figure, it serves for both.
    pub(super) fn asked(self) -> Option<u32> {
        let writer = self.ends().find(|end| !end.figures.is_empty())?;
        let gross = writer.figures.gross.map(|gross| {
            // The end has counted its own headers, and a binding may lead to larger ones.
            let is_ipv4 = writer.address.is_some_and(|address| address.is_ipv4());
            let growth = if is_ipv4 { self.ip_header() - IPV4_HEADER } else { 0 };
            gross.saturating_add(self.packets(writer, gross).saturating_mul(growth * 8))
        });
        Some(gross.unwrap_or(0).max(self.least()))
    }

    /// What a sender cannot stay below: `b=TIAS`, or the rate of the greediest codec that both ends
    /// know, each with its headers.
    pub(super) fn least(self) -> u32 {
        let writer = self.ends().find(|end| !end.figures.is_empty());
        let net = writer.and_then(|writer| {
            let net = writer.figures.net?;
            Some(self.with_headers(net, self.packets(writer, net)))
        });
        let offered = self.ends().take(1).flat_map(|end| &end.codecs);
        let agreed = offered.filter(|codec| self.ends().all(|end| end.codecs.contains(codec)));
        let needs = agreed
            .map(|codec| self.with_headers(codec.rate, self.audio_packets(codec.packet_time)));
        needs.chain(net).max().unwrap_or(0)
    }

    fn ip_header(self) -> u32 {
        let has_ipv6 = self.ends().any(|end| end.address.is_some_and(|it| it.is_ipv6()));
        if has_ipv6 { IPV6_HEADER } else { IPV4_HEADER }
    }

    fn with_headers(self, payload: u32, packets: u32) -> u32 {
        let extra = self.ends().map(|end| end.extra_octets).min().unwrap_or(0);
        let headers = self.ip_header() + UDP_AND_RTP_HEADERS + extra;
        payload.saturating_add(packets.saturating_mul(headers * 8))
    }

    /// `a=ptime` is only a wish, and a sender may follow its own. So the shorter one counts.
    fn audio_packets(self, usual_time: u32) -> u32 {
        let times = self.ends().map(|end| end.packet_time.unwrap_or(usual_time));
        1000_u32.div_ceil(times.min().unwrap_or(usual_time).max(1))
    }

    fn packets(self, writer: &Stream, rate: u32) -> u32 {
        writer.figures.packets.unwrap_or_else(|| match writer.media_type() {
            MediaType::Audio => self.audio_packets(USUAL_PACKET_TIME),
            _ => rate / (VIDEO_PAYLOAD * 8) + FRAMES_A_SECOND,
        })
    }
}

/// Shares a session's figure out among the streams that have none of their own, so that it is
/// reserved once. Video gets what the others leave, since only it can use any amount.
pub(super) fn share_out(session: Figures, mut streams: Vec<&mut Stream>) {
    let Some(total) = session.gross.or(session.net) else { return };
    let own = |stream: &&mut Stream| stream.figures.gross.or(stream.figures.net);
    let taken = streams.iter().filter_map(own).fold(0, u32::saturating_add);
    streams.retain(|stream| stream.figures.is_empty());
    // Figures that add up to more than the session's leave no share, so it is no total at all.
    let mut left = if taken < total { total - taken } else { total };
    let is_video = |stream: &Stream| stream.media_type() == MediaType::Video;
    let has_video = streams.iter().any(|stream| is_video(stream));
    streams.sort_by_key(|stream| is_video(stream));
    let mut waiting = u32::try_from(streams.len()).unwrap_or(u32::MAX);
    for stream in streams {
        let even = left / waiting;
        let share =
            if has_video && !is_video(stream) { even.min(default_rate(None)) } else { even };
        stream.figures = match session.gross {
            Some(_) => Figures { gross: Some(share.max(1)), ..stream.figures },
            None => Figures { net: Some(share.max(1)), ..stream.figures },
        };
        left -= share;
        waiting -= 1;
    }
}
