//! The fast path against the pipeline: two gateways with the same rules, of which one has it
//! turned off, must treat every packet alike.

use std::net::SocketAddr;

use rand::{Rng, rngs::StdRng, seq::IndexedRandom};
use rwgate_dataplane::{
    Dataplane, Hook, Unmatched,
    layout::{self, Verdict},
};
use rwgate_lab::{Ip, Mode, Program, Rig, packet::Packet, plain_rule, seeded};
use rwgate_policy::enforce::{
    Binding, BitsPerSecond, Bucket, Change, Committed, Direction, EnforcedRule, Enforcer, Excess,
    Firewall, Flow, FlowEnd, GroupId, Guarantee, Leg, MaskedTos, Octets, Path, Payload, PortRange,
    RuleId, Timestamp, Usage,
};

const RULES: u16 = 48;
const DIRECTIONS: [Direction; 2] = [Direction::Uplink, Direction::Downlink];

/// A rule's endpoints and gateway ports, by its number.
struct Call {
    access: Leg,
    core: Leg,
}

impl Call {
    fn numbered(number: u16) -> Self {
        let near = Ip::BOTH[usize::from(number % 2)];
        let far = Ip::BOTH[usize::from((number + u16::from(number.is_multiple_of(7))) % 2)];
        // Some lead to the next rule's gateway port, and some to a host that never answers.
        let endpoint = match number % 11 {
            0 => far.core(1, 21_002 + number),
            1 => far.core(9, 6000),
            _ => far.core(2, 6000 + number),
        };
        Self {
            access: Leg {
                endpoint: near.access(2, 5000 + number),
                gateway: near.access(1, 20_000 + number),
            },
            core: Leg { endpoint, gateway: far.core(1, 21_000 + number) },
        }
    }
}

fn end(rng: &mut StdRng, socket: SocketAddr) -> FlowEnd {
    let spread = *[0, 0, 0, 3].choose(rng).unwrap();
    let range = PortRange { first: socket.port() - spread, last: socket.port() + spread };
    FlowEnd {
        network: rng.random_bool(0.9).then(|| socket.ip().into()),
        ports: rng.random_bool(0.9).then_some(range).into_iter().collect(),
    }
}

/// Too slow to refill while the test runs, so both gateways' buckets empty at the same packet.
fn bucket(rng: &mut StdRng) -> Bucket {
    Bucket { rate: BitsPerSecond(1), burst: Octets(rng.random_range(200..2000)) }
}

fn rule(rng: &mut StdRng, number: u16) -> EnforcedRule {
    let Call { access, core } = Call::numbered(number);
    let mut rule = plain_rule((number + 1).into(), Vec::new());
    let one_family = access.endpoint.is_ipv4() == core.endpoint.is_ipv4();
    match number % 3 {
        0 if one_family => {}
        1 if one_family => {
            rule.bindings
                .push(Binding::Single { access: access.endpoint, core_gateway: core.gateway });
        }
        _ => rule.bindings.push(Binding::Pair { access, core }),
    }
    if number % 3 != 2 && one_family {
        let near = end(rng, access.endpoint);
        let far = end(rng, core.endpoint);
        let protocol = *[None, Some(17)].choose(rng).unwrap();
        let flow = |direction, source, destination| Flow {
            direction,
            protocol,
            source,
            destination,
            tos: None,
        };
        rule.flows = vec![
            flow(Direction::Uplink, near.clone(), far.clone()),
            flow(Direction::Downlink, far, near),
        ];
    }
    rule.precedence = Some(rng.random_range(0..4));
    rule.latch_round = (!rule.bindings.is_empty() && rng.random()).then_some(1);
    rule.mark = rng.random_bool(0.6).then_some(MaskedTos { value: 10 << 2, mask: 0xfc });
    rule.metered = rng.random();
    rule.expires = rng.random_bool(0.05).then_some(Timestamp(1));
    rule.session.id = GroupId((number / 2 + 1).into());
    for direction in DIRECTIONS {
        let excess =
            *[Excess::Drop, Excess::UpToCeiling, Excess::Burst(Octets(500))].choose(rng).unwrap();
        let lane = &mut rule.lanes[direction];
        lane.open = rng.random_bool(0.9);
        lane.ceiling = rng.random_bool(0.4).then(|| bucket(rng));
        lane.committed = rng.random_bool(0.2).then(|| Committed { bucket: bucket(rng), excess });
        lane.tcp_bursts.ceiling = rng.random_bool(0.3).then_some(Octets(20_000));
        lane.guarantee =
            rng.random_bool(0.2).then(|| Guarantee { bucket: bucket(rng), bearer: None });
        rule.session.ceiling[direction] = rng.random_bool(0.2).then(|| bucket(rng));
    }
    match rng.random_range(0..16) {
        0 => rule.firewall = Firewall::Stateful,
        1 => rule.firewall = Firewall::Inspect(vec![Payload::Rtp]),
        2 => rule.path = Some(Path { interface: "acc0".into(), vlan: None }),
        _ => {}
    }
    rule
}

/// Most are ordinary packets of some rule. The rest are odd in one way each.
fn frame(rng: &mut StdRng, direction: Direction) -> Vec<u8> {
    let Call { access, core } = Call::numbered(rng.random_range(0..RULES + 2));
    let (near, far) = if direction == Direction::Uplink { (access, core) } else { (core, access) };
    let mut from = near.endpoint;
    let direct = rng.random() && from.is_ipv4() == far.endpoint.is_ipv4();
    let mut to = if direct { far.endpoint } else { near.gateway };
    let oddity = rng.random_range(0..40);
    let either =
        |v4: &str, v6: &str| if near.endpoint.is_ipv4() { v4 } else { v6 }.parse().unwrap();
    match oddity {
        0 => from.set_port(7777),
        1 => from.set_ip(either("127.0.0.1", "fe80::9")),
        2 => to.set_ip(either("239.1.1.1", "ff0e::1")),
        3 => to.set_ip(either("224.0.0.9", "fe80::1")),
        4 => to.set_ip(either("203.0.113.1", "2001:db8:ffff::1")),
        5 => to.set_port(22),
        6 => (from, to) = (SocketAddr::new(from.ip(), 67), SocketAddr::new(to.ip(), 68)),
        _ => {}
    }
    let data = vec![*[0x80, 0x55].choose(rng).unwrap(); rng.random_range(0..100)];
    let mut packet = if rng.random_bool(0.8) {
        Packet::udp(from, to, &data)
    } else {
        Packet::tcp(from, to, 0x10, &data)
    };
    packet.tos = *[0, 1, 10 << 2, 0xb9].choose(rng).unwrap();
    match oddity {
        7 => packet.ttl = 1,
        8 if packet.protocol == 17 => packet.payload[6..8].fill(0),
        _ => {}
    }
    let mut frame =
        if direction == Direction::Uplink { packet.uplink() } else { packet.downlink() };
    let at = rng.random_range(0..frame.len().min(74));
    match oddity {
        9 => frame.extend(vec![0; rng.random_range(1..40)]),
        10 => frame.truncate(at.max(14)),
        11..16 => frame[at] ^= 1 << rng.random_range(0..8),
        _ => {}
    }
    frame
}

struct Contender {
    dataplane: Dataplane,
    /// XDP and TC, by direction.
    programs: [[Program; 2]; 2],
    rig: Rig,
}

impl Contender {
    fn new(mode: Mode, fast_path: bool, configure: fn(&mut rwgate_dataplane::Config)) -> Self {
        let mut rig = Rig::new(mode);
        rig.config.fast_path = fast_path;
        configure(&mut rig.config);
        let dataplane = rig.start([]);
        let programs = [layout::Direction::Uplink, layout::Direction::Downlink]
            .map(|direction| [Hook::Xdp, Hook::Tc].map(|hook| rig.pinned.program(hook, direction)));
        Self { dataplane, programs, rig }
    }

    /// What leaves, if anything, and whether it was redirected.
    fn treat(&self, frame: &[u8], direction: Direction, skip_xdp: bool) -> Option<(Vec<u8>, bool)> {
        self.rig.lab.gateway.enter();
        let [xdp, tc] = &self.programs[direction as usize];
        let mut run = if skip_xdp { tc.run(frame)? } else { xdp.run(frame)? };
        if !skip_xdp && run.passed && !run.redirected {
            assert_eq!(run.frame, frame, "XDP changed a packet that it left to TC");
            run = tc.run(frame)?;
        }
        // ICMP errors are rationed by the clock. The verdicts' counts cover them.
        let protocol = run.frame.get(if run.frame[12] == 8 { 23 } else { 20 });
        let is_error =
            run.redirected && run.frame.len() > frame.len() && matches!(protocol, Some(1 | 58));
        (run.passed && !is_error).then_some((run.frame, run.redirected))
    }

    /// Of its times, only whether they are set.
    fn usage(&self, rule: RuleId) -> Usage {
        let mut usage = self.dataplane.usage(rule).unwrap();
        let traffic = &mut usage.traffic;
        for time in [
            &mut usage.first_packet,
            &mut traffic.uplink.last_packet,
            &mut traffic.downlink.last_packet,
        ] {
            *time = time.map(|_| Timestamp(0));
        }
        usage
    }

    /// The clock decides which packet XDP leaves to TC for the neighbour's sake, and when the lab's
    /// own hosts speak to the gateway.
    fn verdict_counts(&self) -> Vec<layout::VerdictCount> {
        let all = self.dataplane.verdict_counts().unwrap().into_iter();
        all.filter(|count| !matches!(count.verdict, Verdict::HandedToTc | Verdict::Host)).collect()
    }
}

fn compare(mode: Mode, configure: fn(&mut rwgate_dataplane::Config), expected: &[Verdict]) {
    let mut rng = seeded();
    let mut both = [true, false].map(|fast_path| Contender::new(mode, fast_path, configure));
    let ids = || (1..=RULES.into()).map(RuleId);
    for round in 0..8 {
        let put: Vec<_> = (0..RULES).map(|number| rule(&mut rng, number)).collect();
        for Contender { dataplane, .. } in &mut both {
            // Removing them first gives the rules fresh buckets and latches.
            dataplane.stage(&Change { remove: ids().collect(), put: Vec::new() }).unwrap();
            dataplane.commit();
            rwgate_lab::until("the old rules are freed", || {
                dataplane.collect().is_empty() && !dataplane.has_garbage()
            });
            dataplane.stage(&Change { remove: Vec::new(), put: put.clone() }).unwrap();
            dataplane.commit();
        }
        for _ in 0..6000 {
            let direction = *DIRECTIONS.choose(&mut rng).unwrap();
            let frame = frame(&mut rng, direction);
            let skip_xdp = rng.random();
            let mut results = both.each_ref().map(|one| one.treat(&frame, direction, skip_xdp));
            // Once a second, the kernel is left to fill in the MAC addresses.
            if results.iter().flatten().any(|(frame, _)| frame[..6] == [0; 6]) {
                results.iter_mut().flatten().for_each(|(frame, _)| frame[..12].fill(0));
            }
            assert_eq!(results[0], results[1], "{direction:?} {frame:02x?}");
        }
        for id in ids() {
            assert_eq!(both[0].usage(id), both[1].usage(id), "{id:?} in round {round}");
        }
        assert_eq!(both[0].verdict_counts(), both[1].verdict_counts(), "round {round}");
    }
    // Many of the packets are odd, or meet a rule that the fast path leaves alone.
    let [with, without] = both.each_ref().map(|one| one.rig.pinned.slow_work());
    println!("{with:?} against {without:?}");
    assert!(without.pipeline_runs >= 8 * 5900, "the other gateway has a fast path too");
    let taken = without.pipeline_runs - with.pipeline_runs;
    assert!(taken > 10_000, "the fast path took only {taken} packets");
    for &verdict in expected {
        assert!(both[0].rig.pinned.packets(verdict) > 20, "too few packets were {verdict:?}");
    }
}

const USUAL: &[Verdict] = &[
    Verdict::Forwarded,
    Verdict::Host,
    Verdict::Unmatched,
    Verdict::GateClosed,
    Verdict::RuleRate,
    Verdict::SessionRate,
    Verdict::WrongSource,
    Verdict::NoBinding,
    Verdict::Malformed,
];

#[test]
fn the_fast_path_does_what_the_pipeline_does_when_forwarding_directly() {
    compare(Mode::XDP_DIRECT, |_| {}, USUAL);
}

#[test]
fn the_fast_path_does_what_the_pipeline_does_when_the_kernel_forwards() {
    compare(Mode::XDP_KERNEL, |_| {}, USUAL);
}

#[test]
fn the_fast_path_heeds_the_deny_list_and_lets_unmatched_packets_pass() {
    let configure = |config: &mut rwgate_dataplane::Config| {
        let ports = |first, last| FlowEnd { network: None, ports: vec![PortRange { first, last }] };
        let deny = |direction, source, destination| Flow {
            direction,
            protocol: None,
            source,
            destination,
            tos: None,
        };
        // As a packet arrives, between the real endpoints, and as it leaves.
        config.deny = vec![
            deny(Direction::Uplink, FlowEnd::default(), ports(20_000, 20_009)),
            deny(Direction::Uplink, ports(5010, 5019), ports(6010, 6019)),
            deny(Direction::Downlink, ports(20_020, 20_029), FlowEnd::default()),
        ];
        config.unmatched = Unmatched::Pass;
    };
    compare(Mode::XDP_DIRECT, configure, &[Verdict::DenyList, Verdict::UnmatchedPassed]);
}
