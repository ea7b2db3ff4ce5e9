//! Keeps the host's own sockets out of the NAPT port range.

use std::{
    collections::BTreeSet,
    fs,
    net::{IpAddr, SocketAddr},
    ops::RangeInclusive,
    path::Path,
};

use anyhow::{Context, Result};
use rwgate_dataplane::Config;

const EPHEMERAL: &str = "/proc/sys/net/ipv4/ip_local_port_range";
const RESERVED: &str = "/proc/sys/net/ipv4/ip_local_reserved_ports";
/// In the state folder: the ports that we reserved, so that only those are given back.
const RECORD: &str = "reserved-ports";

/// The host's own connections need at least this many ports to choose from.
const FEWEST_EPHEMERAL: usize = 1000;

/// Says so if reserving the pool would leave the host unable to connect anywhere.
pub(crate) fn starvation(config: &Config) -> Option<String> {
    let ephemeral = parse_ports(&fs::read_to_string(EPHEMERAL).ok()?);
    let left = ephemeral.iter().filter(|port| !config.pool_ports.contains(port)).count();
    (!config.pool_addresses.is_empty() && left < FEWEST_EPHEMERAL.min(ephemeral.len())).then(|| {
        format!("napt.ports leaves the host {left} ports for its own connections; narrow it, or move net.ipv4.ip_local_port_range")
    })
}

/// `/proc/net/udp` writes an address as words in host order.
fn parse_socket(text: &str) -> Option<SocketAddr> {
    let (address, port) = text.split_once(':')?;
    let words = (0..address.len() / 8)
        .map(|word| u32::from_str_radix(address.get(word * 8..word * 8 + 8)?, 16).ok());
    let octets: Vec<u8> =
        words.collect::<Option<Vec<_>>>()?.into_iter().flat_map(u32::to_ne_bytes).collect();
    let v4 = <[u8; 4]>::try_from(&octets[..]).map(IpAddr::from);
    let address = v4.or_else(|_| <[u8; 16]>::try_from(&octets[..]).map(IpAddr::from)).ok()?;
    Some(SocketAddr::new(address.to_canonical(), u16::from_str_radix(port, 16).ok()?))
}

/// Names a socket of the host that the bindings would take packets from.
pub(crate) fn collision(config: &Config) -> Option<String> {
    let takes = |socket: &SocketAddr| {
        let covers = |&pool: &IpAddr| match socket.ip() {
            IpAddr::V4(any) if any.is_unspecified() => pool.is_ipv4(),
            bound => bound.is_unspecified() || bound == pool,
        };
        config.pool_ports.contains(&socket.port()) && config.pool_addresses.iter().any(covers)
    };
    ["udp", "udp6", "tcp", "tcp6"].into_iter().find_map(|table| {
        let text = fs::read_to_string(format!("/proc/thread-self/net/{table}")).ok()?;
        let mut sockets = text.lines().filter_map(|line| parse_socket(line.split_whitespace().nth(1)?));
        let protocol = table.trim_end_matches('6');
        let socket = sockets.find(takes)?;
        Some(format!("the host has a {protocol} socket on {socket}, inside napt.ports; move one of them (`ss -tuanp` names it)"))
    })
}

fn parse_ports(text: &str) -> BTreeSet<u16> {
    let range = |item: &str| {
        let (first, last) = item.split_once(['-', '\t']).unwrap_or((item, item));
        Some(first.parse().ok()?..=last.parse().ok()?)
    };
    text.trim().split(',').filter_map(range).flatten().collect()
}

fn format_ports(ports: &BTreeSet<u16>) -> String {
    let ports: Vec<_> = ports.iter().copied().collect();
    let runs =
        ports.chunk_by(|&a, &b| b - a == 1).map(|run| format!("{}-{}", run[0], run[run.len() - 1]));
    runs.collect::<Vec<_>>().join(",") + "\n"
}

/// Reserves the ports of `pool` that the kernel could give to a socket, and gives back those of
/// an earlier pool.
pub(crate) fn reserve(state_dir: &Path, pool: Option<RangeInclusive<u16>>) -> Result<()> {
    let read = |path: &str| {
        fs::read_to_string(path)
            .map(|text| parse_ports(&text))
            .with_context(|| format!("cannot read {path}"))
    };
    let record = state_dir.join(RECORD);
    let before = parse_ports(&fs::read_to_string(&record).unwrap_or_default());
    let reserved = read(RESERVED)?;
    let ephemeral = read(EPHEMERAL)?;
    let others = &reserved - &before;
    let ours: BTreeSet<_> = pool
        .into_iter()
        .flatten()
        .filter(|port| ephemeral.contains(port) && !others.contains(port))
        .collect();
    if ours != before && !ours.is_empty() {
        fs::write(&record, format_ports(&ours))
            .with_context(|| format!("cannot write {}", record.display()))?;
    }
    let wanted = &others | &ours;
    if wanted != reserved {
        fs::write(RESERVED, format_ports(&wanted)).context(
            "cannot reserve napt.ports; choose a range outside net.ipv4.ip_local_port_range",
        )?;
    }
    if ours.is_empty() && !before.is_empty() {
        fs::remove_file(&record).with_context(|| format!("cannot remove {}", record.display()))?;
    }
    Ok(())
}
