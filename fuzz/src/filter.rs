//! The filter parser, in each of its dialects.

use rwgate_policy::Prefix;
use rwgate_policy::enforce::{Direction, Flow};
use rwgate_policy::filter::{Dialect, Filter, FilterDirection, FilterError, MAX_PORT_RANGES};

/// Texts to start from: every word of the grammar is in one of them.
pub const SEEDS: &[&str] = &[
    "permit both 17 from 198.18.0.2 5000 to 203.0.113.5 6000",
    "permit in ip from any to any",
    "permit out udp from 203.0.113.5/32 to assigned 6131-6131",
    "permit out 6 from 2001:DB8::1/64 to any 80,443, 8000-8080",
    "permit in  17 from 0.0.0.0/0 to 203.0.113.5 \0",
    "permit in 17 from 198.18.0.2 to 2001:db8::1",
    "permit both sctp from ::ffff:198.18.0.2/120 0-65535 to ::/0",
    "permit in icmp from assigned to any icmptypes 8",
    "permit out ip from 203.0.113.0 255.255.255.0 to any",
    "permit in tcp from !198.18.0.0/24 to any established",
    "deny in ipv6-icmp from 2001:db8::/32 to any frag",
    "deny out udplite from any 1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16 to any",
    "permit in igmp gre esp ah dccp icmpv6 ipoptions tcpoptions setup tcpflags",
];

pub fn check(text: &[u8]) {
    let [rw, assigned, deny] = [Dialect::Rw, Dialect::Assigned, Dialect::Deny].map(|dialect| {
        let parsed = Filter::parse(text, dialect);
        match &parsed {
            Ok(filter) => check_filter(filter),
            Err(error) => check_error(error),
        }
        parsed.ok()
    });
    let plain = assigned.clone().filter(|filter| !filter.uses_assigned());
    assert_eq!(rw, plain, "Rw differs only in `assigned`");
    assert!(assigned.is_none() || deny.is_none(), "no text both permits and denies");
    let shouted = Filter::parse(&text.to_ascii_uppercase(), Dialect::Assigned);
    assert_eq!(shouted.ok(), assigned, "letter case means nothing");
}

fn check_error(error: &FilterError) {
    let text = error.to_string();
    assert!(text.len() < 1000 && !text.contains(char::is_control), "unsafe to log: {text:?}");
}

fn check_filter(filter: &Filter) {
    let written = filter.to_string();
    assert_eq!(Filter::parse(written.as_bytes(), Dialect::Assigned).as_ref(), Ok(filter));
    for end in [&filter.source, &filter.destination] {
        assert!(end.ports.len() <= MAX_PORT_RANGES);
        assert!(end.ports.iter().all(|range| range.first <= range.last));
    }

    let flows = filter.flows();
    assert_eq!(flows.is_empty(), filter.uses_assigned() || filter.mixes_families());
    let halves = [FilterDirection::In, FilterDirection::Out]
        .map(|direction| filter.clone().facing(direction).flows());
    assert_eq!(filter.clone().facing(FilterDirection::Both).flows(), halves.concat());
    flows.iter().for_each(check_flow);

    for subscriber in ["198.18.0.2", "2001:db8::/64"] {
        let subscriber: Prefix = subscriber.parse().expect("a prefix");
        for flow in filter.flows_of(subscriber) {
            check_flow(&flow);
            let own =
                if flow.direction == Direction::Uplink { flow.source } else { flow.destination };
            let own = own.network.expect("a session's flow names its address");
            let own = Prefix::new(own.ip(), own.prefix()).expect("a prefix");
            assert_eq!(own.intersection(subscriber), Some(own), "it stays within that address");
        }
    }
}

fn check_flow(flow: &Flow) {
    let networks = [flow.source.network, flow.destination.network];
    assert!(networks.iter().flatten().all(|network| network.ip() == network.network()));
    if let [Some(source), Some(destination)] = networks {
        assert_eq!(source.is_ipv4(), destination.is_ipv4());
    }
}
