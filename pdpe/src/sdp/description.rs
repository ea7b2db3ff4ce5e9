//! The part of an SDP body that decides gates and rates, checked.

use std::borrow::Cow;
use std::net::SocketAddr;
use std::str::FromStr;

use rwgate_text::escape;
use sdp_types::Session;
use serde::{Deserialize, Serialize};

use super::SdpError;
use super::stream::{Figures, Stream, values};

/// The largest body, in octets. No SIP message over UDP is larger.
const MAX_SIZE: usize = 64 << 10;
/// These two bound the work, since each stream looks through the session's attributes.
const MAX_LINES: usize = 4096;
const MAX_STREAMS: usize = 32;
/// Octets of a field of the `o=` line that are kept.
const MAX_ORIGIN_FIELD: usize = 256;

/// One SDP body.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Description {
    pub(crate) streams: Vec<Stream>,
    /// Those at the session's level, which are for all streams together.
    pub(super) figures: Figures,
    /// For each `a=group:SRF`, the numbers of its `m=` lines.
    pub(super) reservation_groups: Vec<Vec<u32>>,
    /// For each `a=group:BUNDLE`, the places of its streams. The first has the bundle's port.
    pub(super) bundles: Vec<Vec<usize>>,
    origin: String,
    version: String,
}

impl Description {
    /// The fields of the `o=` line that stay the same through a call, with `;` between them.
    pub fn origin(&self) -> &str {
        &self.origin
    }

    /// Where its first stream is received. That tells apart calls whose `o=` lines are the same.
    #[doc(hidden)]
    pub fn first_end(&self) -> Option<SocketAddr> {
        let stream = self.streams.iter().find(|stream| stream.port != 0)?;
        Some((stream.address?, stream.port).into())
    }

    /// The same body without the streams that `is_wanted` refuses, as if it rejected them.
    pub(crate) fn only(mut self, is_wanted: impl Fn(&Stream) -> bool) -> Self {
        for stream in &mut self.streams {
            stream.packages.clear();
            if !is_wanted(stream) {
                stream.port = 0;
                stream.bundle_only = false;
            }
        }
        self.reservation_groups.clear();
        self
    }
}

impl FromStr for Description {
    type Err = SdpError;

    fn from_str(text: &str) -> Result<Self, SdpError> {
        if text.len() > MAX_SIZE {
            return Err(SdpError(format!("SDP may be at most {} KiB", MAX_SIZE >> 10)));
        }
        let lines: Vec<_> = lines(text).map(content).take(MAX_LINES + 1).collect();
        let streams = lines.iter().filter(|line| line.starts_with("m="));
        if lines.len() > MAX_LINES || streams.count() > MAX_STREAMS {
            return Err(SdpError(format!(
                "SDP may have at most {MAX_LINES} lines, and {MAX_STREAMS} m= lines"
            )));
        }
        let mut tidied = String::with_capacity(text.len());
        let mut origin = None;
        for (line, number) in lines.into_iter().zip(1..) {
            // The parser passes over an unknown letter, which would lose a mistyped `M=` or `B=`.
            if !matches!(line.as_bytes(), [] | [b'a'..=b'z', b'=', ..]) {
                return Err(SdpError(format!("line {number}: `{:.60}` is not SDP", escape(line))));
            }
            origin = origin.or(line.strip_prefix("o="));
            tidied.push_str(&tidy(line));
            tidied.push('\n');
        }
        let session = Session::parse(tidied.as_bytes())
            .map_err(|error| SdpError(format!("not SDP: {:.200}", escape(&error.to_string()))))?;
        if session.medias.is_empty() {
            return Err(SdpError("there is no m= line".to_owned()));
        }
        let streams = session.medias.iter().zip(1..).map(|(media, number): (_, u32)| {
            Stream::read(&session, media)
                .map_err(|why| SdpError(format!("m= line {number}: {why}")))
        });
        let streams: Vec<_> = streams.collect::<Result<_, _>>()?;
        if streams.iter().all(|stream| !stream.is_rejected() && !stream.has_known_transport())
            && let Some(stream) = streams.first()
        {
            let name = escape(&stream.transport);
            return Err(SdpError(format!("m= line 1: the transport `{name:.40}` is not known")));
        }
        // The fields are counted from the end, since a user's name may be missing or have spaces.
        let field = |back: usize, absent| {
            let field = origin.and_then(|line: &str| line.split_whitespace().nth_back(back));
            format!("{:.MAX_ORIGIN_FIELD$}", field.unwrap_or(absent))
        };
        Ok(Self {
            figures: Figures::read(&session.bandwidths, &session.attributes).map_err(SdpError)?,
            reservation_groups: reservation_groups(&session, &streams)?,
            bundles: bundles(&session, &streams),
            streams,
            origin: format!("{};{}", field(4, "0"), field(0, "0.0.0.0")),
            version: field(3, "0"),
        })
    }
}

/// Each line with its ending, which is CRLF, LF or a lone CR.
fn lines(text: &str) -> impl Iterator<Item = &str> {
    let mut start = 0;
    raw_lines(text.as_bytes()).map(move |line| {
        start += line.len();
        &text[start - line.len()..start]
    })
}

pub(super) fn raw_lines(mut rest: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let end = rest.iter().position(|octet| b"\r\n".contains(octet));
        let length = match end.map(|end| (end, &rest[end..])) {
            Some((end, [b'\r', b'\n', ..])) => end + 2,
            Some((end, _)) => end + 1,
            None => rest.len(),
        };
        rest.split_off(..length).filter(|line| !line.is_empty())
    })
}

/// Bodies are pasted from traces with their indentation, and C programs leave a NUL at the end.
pub(super) fn content(line: &str) -> &str {
    line.trim_matches(|it: char| it.is_whitespace() || it == '\0')
}

/// The line as the parser wants it. One that bears on no packet is left empty, so that no slip in
/// it can refuse a call, and the lines keep their numbers.
fn tidy(line: &str) -> Cow<'_, str> {
    let Some((kind, value)) = line.split_at_checked(2) else { return "".into() };
    match kind {
        "a=" if !value.starts_with(':') && !value.is_empty() => line.into(),
        "v=" | "m=" | "c=" if is_tidy(line) => line.into(),
        "v=" | "m=" | "c=" => {
            let mut words: Vec<Cow<'_, str>> = value.split_whitespace().map(Cow::from).collect();
            match kind {
                "c=" => words.iter_mut().take(2).for_each(|it| it.to_mut().make_ascii_uppercase()),
                // A rejected stream often has no format.
                "m=" if words.len() == 3 => words.push("-".into()),
                _ => {}
            }
            format!("{kind}{}", words.join(" ")).into()
        }
        "b=" => {
            let (name, figure) = value.split_once(':').unwrap_or((value, ""));
            let name = name.trim().to_ascii_uppercase();
            if !["AS", "TIAS", "RS", "RR"].contains(&&*name) {
                return "".into();
            }
            // A unit may follow.
            let Some(figure) = figure.split_whitespace().next() else { return "".into() };
            let (whole, decimals) = figure.split_once('.').unwrap_or((figure, ""));
            match whole.parse::<u64>() {
                // The largest numbers of C stand for "no limit".
                Ok(whole) if name == "AS" && whole >= i32::MAX.unsigned_abs().into() => "".into(),
                Ok(whole) if decimals.bytes().all(|it| it.is_ascii_digit()) => {
                    let is_more = decimals.bytes().any(|it| it != b'0');
                    format!("b={name}:{}", whole.saturating_add(is_more.into())).into()
                }
                _ => line.into(),
            }
        }
        _ => "".into(),
    }
}

/// Whether a `v=`, `m=` or `c=` line is written as the RFC has it, as nearly all are.
fn is_tidy(line: &str) -> bool {
    let is_word = |word: &str| !word.is_empty() && word.bytes().all(|it| it.is_ascii_graphic());
    let words = || line[2..].split(' ');
    let is_whole = match &line[..2] {
        "c=" => line.starts_with("c=IN IP4 ") || line.starts_with("c=IN IP6 "),
        "m=" => words().count() > 3,
        _ => true,
    };
    is_whole && words().all(is_word)
}

/// The tags of each group with these semantics.
fn groups<'a>(
    session: &'a Session,
    semantics: &'a str,
) -> impl Iterator<Item = impl Iterator<Item = &'a str>> {
    values(&session.attributes, "group").filter_map(|group| {
        let mut words = group.split_whitespace();
        words.next()?.eq_ignore_ascii_case(semantics).then_some(words)
    })
}

fn place_of(tag: &str, streams: &[Stream]) -> Option<usize> {
    streams.iter().position(|stream| stream.mid.as_deref() == Some(tag))
}

fn reservation_groups(session: &Session, streams: &[Stream]) -> Result<Vec<Vec<u32>>, SdpError> {
    let number = |tag: &str| {
        let place = place_of(tag, streams).and_then(|place| u32::try_from(place + 1).ok());
        place.ok_or_else(|| {
            SdpError(format!("a=group:SRF names `{:.40}`, which no a=mid has", escape(tag)))
        })
    };
    groups(session, "SRF").map(|tags| tags.map(number).collect()).collect()
}

/// Answers often keep a stream in the group that they reject or leave out. A stream is in one
/// bundle at most.
fn bundles(session: &Session, streams: &[Stream]) -> Vec<Vec<usize>> {
    let mut is_free: Vec<_> = streams.iter().map(|stream| !stream.is_rejected()).collect();
    let bundles = groups(session, "BUNDLE").map(|tags| {
        let places = tags.filter_map(|tag| place_of(tag, streams));
        let mut places: Vec<_> = places.filter(|&it| std::mem::take(&mut is_free[it])).collect();
        places.sort_by_key(|&place| streams[place].bundle_only);
        places
    });
    bundles.filter(|places| places.len() > 1 && !streams[places[0]].bundle_only).collect()
}
