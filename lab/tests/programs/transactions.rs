//! Changes that race with packets, and changes that do not fit.

use std::{
    sync::atomic::{AtomicBool, Ordering},
    thread,
};

use rand::Rng;
use rwgate_dataplane::{Hook, layout::Direction};
use rwgate_lab::{Ip, Mode, Rig, packet::Packet, plain_rule, seeded, until};
use rwgate_policy::enforce::{
    self, Change, EnforceError, EnforcedRule, Enforcer, Flow, FlowEnd, PortRange, RuleId,
};

fn to_ports(id: u64, first: u16, last: u16) -> EnforcedRule {
    let destination = FlowEnd { network: None, ports: vec![PortRange { first, last }] };
    let source = FlowEnd { network: Some(Ip::V4.access(2, 0).ip().into()), ports: Vec::new() };
    plain_rule(
        id,
        vec![Flow {
            direction: enforce::Direction::Uplink,
            protocol: Some(17),
            source,
            destination,
            tos: None,
        }],
    )
}

fn frame_to(port: u16) -> Vec<u8> {
    Packet::udp(Ip::V4.access(2, 5000), Ip::V4.core(2, port), b"").uplink()
}

fn put(rules: impl IntoIterator<Item = EnforcedRule>) -> Change {
    Change { remove: Vec::new(), put: rules.into_iter().collect() }
}

#[test]
fn a_packet_sees_all_of_a_change_or_none_of_it() {
    // In every version a closed rule shields port 7 from a wide open one. Any order of single
    // writes would drop port 8 or pass port 7 for a moment.
    let version = |n: u64| {
        let mut shield = EnforcedRule { precedence: Some(1), ..to_ports(2 * n + 1, 7, 7) };
        shield.lanes.uplink.open = false;
        [to_ports(2 * n + 2, 1, 100 + (n % 50) as u16), shield]
    };
    let rig = Rig::new(Mode::XDP_KERNEL);
    let mut dataplane = rig.start(version(0));
    let program = rig.pinned.program(Hook::Xdp, Direction::Uplink);
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        let packets = scope.spawn(|| {
            let forbidden = frame_to(7);
            let permitted = frame_to(8);
            let rounds = (0..10_000_000).take_while(|_| !done.load(Ordering::Relaxed));
            let right = |_: &u32| {
                !program.run(&forbidden).unwrap().passed && program.run(&permitted).unwrap().passed
            };
            rounds.inspect(|round| assert!(right(round), "a packet saw half of a change")).count()
        });
        for n in 1..10_000 {
            dataplane
                .stage(&Change {
                    remove: vec![RuleId(2 * n - 1), RuleId(2 * n)],
                    put: version(n).into(),
                })
                .unwrap();
            dataplane.commit();
            dataplane.collect();
        }
        done.store(true, Ordering::Relaxed);
        assert!(packets.join().unwrap() > 100);
    });
}

#[test]
fn thousands_of_sessions_may_hold_the_same_filter_and_take_over_in_order() {
    let rig = Rig::new(Mode::TC_KERNEL);
    let mut dataplane = rig.start((1..=3000).map(|id| to_ports(id, 53, 53)));
    let program = rig.pinned.program(Hook::Tc, Direction::Uplink);
    for id in (1..=3000).map(RuleId) {
        assert!(program.run(&frame_to(53)).unwrap().passed);
        assert_eq!(dataplane.usage(id).unwrap().traffic.uplink.packets, 1, "{id:?}");
        dataplane.stage(&Change { remove: vec![id], put: Vec::new() }).unwrap();
        dataplane.commit();
        dataplane.collect();
    }
    assert!(!program.run(&frame_to(53)).unwrap().passed);
}

#[test]
fn a_list_that_would_grow_too_long_refuses_the_whole_change() {
    // Ranges across the middle of the port space have no bit in common to be told apart by.
    let wide = |id: u16| to_ports(id.into(), 32768 - id, 32768);
    let rig = Rig::new(Mode::TC_KERNEL);
    let mut dataplane = rig.start((1..=256).map(wide));
    let before = dataplane.occupancy();
    let refused = dataplane.stage(&put([to_ports(1000, 9, 9), wide(257)])).unwrap_err();
    assert!(
        matches!(&refused, EnforceError::Full { rule: RuleId(257), reason } if reason.contains("256")),
        "{refused}"
    );
    dataplane.commit();
    let program = rig.pinned.program(Hook::Tc, Direction::Uplink);
    assert!(program.run(&frame_to(32768 - 256)).unwrap().passed);
    assert!(!program.run(&frame_to(9)).unwrap().passed);
    until("the refused filters are freed", || {
        dataplane.collect().is_empty() && dataplane.occupancy() == before
    });
}

#[test]
fn a_full_table_can_still_be_modified_without_end() {
    let mut rig = Rig::new(Mode::TC_KERNEL);
    rig.config.max_rules = 100;
    rig.config.max_filters = 100;
    let mut dataplane = rig.start((1..=100).map(|id: u16| to_ports(id.into(), id, id)));
    assert!(
        dataplane
            .stage(&put([to_ports(101, 101, 101)]))
            .unwrap_err()
            .to_string()
            .contains("max_rules")
    );
    // Nothing collects here, so the slack runs out and staging must wait for the packets itself.
    for round in 1..=200 {
        dataplane
            .stage(&put(
                (1..=100).map(|id: u16| to_ports(id.into(), round * 100 + id, round * 100 + id))
            ))
            .unwrap();
        dataplane.commit();
    }
    let program = rig.pinned.program(Hook::Tc, Direction::Uplink);
    assert!(
        program.run(&frame_to(20_100)).unwrap().passed
            && !program.run(&frame_to(20_000)).unwrap().passed
    );
}

#[test]
fn keys_that_spill_from_a_full_hash_bucket_are_found_moved_and_freed() {
    // Rule `id` has 8 ports, each a key of its own. A version moves them all.
    let port = |id: u16, version: u16, n: u16| version * 20_000 + id * 8 + n;
    let rule = |id: u16, version: u16| {
        let mut rule = to_ports(id.into(), 0, 0);
        let single = |n| PortRange { first: port(id, version, n), last: port(id, version, n) };
        rule.flows[0].destination.ports = (0..8).map(single).collect();
        rule
    };
    let rig = Rig::new(Mode::TC_KERNEL);
    let mut versions = [0; 2048];
    let rules =
        |versions: [u16; 2048]| (1..).zip(versions).map(move |(id, version)| rule(id, version));
    let spilled = || {
        rig.pinned.hash_buckets().iter().filter(|hash_bucket| hash_bucket.tags.spilled != 0).count()
    };
    let mut dataplane = rig.start(rules(versions));
    assert!(spilled() > 100, "the table is not full enough for this test");

    let mut rng = seeded();
    for round in 0..4 {
        for (id, version) in (1..).zip(&mut versions).filter(|_| rng.random()) {
            *version = (*version + 1) % 3;
            dataplane.stage(&put([rule(id, *version)])).unwrap();
            dataplane.commit();
            dataplane.collect();
        }
        if round == 2 {
            drop(dataplane);
            dataplane = rig.start(rules(versions));
        }
        let program = rig.pinned.program(Hook::Tc, Direction::Uplink);
        for (id, version) in (1..).zip(versions) {
            let passes = |version, n| program.run(&frame_to(port(id, version, n))).unwrap().passed;
            assert!((0..8).all(|n| passes(version, n)), "rule {id} lost a port");
            assert!(!passes((version + 2) % 3, id % 8), "rule {id} kept an old port");
        }
    }

    dataplane.stage(&Change { remove: (1..=2048).map(RuleId).collect(), put: Vec::new() }).unwrap();
    dataplane.commit();
    until("the garbage is collected", || {
        dataplane.collect().is_empty() && !dataplane.has_garbage()
    });
    assert_eq!((spilled(), rig.pinned.entries_in_use()), (0, 0));
}
