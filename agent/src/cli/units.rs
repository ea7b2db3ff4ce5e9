//! Numbers as people read them.

use std::{fmt::Display, time::SystemTime};

use rwgate_policy::enforce::Timestamp;

use crate::api::types::Packet;

const PROTOCOLS: [(&str, u8); 7] =
    [("icmp", 1), ("tcp", 6), ("udp", 17), ("gre", 47), ("esp", 50), ("icmpv6", 58), ("sctp", 132)];

/// To three figures.
#[expect(clippy::cast_precision_loss, reason = "only three figures are shown")]
fn scaled(value: u64, unit: &str) -> String {
    let prefixes = [("T", 1e12), ("G", 1e9), ("M", 1e6), ("k", 1e3)];
    let Some((prefix, scale)) = prefixes.into_iter().find(|&(_, scale)| value as f64 >= scale)
    else {
        return format!("{value} {unit}");
    };
    let value = value as f64 / scale;
    let decimals = usize::from(value < 100.0) + usize::from(value < 10.0);
    let number = format!("{value:.decimals$}");
    let number =
        if decimals == 0 { &number } else { number.trim_end_matches('0').trim_end_matches('.') };
    format!("{number} {prefix}{unit}")
}

pub(super) fn rate(bits_per_second: u64) -> String {
    scaled(bits_per_second, "bit/s")
}

pub(super) fn size(octets: u64) -> String {
    scaled(octets, "B")
}

pub(super) fn span(seconds: u64) -> String {
    match seconds {
        ..60 => format!("{seconds}s"),
        60..3600 => format!("{}m{:02}s", seconds / 60, seconds % 60),
        3600..86400 => format!("{}h{:02}m", seconds / 3600, seconds / 60 % 60),
        _ => format!("{}d{:02}h", seconds / 86400, seconds / 3600 % 24),
    }
}

fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}

pub(super) fn since(time: Timestamp) -> String {
    span(now().saturating_sub(time.0 / 1000))
}

pub(super) fn until(time: Timestamp) -> String {
    span((time.0 / 1000).saturating_sub(now()))
}

pub(super) fn or_dash(value: Option<impl Display>) -> String {
    value.map_or_else(|| "-".into(), |value| value.to_string())
}

pub(super) fn listed(values: impl IntoIterator<Item = impl ToString>) -> String {
    let values: Vec<_> = values.into_iter().map(|value| value.to_string()).collect();
    or_dash((!values.is_empty()).then(|| values.join(", ")))
}

pub(super) fn parse_protocol(text: &str) -> Result<u8, String> {
    let named = PROTOCOLS
        .iter()
        .find(|(name, _)| name.eq_ignore_ascii_case(text))
        .map(|&(_, number)| number);
    let expected = || {
        format!(
            "expected a number up to 255, or one of {}",
            listed(PROTOCOLS.map(|(name, _)| name))
        )
    };
    named.or_else(|| text.parse().ok()).ok_or_else(expected)
}

pub(super) fn packet(packet: &Packet) -> String {
    let named = PROTOCOLS.iter().find(|&&(_, number)| number == packet.protocol);
    let protocol =
        named.map_or_else(|| format!("protocol {}", packet.protocol), |(name, _)| (*name).into());
    match (packet.source, packet.destination) {
        (from, to) if from.port() == 0 && to.port() == 0 => {
            format!("{protocol} {} > {}", from.ip(), to.ip())
        }
        (from, to) => format!("{protocol} {from} > {to}"),
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn rates_have_three_figures_and_no_idle_zeros() {
        let shown = [999, 64_000, 100_000, 1_234_567, 20_000_000].map(super::rate);
        assert_eq!(shown, ["999 bit/s", "64 kbit/s", "100 kbit/s", "1.23 Mbit/s", "20 Mbit/s"]);
    }
}
