use std::fmt::{self, Display, Formatter};
use std::time::Duration;

use serde::de::{self, Deserialize, Deserializer, Visitor};

use crate::escape;

/// A quantity that could not be read.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("`{}` is not {expected}", escape(text))]
pub struct UnitError {
    text: String,
    expected: &'static str,
}

const A_RATE: &str = "a rate in whole bits a second, such as \"64 kbit/s\" or \"1.5 Mbit/s\"";
const A_SIZE: &str = "a size in whole octets, such as \"3000 B\" or \"64 KiB\"";
const A_DURATION: &str = "a duration, such as \"500ms\", \"30s\" or \"1h 30m\"";

/// Reads "64 kbit/s", "1.5Mbps" or a bare number as bits a second. Prefixes are powers of 1000.
pub fn parse_rate(text: &str) -> Result<u64, UnitError> {
    quantity(text, A_RATE, |unit| {
        // "MBps" means octets to many people, so it is not taken for "Mbps".
        if unit.ends_with("Bps") {
            return None;
        }
        let unit = unit.to_ascii_lowercase();
        let prefix = ["bit/s", "bps", "bit"].iter().find_map(|name| unit.strip_suffix(name))?;
        ["", "k", "m", "g", "t"]
            .iter()
            .zip(0..)
            .find(|(name, _)| **name == prefix)
            .map(|(_, power)| 1000_u64.pow(power))
    })
}

/// Reads "3000 B", "64 kB", "64 KiB" or a bare number as octets.
pub fn parse_size(text: &str) -> Result<u64, UnitError> {
    quantity(text, A_SIZE, |unit| match unit {
        "B" | "bytes" | "octets" => Some(1),
        "kB" | "KB" => Some(1000),
        "MB" => Some(1_000_000),
        "GB" => Some(1_000_000_000),
        "KiB" => Some(1 << 10),
        "MiB" => Some(1 << 20),
        "GiB" => Some(1 << 30),
        _ => None,
    })
}

/// Reads "500ms", "30s" or "1h 30m". The result is at most 2^32 - 1 seconds, so that it can be
/// added to any instant.
pub fn parse_duration(text: &str) -> Result<Duration, UnitError> {
    humantime::parse_duration(text.trim())
        .ok()
        .filter(|duration| u32::try_from(duration.as_secs()).is_ok())
        .ok_or_else(|| UnitError { text: text.to_owned(), expected: A_DURATION })
}

/// Scales in integers, so that "4.1 Gbit/s" is exact.
fn quantity(
    text: &str,
    expected: &'static str,
    scale_of: impl Fn(&str) -> Option<u64>,
) -> Result<u64, UnitError> {
    let read = || {
        let text = text.trim();
        let end = text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len());
        let (number, unit) = text.split_at(end);
        let scale = if unit.is_empty() { 1 } else { scale_of(unit.trim_start())? };
        let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
        let digits: u128 = format!("{whole}{fraction}").parse().ok()?;
        let divisor = 10_u128.checked_pow(fraction.len().try_into().ok()?)?;
        let scaled = digits.checked_mul(scale.into())?;
        u64::try_from(scaled / divisor).ok().filter(|_| scaled.is_multiple_of(divisor))
    };
    read().ok_or_else(|| UnitError { text: text.to_owned(), expected })
}

/// Bits a second. In a file: what [`parse_rate`] reads, or an integer.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rate(pub u64);

/// Octets. In a file: what [`parse_size`] reads, or an integer.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Size(pub u64);

/// A length of time. In a file: what [`parse_duration`] reads.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Interval(pub Duration);

impl Display for Rate {
    /// Exact, with the largest prefix that needs at most three decimals.
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        for (prefix, scale) in [("G", 1_000_000_000), ("M", 1_000_000), ("k", 1000)] {
            let thousandth = scale / 1000;
            if self.0 >= scale && self.0.is_multiple_of(thousandth) {
                let number = format!("{}.{:03}", self.0 / scale, self.0 % scale / thousandth);
                let number = number.trim_end_matches('0').trim_end_matches('.');
                return f.pad(&format!("{number} {prefix}bit/s"));
            }
        }
        f.pad(&format!("{} bit/s", self.0))
    }
}

impl Display for Interval {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.pad(&humantime::format_duration(self.0).to_string())
    }
}

struct Quantity<T>(fn(&str) -> Result<T, UnitError>, &'static str);

impl<T> Visitor<'_> for Quantity<T> {
    type Value = T;

    fn expecting(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str(self.1)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
        self.0(text).map_err(E::custom)
    }

    fn visit_i64<E: de::Error>(self, number: i64) -> Result<T, E> {
        self.visit_str(&number.to_string())
    }

    fn visit_u64<E: de::Error>(self, number: u64) -> Result<T, E> {
        self.visit_str(&number.to_string())
    }
}

impl<'de> Deserialize<'de> for Rate {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Quantity(parse_rate, A_RATE)).map(Self)
    }
}

impl<'de> Deserialize<'de> for Size {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Quantity(parse_size, A_SIZE)).map(Self)
    }
}

impl<'de> Deserialize<'de> for Interval {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Quantity(parse_duration, A_DURATION)).map(Self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_are_exact_and_print_as_they_read() {
        for (text, bits) in [
            ("0 bit/s", 0),
            ("64 kbit/s", 64_000),
            ("1234.567 kbit/s", 1_234_567),
            ("100 Mbit/s", 100_000_000),
            ("4.1 Gbit/s", 4_100_000_000),
        ] {
            assert_eq!(parse_rate(text), Ok(bits));
            assert_eq!(Rate(bits).to_string(), text);
        }
        assert_eq!(parse_rate(" 2Mbps "), Ok(2_000_000));
    }

    #[test]
    fn a_doubtful_rate_is_refused() {
        for text in ["", "1 MB/s", "1 MBps", "1,5 Mbit/s", "-1", "0.5", "1.2.3", "99999999 Tbit/s"]
        {
            assert!(parse_rate(text).is_err(), "{text}");
        }
    }

    #[test]
    fn sizes_tell_decimal_prefixes_from_binary_ones() {
        assert_eq!((parse_size("2 kB"), parse_size("2 KiB")), (Ok(2000), Ok(2048)));
        assert!(parse_size("2 kb").is_err());
    }

    #[test]
    fn a_duration_needs_a_unit_and_has_a_limit() {
        assert_eq!(parse_duration("1m 30s"), Ok(Duration::from_secs(90)));
        assert!(parse_duration("30").is_err());
        assert!(parse_duration("1000 years").is_err());
    }
}
