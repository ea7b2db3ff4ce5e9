use std::fmt::{self, Display, Formatter};
use std::time::Duration;

use serde::de::{self, Deserialize, Deserializer, Visitor};

use crate::escape;

/// A quantity that could not be read.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("`{}` {reason}", escape(text))]
pub struct UnitError {
    text: String,
    reason: String,
}

impl UnitError {
    fn is_not(text: &str, expected: &str) -> Self {
        Self { text: text.to_owned(), reason: format!("is not {expected}") }
    }

    fn ambiguous(text: &str, one: impl Display, other: impl Display) -> Self {
        Self { text: text.to_owned(), reason: format!("is ambiguous: write {one}, or {other}") }
    }
}

const A_RATE: &str = "a rate in whole bits a second, such as \"64 kbit/s\" or \"1.5 Mbit/s\"";
const A_SIZE: &str = "a size in whole octets, such as \"3000 B\" or \"64 KiB\"";
const A_DURATION: &str = "a duration, such as \"500ms\", \"30s\" or \"1h 30m\"";

/// Reads "64 kbit/s", "1.5Mbps", "10 Mb/s", "512k" or a bare number as bits a second. Prefixes are
/// powers of 1000, but for those such as "Ki".
pub fn parse_rate(text: &str) -> Result<u64, UnitError> {
    let (number, unit) = split(text);
    let lower = unit.to_ascii_lowercase();
    let per_second = ["/second", "/sec", "/s", "ps"].iter().find_map(|end| lower.strip_suffix(end));
    let amount = per_second.unwrap_or(&lower);
    let prefix = ["bits", "bit", "b"].iter().find_map(|name| amount.strip_suffix(name));
    let scale = scale_of(prefix.unwrap_or(amount));
    let rate = scale.and_then(|scale| scaled(number, scale));
    let rate = rate.ok_or_else(|| UnitError::is_not(text, A_RATE))?;
    // "MB/s" means octets to many people. In "MBPS" all is in capitals, so the B says nothing.
    if amount.ends_with('b') && unit[..amount.len()].ends_with('B') && !unit.ends_with("PS") {
        let bits = format!("\"{}\" for bits", Rate(rate));
        let octets = format!("\"{}\" for bytes", Rate(rate.saturating_mul(8)));
        return Err(UnitError::ambiguous(text, bits, octets));
    }
    Ok(rate)
}

/// Reads "3000 B", "64 kB", "64 KiB" or a bare number as octets.
pub fn parse_size(text: &str) -> Result<u64, UnitError> {
    let (number, unit) = split(text);
    let lower = unit.to_ascii_lowercase();
    let names = ["bytes", "byte", "octets", "octet", "b"];
    let prefix = names.iter().find_map(|name| lower.strip_suffix(name));
    let size = scale_of(prefix.unwrap_or(&lower)).and_then(|scale| scaled(number, scale));
    let size = size.ok_or_else(|| UnitError::is_not(text, A_SIZE))?;
    let is_decimal = prefix.unwrap_or(&lower).len() == 1;
    if is_decimal && prefix.is_none() {
        let letter = unit.to_ascii_uppercase();
        let decimal = format!("\"{number} {letter}B\" for powers of 1000");
        let binary = format!("\"{number} {letter}iB\" for powers of 1024");
        return Err(UnitError::ambiguous(text, decimal, binary));
    }
    if is_decimal && unit.ends_with('b') {
        let octets = format!("\"{size} B\" for bytes");
        return Err(UnitError::ambiguous(text, octets, format!("\"{} B\" for bits", size / 8)));
    }
    Ok(size)
}

/// Reads "500ms", "30s" or "1h 30m". The result is at most 2^32 - 1 seconds, so that it can be
/// added to any instant.
pub fn parse_duration(text: &str) -> Result<Duration, UnitError> {
    let trimmed = text.trim();
    if trimmed.parse::<f64>().is_ok_and(|number| number.is_normal() && number > 0.0) {
        let seconds = format!("\"{trimmed}s\" for seconds");
        return Err(UnitError::ambiguous(
            text,
            seconds,
            format!("\"{trimmed}ms\" for milliseconds"),
        ));
    }
    let lower = trimmed.to_ascii_lowercase();
    let duration = humantime::parse_duration(&lower).ok();
    let duration = duration.filter(|duration| u32::try_from(duration.as_secs()).is_ok());
    let duration = duration.ok_or_else(|| UnitError::is_not(text, A_DURATION))?;
    if trimmed.split(|character: char| !character.is_alphabetic()).any(|unit| unit == "M") {
        let minutes = format!("\"{}\" for minutes", escape(&lower));
        return Err(UnitError::ambiguous(text, minutes, "the word \"months\" in full"));
    }
    Ok(duration)
}

/// The number and its unit.
fn split(text: &str) -> (&str, &str) {
    let text = text.trim();
    let is_of_number = |character: char| character.is_ascii_digit() || "._".contains(character);
    let (number, unit) = text.split_at(text.find(|it| !is_of_number(it)).unwrap_or(text.len()));
    (number, unit.trim_start())
}

fn scale_of(prefix: &str) -> Option<u64> {
    let (letter, base) = match prefix.strip_suffix('i') {
        Some(letter) if !letter.is_empty() => (letter, 1024_u64),
        _ => (prefix, 1000),
    };
    let mut powers = ["", "k", "m", "g", "t"].into_iter().zip(0..);
    powers.find(|&(known, _)| known == letter).map(|(_, power)| base.pow(power))
}

/// Scales in integers, so that "4.1 Gbit/s" is exact.
fn scaled(number: &str, scale: u64) -> Option<u64> {
    let number = number.replace('_', "");
    let (whole, fraction) = number.split_once('.').unwrap_or((&number, ""));
    let digits: u128 = format!("{whole}{fraction}").parse().ok()?;
    let divisor = 10_u128.checked_pow(fraction.len().try_into().ok()?)?;
    let scaled = digits.checked_mul(scale.into())?;
    u64::try_from(scaled / divisor).ok().filter(|_| scaled.is_multiple_of(divisor))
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
    fn a_quantity_is_read_as_people_type_it() {
        for text in ["10M", "10 m", "10 Mb/s", "10mbit", "10 MBPS", "10 Mbits/sec", "10_000k"] {
            assert_eq!(parse_rate(text), Ok(10_000_000), "{text}");
        }
        assert_eq!((parse_rate("512k"), parse_rate("1 Kibit/s")), (Ok(512_000), Ok(1024)));
        assert_eq!((parse_size("2 kib"), parse_size("1 Byte")), (Ok(2048), Ok(1)));
        for text in ["5 Min", "300S", "5 MINUTES"] {
            assert_eq!(parse_duration(text), Ok(Duration::from_mins(5)), "{text}");
        }
    }

    #[test]
    fn an_ambiguous_quantity_is_refused_with_both_readings() {
        for (error, readings) in [
            (parse_duration("5M").unwrap_err(), ["\"5m\" for minutes", "months"]),
            (parse_duration("1h 30M").unwrap_err(), ["minutes", "months"]),
            (parse_duration("30").unwrap_err(), ["\"30s\"", "\"30ms\""]),
            (parse_rate("10 MB/s").unwrap_err(), ["10 Mbit/s", "80 Mbit/s"]),
            (parse_rate("1kB").unwrap_err(), ["1 kbit/s", "8 kbit/s"]),
            (parse_size("64k").unwrap_err(), ["64 KB", "64 KiB"]),
            (parse_size("64 kb").unwrap_err(), ["64000 B", "8000 B"]),
        ] {
            let message = error.to_string();
            assert!(readings.iter().all(|reading| message.contains(reading)), "{message}");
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
