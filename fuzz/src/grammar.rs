//! Turns choices into the AVPs of a decision. Values come from short lists, so that one message
//! often names what another has made.

use std::net::IpAddr;

use rwgate_diameter::{AvpId, Builder, avp};

use crate::choices::Choices;

enum Value {
    Number(&'static [u32]),
    Text(&'static [&'static str]),
    Octets(&'static [&'static [u8]]),
    Address(&'static [&'static str]),
    /// Members that are nearly always there, and members that may be.
    Group(&'static [Field], &'static [Field]),
}

use Value::{Address, Group, Number, Octets, Text};

type Field = (AvpId, Value);

const RATES: Value = Number(&[100, 0, 300, 600, 1000, 64_000, u32::MAX]);
const NAME: Field = (avp::CHARGING_RULE_NAME, Text(&["a", "b", "c", "p", "q", "d", "e", ""]));
const BASE: Field = (avp::CHARGING_RULE_BASE_NAME, Text(&["base", "other"]));
const BEARER: Field = (avp::BEARER_IDENTIFIER, Text(&["x", "y", "z"]));
const PRIORITY: Field = (avp::RESERVATION_PRIORITY, Number(&[0, 15, 8, 16]));
const TOS: Field = (avp::TOS_TRAFFIC_CLASS, Octets(&[&[0xb8], &[0x2b, 0xff], &[0x48, 0xe0]]));
const CLASS: Field = (avp::QOS_CLASS_IDENTIFIER, Number(&[1, 2, 9, 0, u32::MAX]));
const PORT: Field = (avp::PORT_NUMBER, Number(&[5000, 5001, 0, 6000, 6001, 65_535]));
const IPV4: Field =
    (avp::FRAMED_IP_ADDRESS, Address(&["10.0.0.2", "203.0.113.5", "0.0.0.0", "10.0.0.3"]));
const IPV6: Field = (avp::FRAMED_IPV6_PREFIX, Address(&["2001:db8::2", "::", "2001:db8:9::5"]));
const FLOW: Field = (
    avp::FLOW_DESCRIPTION,
    Text(&[
        "permit both 17 from 10.0.0.2 5000 to 203.0.113.5 6000",
        "permit in ip from any to any",
        "permit out 6 from any 80,443 to 10.0.0.0/8",
        "permit out 17 from 203.0.113.5 to any",
        "permit both 17 from 2001:db8::/64 to any 6000-6001",
        "permit in 17 from 10.0.0.2 to 2001:db8:9::5",
        "permit out ip from any to assigned",
    ]),
);

const DESCRIPTOR: Value = Group(
    &[],
    &[
        (avp::MAXIMUM_BURST_SIZE, RATES),
        (avp::COMMITTED_DATA_RATE, RATES),
        (avp::COMMITTED_BURST_SIZE, RATES),
        (avp::EXCESS_BURST_SIZE, RATES),
    ],
);

const QOS: Field = (
    avp::QOS_INFORMATION,
    Group(
        &[],
        &[
            (avp::GUARANTEED_BITRATE_UL, RATES),
            (avp::GUARANTEED_BITRATE_DL, RATES),
            (avp::MAX_REQUESTED_BANDWIDTH_UL, RATES),
            (avp::MAX_REQUESTED_BANDWIDTH_DL, RATES),
            (avp::EXTENDED_GBR_DL, RATES),
            (avp::APN_AGGREGATE_MAX_BITRATE_UL, RATES),
            (avp::TRAFFIC_DESCRIPTOR_UL, DESCRIPTOR),
            (avp::TRAFFIC_DESCRIPTOR_DL, DESCRIPTOR),
            (
                avp::ALLOCATION_RETENTION_PRIORITY,
                Group(&[(avp::PRIORITY_LEVEL, Number(&[1, 15]))], &[]),
            ),
            CLASS,
            TOS,
            BEARER,
        ],
    ),
);

const MULTICAST: Field = (
    avp::MULTICAST_ACL,
    Group(
        &[],
        &[
            (avp::FRAMED_IP_ADDRESS, Address(&["232.0.0.1", "239.1.1.1"])),
            (avp::FRAMED_IPV6_PREFIX, Address(&["ff3e::1"])),
        ],
    ),
);

const V4: Field = (avp::V4_TRANSPORT_ADDRESS, Group(&[IPV4, PORT], &[]));
const V6: Field = (avp::V6_TRANSPORT_ADDRESS, Group(&[IPV6, PORT], &[]));
const BINDING: Field = (
    avp::BINDING_INFORMATION,
    Group(&[(avp::BINDING_INPUT_LIST, Group(&[V4], &[V4, V6, V4, V6]))], &[]),
);

/// The clock's start as a Time.
const NOW: u32 = 4_008_988_800;
const TIMES: Value = Number(&[NOW + 2, NOW + 10, NOW + 60, NOW - 1, 0, 1, u32::MAX]);
const KEY: Field = (avp::MONITORING_KEY, Text(&["k", "l"]));
const OCTETS: Value = Octets(&[&100_u64.to_be_bytes(), &[0; 8], &[0xff; 8]]);
const MONITORING: Field = (
    avp::USAGE_MONITORING_INFORMATION,
    Group(
        &[],
        &[
            KEY,
            (
                avp::GRANTED_SERVICE_UNIT,
                Group(&[(avp::CC_TOTAL_OCTETS, OCTETS)], &[(avp::CC_INPUT_OCTETS, OCTETS)]),
            ),
            (avp::USAGE_MONITORING_LEVEL, Number(&[0, 1])),
            (avp::USAGE_MONITORING_REPORT, Number(&[0])),
            (avp::USAGE_MONITORING_SUPPORT, Number(&[0])),
        ],
    ),
);

const RULE: &[Field] = &[
    FLOW,
    QOS,
    PRIORITY,
    MULTICAST,
    (avp::FLOW_INFORMATION, Group(&[FLOW], &[(avp::FLOW_DIRECTION, Number(&[0, 1, 2, 3])), TOS])),
    (avp::FLOW_STATUS, Number(&[2, 0, 1, 3, 4])),
    (avp::FLOW_USAGE, Number(&[1, 0])),
    (avp::PRECEDENCE, Number(&[1, 0, u32::MAX])),
    (avp::QOS_DOWNGRADABLE, Number(&[1, 0])),
    (avp::LATCHING_INDICATION, Number(&[0, 1])),
    (avp::DYNAMIC_FIREWALL_WORKING_MODE, Number(&[0, 1, 2, 3])),
    (avp::METERING_METHOD, Number(&[0, 1, 2])),
    (avp::REPORTING_LEVEL, Number(&[0, 1])),
    (avp::RATING_GROUP, Number(&[1, 2])),
    (avp::ONLINE, Number(&[0, 1])),
    (avp::REDIRECT_INFORMATION, Group(&[(avp::REDIRECT_SUPPORT, Number(&[0, 1]))], &[])),
    KEY,
];

const INSTALL: Field = (
    avp::CHARGING_RULE_INSTALL,
    Group(
        &[],
        &[
            (avp::CHARGING_RULE_DEFINITION, Group(&[NAME, FLOW], RULE)),
            (avp::CHARGING_RULE_DEFINITION, Group(&[NAME, FLOW, QOS], RULE)),
            (avp::CHARGING_RULE_DEFINITION, Group(&[NAME, BINDING], RULE)),
            (avp::CHARGING_RULE_DEFINITION, Group(&[NAME], RULE)),
            (avp::LOGICAL_ACCESS_ID, Text(&["line", "other"])),
            (avp::RULE_ACTIVATION_TIME, TIMES),
            (avp::RULE_DEACTIVATION_TIME, TIMES),
            NAME,
            BASE,
            BEARER,
        ],
    ),
);

const EVENT: Field = (avp::EVENT_TRIGGER, Number(&[5, 6, 1, 2, 3, 7, 8, 9, 10, 11, 14, 0, 4]));

const DECISION: &[Field] = &[
    INSTALL,
    INSTALL,
    INSTALL,
    INSTALL,
    (avp::CHARGING_RULE_REMOVE, Group(&[NAME], &[NAME, BASE])),
    QOS,
    EVENT,
    EVENT,
    PRIORITY,
    MULTICAST,
    IPV4,
    IPV6,
    (avp::AUTHORIZATION_LIFETIME, Number(&[20, 0, 1, 3600, u32::MAX - 1, u32::MAX])),
    MONITORING,
    (avp::SESSION_TIMEOUT, Number(&[30, 0, u32::MAX])),
    (avp::REVALIDATION_TIME, TIMES),
    (avp::AUTH_GRACE_PERIOD, Number(&[2, u32::MAX])),
    (avp::DEFAULT_EPS_BEARER_QOS, Group(&[CLASS], &[])),
    (avp::BEARER_CONTROL_MODE, Number(&[0, 1, 2])),
    (avp::USER_NAME, Text(&["u", "v"])),
    (avp::ORIGIN_STATE_ID, Number(&[1, 1, 2, 0, 3])),
];

pub(crate) fn decision(out: &mut Builder, choices: &mut Choices<'_>) {
    some(out, DECISION, choices);
}

/// Up to four of the fields, each at most once.
fn some(out: &mut Builder, fields: &[Field], choices: &mut Choices<'_>) {
    let mut left: Vec<_> = fields.iter().collect();
    for _ in 0..choices.index(5).min(left.len()) {
        write(out, left.swap_remove(choices.index(left.len())), choices);
    }
}

fn write(out: &mut Builder, field: &Field, choices: &mut Choices<'_>) {
    let id = field.0;
    let value = &field.1;
    // The rare ways to get a field wrong: fill it with anything, give it twice, or leave it out.
    let mistake = choices.octet();
    if matches!(mistake, 253 | 254) {
        out.octets(id, choices.octets(80));
    }
    if matches!(mistake, 253 | 255) {
        return;
    }
    match value {
        Number(numbers) => out.u32(id, choices.pick(numbers)),
        Text(texts) => out.text(id, choices.pick(texts)),
        Octets(values) => out.octets(id, choices.pick(values)),
        Address(texts) => match choices.pick(texts).parse().expect("an address") {
            IpAddr::V4(address) => out.ipv4(id, address),
            IpAddr::V6(address) => out.ipv6_prefix(id, address, choices.pick(&[128, 64])),
        },
        Group(usual, optional) => out.group(id, |out| {
            for member in *usual {
                write(out, member, choices);
            }
            some(out, optional, choices);
        }),
    };
}
