//! Each gateway port has a list of its own, whatever the pool.

use std::net::{IpAddr, SocketAddr};

use rwgate_dataplane::{
    Dataplane, Found, Hook,
    layout::{Direction, Verdict, local_hint},
};
use rwgate_lab::{Ip, Mode, Rig, packet::Packet, plain_rule};
use rwgate_policy::enforce::{
    self, Binding, Change, EnforcedRule, Enforcer, Flow, FlowEnd, Leg, PortRange, RuleId,
};

/// The numbers of the rules that have these ports count from 1.
fn rules(ports: &[SocketAddr]) -> Vec<EnforcedRule> {
    let rule = |(id, &gateway): (u16, _)| {
        let mut rule = plain_rule(id.into(), Vec::new());
        rule.bindings.push(Binding::Pair {
            access: Leg { endpoint: Ip::V4.access(2, id), gateway: Ip::V4.access(1, 20_001 + id) },
            core: Leg { endpoint: Ip::V4.core(2, 6000), gateway },
        });
        rule
    };
    (1..).zip(ports).map(rule).collect()
}

fn each_port_reaches_its_rule(rig: &Rig, dataplane: &Dataplane, ports: &[SocketAddr], round: u64) {
    let program = rig.pinned.program(Hook::Tc, Direction::Downlink);
    for (id, &port) in (1..).zip(ports) {
        let frame = Packet::udp(Ip::V4.core(2, 6000), port, b"").downlink();
        assert!(program.run(&frame).unwrap().passed, "{port}");
        assert_eq!(dataplane.usage(RuleId(id)).unwrap().traffic.downlink.packets, round, "{port}");
    }
    let before = rig.pinned.packets(Verdict::NoBinding);
    let unbound = SocketAddr::new(ports[0].ip(), 25_000);
    assert!(
        !program.run(&Packet::udp(Ip::V4.core(2, 6000), unbound, b"").downlink()).unwrap().passed
    );
    assert_eq!(rig.pinned.packets(Verdict::NoBinding), before + 1);
}

#[test]
fn ports_at_the_ends_of_the_range_and_on_addresses_with_one_hint_are_found_as_the_pool_changes() {
    let address = |n: u16| IpAddr::from([100, 64, n.to_be_bytes()[0], n.to_be_bytes()[1]]);
    let hint = |n| local_hint(&address(n).into());
    let mut pairs = (1..2000).flat_map(|first| (0..first).map(move |second| (first, second)));
    let (first, second) = pairs.find(|&(first, second)| hint(first) == hint(second)).unwrap();
    let addresses = [first, second, 60_000].map(address);
    let ports =
        addresses.map(|ip| [20_001, 20_002, 29_998, 29_999].map(|port| SocketAddr::new(ip, port)));
    let ports = ports.as_flattened();

    let mut rig = Rig::new(Mode::TC_KERNEL);
    rig.config.pool_addresses.extend(addresses);
    rig.config.pool_ports = 20_001..=29_999;
    let changes: [(fn(&mut rwgate_dataplane::Config), _); 5] = [
        (|_| {}, Found::Nothing),
        (|config| config.pool_addresses.reverse(), Found::SameMaps),
        // These two leave every map its size.
        (|config| config.pool_ports = 20_000..=29_999, Found::OtherSizes),
        (|config| config.pool_addresses[3] = [1, 1, 1, 1].into(), Found::OtherSizes),
        (|config| config.pool_addresses.push([2, 2, 2, 2].into()), Found::OtherSizes),
    ];
    for (round, (change, found)) in (1..).zip(changes) {
        change(&mut rig.config);
        let dataplane = rig.start(rules(ports));
        assert_eq!(dataplane.found(), found, "round {round}");
        each_port_reaches_its_rule(&rig, &dataplane, ports, round);
    }
}

#[test]
fn a_port_with_two_thousand_filters_is_enforced_modified_and_taken_over() {
    let port = Ip::V4.core(1, 21_000);
    let version = |is_open| {
        let mut rule = rules(&[port]).remove(0);
        let from = |host| Flow {
            direction: enforce::Direction::Downlink,
            protocol: Some(17),
            source: FlowEnd {
                network: Some(Ip::V4.core(host, 0).ip().into()),
                ports: (1..=32).map(|n| PortRange { first: 2 * n, last: 2 * n }).collect(),
            },
            destination: FlowEnd::default(),
            tos: None,
        };
        rule.flows = (2..66).map(from).collect();
        rule.lanes.downlink.open = is_open;
        rule
    };
    let rig = Rig::new(Mode::TC_KERNEL);
    let passing = || {
        let program = rig.pinned.program(Hook::Tc, Direction::Downlink);
        let sources = (2..67).flat_map(|host| (1..=64).map(move |port| Ip::V4.core(host, port)));
        sources
            .filter(|&from| program.run(&Packet::udp(from, port, b"").downlink()).unwrap().passed)
            .count()
    };
    let mut dataplane = rig.start([version(true)]);
    assert_eq!((passing(), rig.pinned.packets(Verdict::WrongSource)), (2048, 2048 + 64));
    dataplane.stage(&Change { remove: Vec::new(), put: vec![version(false)] }).unwrap();
    dataplane.commit();
    assert_eq!((passing(), rig.pinned.packets(Verdict::GateClosed)), (0, 2048));
    drop(dataplane);
    let _dataplane = rig.start([version(true)]);
    assert_eq!(passing(), 2048);
}
