//! The audio codecs whose rate is fixed, so that a sender cannot keep to a lower figure.

use serde::{Deserialize, Serialize};

/// The formats of an `m=` line that are looked at. RTP has no more payload types.
pub(super) const MAX_FORMATS: usize = 128;

/// RFC 3551, table 4.
const STATIC_TYPES: [(&str, &str); 17] = [
    ("0", "PCMU/8000"),
    ("2", "G726-32/8000"),
    ("3", "GSM/8000"),
    ("4", "G723/8000"),
    ("5", "DVI4/8000"),
    ("6", "DVI4/16000"),
    ("7", "LPC/8000"),
    ("8", "PCMA/8000"),
    ("9", "G722/8000"),
    ("10", "L16/44100/2"),
    ("11", "L16/44100"),
    ("12", "QCELP/8000"),
    ("13", "CN/8000"),
    ("15", "G728/8000"),
    ("16", "DVI4/11025"),
    ("17", "DVI4/22050"),
    ("18", "G729/8000"),
];

/// A codec with a fixed rate.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Codec {
    /// Bits a second of payload.
    pub(super) rate: u32,
    /// Milliseconds in a packet, unless `a=ptime` says otherwise.
    pub(super) packet_time: u32,
}

impl Codec {
    /// From an encoding such as `PCMA/8000`.
    fn named(encoding: &str) -> Option<Self> {
        let mut parts = encoding.split('/');
        let name = parts.next()?.trim().to_ascii_uppercase();
        let mut number =
            |absent| parts.next().and_then(|it| it.trim().parse().ok()).unwrap_or(absent);
        let clock: u32 = number(8000);
        let channels = number(1);
        let (rate, packet_time) = match name.strip_prefix("AAL2-").unwrap_or(&name) {
            "PCMU" | "PCMA" | "L8" => (clock.saturating_mul(8), 20),
            "G722" | "CLEARMODE" => (64_000, 20),
            "L16" => (clock.saturating_mul(16), 20),
            "L24" => (clock.saturating_mul(24), 20),
            "DVI4" => (clock.saturating_mul(4).saturating_add(1600), 20),
            "G726-16" | "G728" => (16_000, 20),
            "G726-24" => (24_000, 20),
            "G726-32" | "G721" => (32_000, 20),
            "G726-40" => (40_000, 20),
            "G729" | "G729A" | "G729B" => (8000, 20),
            "G729D" => (6400, 20),
            "G729E" => (12_000, 20),
            "G723" => (6400, 30),
            "GSM" => (13_200, 20),
            "GSM-EFR" => (12_400, 20),
            "ILBC" => (15_200, 20),
            _ => return None,
        };
        Some(Self { rate: rate.saturating_mul(channels), packet_time })
    }
}

/// The encoding of a format: by its `a=rtpmap`, or else by its static payload type.
pub(super) fn encoding<'a>(format: &str, maps: &[&'a str]) -> Option<&'a str> {
    let mapped = maps.iter().filter_map(|map| map.split_once(char::is_whitespace));
    let mut known = mapped.chain(STATIC_TYPES);
    known.find(|(number, _)| *number == format).map(|(_, encoding)| encoding.trim())
}

/// The fixed-rate codecs among the formats of an `m=` line.
pub(super) fn listed<'a>(formats: &str, maps: impl Iterator<Item = &'a str>) -> Vec<Codec> {
    let maps: Vec<_> = maps.take(MAX_FORMATS).collect();
    let formats = formats.split_whitespace().take(MAX_FORMATS);
    formats.filter_map(|format| Codec::named(encoding(format, &maps)?)).collect()
}
