//! The same policy in nftables, as an expert would write it.
//!
//! Each kind of rule is one hash set whose elements hold the counter and the limit, so a packet
//! costs one look-up for each kind up to its own. Only the uplink is loaded, which flatters it.

use std::{fmt::Write, net::IpAddr};

use rwgate_pdpe::load::{Shape, Workload};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Translation {
    None,
    /// Connection tracking and source NAT.
    Tracked,
    /// The port from a map, and one address for all.
    Stateless,
}

/// The rules of one kind.
struct Kind {
    /// What they all match besides the key.
    condition: String,
    key: String,
    elements: Vec<String>,
}

fn kinds(workload: Workload, sessions: u32, ip: &str) -> Vec<Kind> {
    let flows = |step, first| (first..sessions).step_by(step).map(|index| workload.flow(index));
    let exact = |step| Kind {
        condition: String::new(),
        key: format!("{ip} saddr . udp sport . {ip} daddr . udp dport"),
        elements: flows(step, 0)
            .map(|flow| {
                format!(
                    "{} . {} . {} . {}",
                    flow.access.ip(),
                    flow.access.port(),
                    flow.core.ip(),
                    flow.core.port()
                )
            })
            .collect(),
    };
    let hosts = |condition: &str, step, first| Kind {
        condition: condition.into(),
        key: format!("{ip} saddr"),
        elements: flows(step, first).map(|flow| flow.access.ip().to_string()).collect(),
    };
    let blocks = |condition: &str, first| Kind {
        condition: condition.into(),
        key: format!(
            "{ip} saddr & {}",
            if workload.ipv6 { "ffff:ffff:ffff:ffff::" } else { "255.255.255.248" }
        ),
        elements: flows(4, first)
            .map(|flow| match flow.access.ip() {
                IpAddr::V4(host) => std::net::Ipv4Addr::from(host.to_bits() & !7).to_string(),
                IpAddr::V6(host) => {
                    std::net::Ipv6Addr::from(host.to_bits() >> 64 << 64).to_string()
                }
            })
            .collect(),
    };
    let core = if workload.ipv6 { "2001:db8:c::/64" } else { "198.19.0.0/24" };
    match workload.shape {
        Shape::Trunk => vec![exact(1)],
        Shape::Subscribers => vec![exact(1), hosts("tcp dport 443", 1, 0), hosts("", 1, 0)],
        Shape::Mixed => vec![
            exact(4),
            hosts(&format!("udp sport 5000-5999 {ip} daddr {core}"), 4, 1),
            blocks("udp dport 6000-6999", 2),
            blocks("", 3),
        ],
    }
}

pub(crate) fn ruleset(workload: Workload, sessions: u32, translation: Translation) -> String {
    let (ip, pool) = if workload.ipv6 {
        ("ip6", ["2001:db8:c:1::1", "2001:db8:c:1::8"])
    } else {
        ("ip", ["198.19.1.1", "198.19.1.8"])
    };
    let mut sets = String::new();
    let mut rules = String::new();
    for (number, Kind { condition, key, elements }) in
        kinds(workload, sessions, ip).into_iter().enumerate()
    {
        let key_type = key.split(" &").next().unwrap_or_default();
        let size = elements.len();
        let state = "limit rate 500 mbytes/second counter";
        _ = writeln!(
            sets,
            "set s{number} {{ typeof {key_type}; size {size}; {state}; elements = {{ {} }}; }}",
            elements.join(",\n")
        );
        let mut rewrite = String::new();
        if translation == Translation::Stateless && number == 0 {
            let ports: Vec<_> = elements
                .iter()
                .zip((2000..32000).cycle())
                .map(|(key, port)| format!("{key} : {port}"))
                .collect();
            _ = writeln!(
                sets,
                "map ports {{ typeof {key} : udp sport; size {size}; elements = {{ {} }}; }}",
                ports.join(",\n")
            );
            rewrite = format!("udp sport set {key} map @ports {ip} saddr set {}", pool[0]);
        }
        _ = writeln!(rules, "{condition} {key} @s{number} {ip} dscp set ef {rewrite} accept");
    }
    if translation == Translation::Tracked {
        _ = writeln!(
            sets,
            "chain out {{ type nat hook postrouting priority srcnat; oifname core0 snat to {}-{}; }}",
            pool[0], pool[1]
        );
    }
    format!(
        "table {ip} bench {{\n{sets}chain through {{ type filter hook forward priority filter; policy drop;\n{rules}}}\n}}"
    )
}
