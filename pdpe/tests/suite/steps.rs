//! From TOML to AVPs.

use rwgate_diameter::{application, avp};
use rwgate_pdpe::{Client, Options, Policy, Scenario};

use crate::gateway::{Gateway, body, succeed};

const EVERY_KEY: &str = r#"
send = "pir"
session = "call"
class = "c1"
events = ["loss-of-bearer", "synchronize"]
remove = ["old"]
remove_bases = ["old-base"]
activate = ["dns"]
activate_bases = ["basic"]
bearer = "b"
logical_access = "vlan 7"
physical_access = "port 1"
qos = { max = "2 Mbit/s" }
priority = 3
lifetime = "1m"
grace = "forever"
multicast = ["233.252.0.1", "ff3e::/32"]
user = "zoe"
apn = "internet"
equipment = { mac = "02:00:00:00:00:01" }
cause = "bearer-resources"
abort_cause = "released"

[[rule]]
name = "voice"
service = 5
rating_group = 6
filters = ["permit in ip from any to any"]
status = "uplink"
usage = "rtcp"
binding = ["198.18.0.2:5004", "[2001:db8::2]:6004"]
latch = "relatch"
firewall = "stateful"
downgradable = true
reporting = "rating-group"
metering = "volume"
precedence = 10
charging_id = "icid"
flows = [{ component = 1, numbers = [2] }]
priority = 1
multicast = []

[rule.qos]
class = 1
dscp = 46
bearer = "b"
priority = 2
max = "64 kbit/s"
burst = "3 kB"
uplink = { guaranteed = "32 kbit/s", committed = "16 kbit/s", committed_burst = 1500, excess_burst = "1 KiB" }
downlink = { max = "128 kbit/s" }
"#;

const EVERY_AVP: &str = "\
Session-Id: pd.lab.example;call
Auth-Application-Id: 16777256
Origin-Host: pd.lab.example
Origin-Realm: lab.example
Destination-Realm: lab.example
Destination-Host: pe.lab.example
PI-Request-Type: INITIAL_REQUEST (1)
PI-Request-Number: 0
Auth-Session-State: NO_STATE_MAINTAINED (1)
Class: c1
Event-Trigger: LOSS_OF_BEARER (5)
Event-Trigger: SYNCHRONIZATION_FLAG (10)
Charging-Rule-Remove
  Charging-Rule-Name: old
  Charging-Rule-Base-Name: old-base
Charging-Rule-Install
  Charging-Rule-Definition
    Charging-Rule-Name: voice
    Service-Identifier: 5
    Rating-Group: 6
    Flow-Description: permit in ip from any to any
    Flow-Status: ENABLED-UPLINK (0)
    Flow-Usage: RTCP (1)
    Binding-Information
      Binding-Input-List
        V4-Transport-Address
          Framed-IP-Address: 198.18.0.2
          Port-Number: 5004
        V6-Transport-Address
          Framed-IPv6-Prefix: 2001:db8::2/128
          Port-Number: 6004
    QoS-Information
      QoS-Class-Identifier: TRAFFIC_CLASS_A (1)
      Max-Requested-Bandwidth-UL: 64000
      Max-Requested-Bandwidth-DL: 128000
      Guaranteed-Bitrate-UL: 32000
      Bearer-Identifier: b
      Traffic-Descriptor-UL
        Maximum-Burst-Size: 3000
        Committed-Data-Rate: 2000
        Committed-Burst-Size: 1500
        Excess-Burst-Size: 1024
      Traffic-Descriptor-DL
        Maximum-Burst-Size: 3000
      ToS-Traffic-Class: 0xb8
      Reservation-Priority: PRIORITY-TWO (2)
    Latching-Indication: RELATCH (1)
    Dynamic-Firewall-Working-Mode: STATEFUL_INSPECTION (2)
    QoS-Downgradable: MAY_DOWNGRADE (1)
    Reporting-Level: RATING_GROUP_LEVEL (1)
    Metering-Method: VOLUME (1)
    Precedence: 10
    AF-Charging-Identifier: icid
    Flows
      Media-Component-Number: 1
      Flow-Number: 2
    Reservation-Priority: PRIORITY-ONE (1)
    Multicast-ACL
  Charging-Rule-Name: dns
  Charging-Rule-Base-Name: basic
  Bearer-Identifier: b
  Logical-Access-Id: vlan 7
  Physical-Access-Id: port 1
QoS-Information
  Max-Requested-Bandwidth-UL: 2000000
  Max-Requested-Bandwidth-DL: 2000000
Reservation-Priority: PRIORITY-THREE (3)
Authorization-Lifetime: 60
Auth-Grace-Period: 4294967295
Multicast-ACL
  Framed-IP-Address: 233.252.0.1
  Framed-IPv6-Prefix: ff3e::/32
Removal-Cause: INSUFFICIENT_BEARER_RESOURCES (2)
Abort-Cause: BEARER_RELEASED (0)
User-Name: zoe
User-Equipment-Info
  User-Equipment-Info-Type: MAC (1)
  User-Equipment-Info-Value: 0x020000000001
Called-Station-Id: internet";

#[test]
fn every_key_becomes_its_avp() {
    let (gateway, client) = Gateway::with_client(succeed);
    assert!(client.send(EVERY_KEY).unwrap().is_success());
    assert_eq!(body(&gateway.next()), EVERY_AVP);
}

#[test]
fn pirs_are_numbered_within_their_class_whatever_the_session_id() {
    let (gateway, client) = Gateway::with_client(succeed);
    let sent = ["pir", "pir-update", "pir-update", "pir-termination", "pir"].iter().zip(0..);
    let steps = sent.map(|(send, n)| format!("send = '{send}'\nclass = 'c'\nsession = '{n}'"));
    client.pipeline(steps, 5).unwrap();
    let read = |pir: &rwgate_diameter::Message| {
        [avp::PI_REQUEST_TYPE, avp::PI_REQUEST_NUMBER].map(|id| pir.get(id).unwrap().u32().unwrap())
    };
    let numbers: Vec<_> = gateway.all().iter().map(read).collect();
    assert_eq!(numbers, [[1, 0], [2, 1], [2, 2], [3, 3], [1, 0]]);
}

#[test]
fn on_gx_filters_limits_and_events_take_their_gx_form() {
    let gateway = Gateway::listen("tcp://127.0.0.1:0", succeed);
    let connect = gateway.url.parse().ok();
    let options = Options { connect, application: application::GX, ..Options::default() };
    let step = "send = 'rar'\nevents = ['none']\nqos = { class = 9, uplink.max = 5 }\n\
        rule = [{ name = 'r', direction = 'both', filters = ['permit out ip from any to assigned'] }]";
    Client::start(options, Policy::default()).unwrap().send(step).unwrap();
    let rar = body(&gateway.next());
    for part in [
        "Event-Trigger: 14",
        "Flow-Information\n      Flow-Description: permit out ip from any to assigned",
        "Flow-Direction: BIDIRECTIONAL",
        "APN-Aggregate-Max-Bitrate-UL: 5",
        "Default-EPS-Bearer-QoS\n  QoS-Class-Identifier",
    ] {
        assert!(rar.contains(part), "{part} in {rar}");
    }
}

#[test]
fn a_mistake_in_a_scenario_names_its_line_and_its_cause() {
    for (mistake, line, cause) in [
        ("sned = 'pir'", 4, "unknown field `sned`"),
        ("send = 'pri'", 4, "expected one of `pir`"),
        ("send = 'pir'\nqos.max = '64 kB'", 5, "is ambiguous"),
        ("send = 'pir'\nqos.max = 'fast'", 5, "not a rate"),
        ("send = 'pir'\nqos.max = '10 Gbit/s'", 5, "at most 4.29 Gbit/s"),
        ("send = 'pir'\nqos.dscp = 64", 5, "0 to 63"),
        ("send = 'pir'\nexpect = 'fine'", 5, "not a result"),
        ("send = 'pir'\nlifetime = '1500ms'", 5, "whole seconds"),
        ("send = 'pir'\nmulticast = ['233.252.0.0/24']", 5, "list each"),
        ("send = 'pir'\nsleep = '1s'", 3, "exactly one of"),
        ("sleep = '1s'\nexpect = 2001", 3, "only `note`"),
        (
            "send = 'pir'\nrule = [{ name = 'r', binding = ['{address}:1'] }]",
            3,
            "needs `subscriber`",
        ),
    ] {
        let text = format!("[[step]]\nsend = 'asr'\n[[step]]\n{mistake}\n");
        let error = text.parse::<Scenario>().unwrap_err();
        assert!(error.line == line && error.reason.contains(cause), "{mistake}: {error}");
    }
}
