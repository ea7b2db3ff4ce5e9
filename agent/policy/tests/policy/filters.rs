use proptest::prelude::*;
use rwgate_policy::enforce::{Direction, PortRange};
use rwgate_policy::filter::{Dialect, Filter, FilterError};

use crate::fixture::filter;

fn refusal(text: &str) -> FilterError {
    Filter::parse(text.as_bytes(), Dialect::Rw).unwrap_err()
}

#[test]
fn the_ways_that_others_write_a_filter_are_all_read() {
    for (text, meaning) in [
        (
            "permit out ip from 203.0.113.5 5060 to 198.18.0.2 5060",
            "permit out ip from 203.0.113.5 5060 to 198.18.0.2 5060",
        ),
        (
            "permit out udp from 203.0.113.5/32 to 198.18.0.2 6131-6131",
            "permit out 17 from 203.0.113.5 to 198.18.0.2 6131",
        ),
        (
            "permit out 6 from 2001:DB8::1/64 to any 80,443,8000-8080",
            "permit out 6 from 2001:db8::/64 to any 80,443,8000-8080",
        ),
        (
            "permit in  17 from 0.0.0.0/0 to 203.0.113.5 ",
            "permit in 17 from 0.0.0.0/0 to 203.0.113.5",
        ),
        ("PERMIT Both TCP\tfrom ANY 1, 2 to any\0", "permit both 6 from any 1,2 to any"),
    ] {
        assert_eq!(filter(text).to_string(), meaning);
    }
}

#[test]
fn any_is_both_families_and_a_zero_length_prefix_is_one() {
    let flows = filter("permit in ip from any to 0.0.0.0/0").flows();
    assert_eq!(flows[0].source.network, None);
    assert_eq!(flows[0].destination.network, Some("0.0.0.0/0".parse().unwrap()));
}

#[test]
fn a_syntax_error_names_the_wrong_word() {
    for (text, wrong) in [
        ("permit out ip from 203.0.113.0 255.255.255.0 to any", "255.255.255.0"),
        ("allow out ip from any to any", "allow"),
        ("permit up ip from any to any", "up"),
        ("permit in 256 from any to any", "256"),
        ("permit in +6 from any to any", "+6"),
        ("permit in 6 from 10.0.0.0/33 to any", "10.0.0.0/33"),
        ("permit in 6 from 10.0.0.0/255.0.0.0 to any", "10.0.0.0/255.0.0.0"),
        ("permit in 6 from any 65536 to any", "65536"),
        ("permit in 6 from any 9-8 to any", "9-8"),
        ("permit in 6 from any 1,,2 to any", "1,,2"),
        ("permit in icmp from any 8 to any", "8"),
        ("permit in 6 from any towards any", "towards"),
        ("permit in 6 from any to any \x1b[2J", "\\x1b[2J"),
    ] {
        let error = refusal(text);
        assert!(matches!(&error, FilterError::Unexpected { word, .. } if word == wrong), "{error}");
    }
    assert_eq!(refusal("").to_string(), "the filter ends where `permit` belongs");
    assert_eq!(refusal("permit in ip from any").to_string(), "the filter ends where `to` belongs");
}

#[test]
fn a_restriction_is_told_from_a_syntax_error() {
    for (text, forbidden) in [
        ("deny in ip from any to any", "deny"),
        ("permit in ip from !10.0.0.1 to any", "!"),
        ("permit in ip from any to ! 10.0.0.1", "!"),
        ("permit in ip from assigned to any", "assigned"),
        ("permit in 6 from any to any 80 established", "established"),
        ("permit in ip from any to any frag", "frag"),
    ] {
        assert!(matches!(refusal(text), FilterError::Restricted { word, .. } if word == forbidden));
    }
}

#[test]
fn a_port_list_has_a_limit() {
    let with = |count| format!("permit in 6 from any to any {}", vec!["80"; count].join(","));
    assert_eq!(filter(&with(32)).destination.ports.len(), 32);
    assert_eq!(refusal(&with(33)), FilterError::TooManyPorts);
}

#[test]
fn both_is_uplink_as_written_and_downlink_with_its_ends_swapped() {
    let [up, down] = &filter("permit both 17 from 10.0.0.1 5 to any 6").flows()[..] else {
        panic!()
    };
    assert_eq!((up.direction, down.direction), (Direction::Uplink, Direction::Downlink));
    assert_eq!(up.source.ports, [PortRange { first: 5, last: 5 }]);
    assert_eq!((&up.source, &up.destination), (&down.destination, &down.source));
}

#[test]
fn a_filter_is_narrowed_to_a_subscriber_or_matches_nothing() {
    let subscriber = "10.0.0.7".parse().unwrap();
    let narrowed = |text| {
        let flows = filter(text).flows_of(subscriber);
        flows.first().map(|flow| flow.destination.network.unwrap().to_string())
    };
    for end in ["any", "assigned", "10.0.0.0/8"] {
        let text = format!("permit out ip from any to {end}").leak();
        assert_eq!(narrowed(text).as_deref(), Some("10.0.0.7/32"));
    }
    assert_eq!(narrowed("permit out ip from any to 10.0.0.8"), None);
    assert_eq!(narrowed("permit out ip from 2001:db8::1 to any"), None);
    assert!(filter("permit out ip from any to assigned").flows().is_empty());
}

fn end() -> impl Strategy<Value = String> {
    let address = prop_oneof![
        Just("any".to_owned()),
        Just("assigned".to_owned()),
        (any::<[u8; 4]>(), 0..=32).prop_map(|(a, n)| format!("{}/{n}", std::net::IpAddr::from(a))),
        (any::<[u8; 16]>(), 0..=128)
            .prop_map(|(a, n)| format!("{}/{n}", std::net::IpAddr::from(a))),
    ];
    let range = any::<(u16, u16)>().prop_map(|(a, b)| format!("{}-{}", a.min(b), a.max(b)));
    (address, prop::collection::vec(range, 0..4))
        .prop_map(|(address, ports)| format!("{address} {}", ports.join(",")))
}

proptest! {
    #[test]
    fn a_filter_reads_back_from_its_text(
        direction in prop::sample::select(&["in", "out", "both"][..]),
        protocol in prop::sample::select(&["ip", "6", "udp", "sctp"][..]),
        source in end(),
        destination in end(),
    ) {
        let parsed = filter(&format!("permit {direction} {protocol} from {source} to {destination}"));
        prop_assert_eq!(filter(&parsed.to_string()), parsed);
    }

    #[test]
    fn a_damaged_filter_is_read_or_refused_in_printable_words(at in 0..60usize, noise: Vec<u8>) {
        let mut text = b"permit out 6 from 2001:db8::1/64 1-2 to 192.0.2.0/24 80,8000-8080".to_vec();
        text.splice(at..at + 2, noise);
        let said = Filter::parse(&text, Dialect::Rw).map_or_else(|e| e.to_string(), |f| f.to_string());
        prop_assert!(said.bytes().all(|octet| (b' '..=b'~').contains(&octet)));
    }
}
