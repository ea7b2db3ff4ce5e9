//! What a packet costs.

use std::cell::RefCell;

use rwgate_lab::Mode;
use rwgate_pdpe::load::{Shape, Workload};

use crate::{
    Options, chart,
    contestants::{Contestant, prepare_agent},
    figures::{Samples, Table, interleave},
    nftables::Translation,
    sender::Frames,
    yardsticks::Feeder,
};

pub(crate) const FLOWS: u32 = 100_000;
pub(crate) const TRUNK: Workload = Workload { shape: Shape::Trunk, ipv6: false, bindings: false };
const REPEAT: u32 = 300_000;

fn workloads(options: &Options, shapes: &[Shape]) -> Vec<Workload> {
    let all = shapes
        .iter()
        .flat_map(|&shape| [false, true].map(|ipv6| Workload { shape, ipv6, bindings: false }));
    all.filter(|workload| !options.quick || *workload == TRUNK).collect()
}

/// One flow, and then each workload at full size.
fn cases(options: &Options) -> impl Iterator<Item = (Workload, u32)> {
    let full = workloads(options, &[Shape::Trunk, Shape::Subscribers, Shape::Mixed]);
    std::iter::once((TRUNK, 1)).chain(full.into_iter().map(|workload| (workload, FLOWS)))
}

fn name(workload: Workload) -> String {
    format!(
        "{}, IPv{}",
        format!("{:?}", workload.shape).to_lowercase(),
        if workload.ipv6 { 6 } else { 4 }
    )
}

/// Times those that start at TC and those that start at XDP, each less the sender alone.
pub(crate) fn costs<const TC: usize, const XDP: usize>(
    rounds: u32,
    at_tc: [(&mut Contestant, &Frames); TC],
    at_xdp: [(&mut Contestant, &Frames); XDP],
) -> ([Samples; TC], [Samples; XDP]) {
    let baselines = [Contestant::drop_at_tc(), Contestant::drop_at_xdp()];
    let hooks =
        at_tc.into_iter().map(|entry| (0, entry)).chain(at_xdp.into_iter().map(|entry| (1, entry)));
    let mut entries: Vec<_> = hooks
        .map(|(hook, (contestant, frames))| (hook, contestant, frames, Samples::default()))
        .collect();
    for _ in 0..rounds {
        for (hook, contestant, frames, samples) in &mut entries {
            samples.0.push(contestant.cost(frames, &baselines[*hook]));
        }
    }
    let mut samples = entries.into_iter().map(|(.., samples)| samples);
    let mut next = |()| samples.next().expect("there is one for each");
    ([(); TC].map(&mut next), [(); XDP].map(&mut next))
}

pub(crate) fn plain(options: &Options) -> String {
    let heading = [
        "Workload",
        "Flows",
        "No policy",
        "nftables",
        "rwgate, TC",
        "rwgate, XDP",
        "Floor, XDP",
        "nftables ÷ XDP",
        "XDP ÷ no policy",
    ];
    let mut table = Table::new("Gate, police, mark and count: ns a packet", &heading);
    let mut bars = Vec::new();
    for (workload, flows) in cases(options) {
        let frames = &Frames::new(workload, flows);
        let ([kernel, nft, tc], [xdp, floor]) = costs(
            options.rounds,
            [
                (&mut Contestant::kernel(), frames),
                (&mut Contestant::nftables(workload, flows, Translation::None), frames),
                (&mut Contestant::rwgate(Mode::TC_DIRECT, workload, flows), frames),
            ],
            [
                (&mut Contestant::rwgate(Mode::XDP_DIRECT, workload, flows), frames),
                (&mut Contestant::floor(frames), frames),
            ],
        );
        table.row(&[
            &name(workload),
            &flows,
            &kernel,
            &nft,
            &tc,
            &xdp,
            &floor,
            &nft.over(&xdp),
            &xdp.over(&kernel),
        ]);
        let label = if flows == 1 { "one flow, IPv4".into() } else { name(workload) };
        bars.push((label, [kernel, nft, tc, xdp].map(|cost| cost.median())));
    }
    let svg = chart::draw(
        "Nanoseconds a packet through veth, at 100,000 flows (less is better)",
        [heading[2], heading[3], heading[4], heading[5]],
        &bars,
    );
    std::fs::write(options.out.join("performance.svg"), svg).expect("the folder is ours");
    table.0
}

pub(crate) fn napt(options: &Options) -> String {
    let heading = [
        "Workload",
        "nftables, source NAT",
        "nftables, stateless",
        "rwgate, TC",
        "rwgate, XDP",
        "Source NAT ÷ XDP",
        "Stateless ÷ XDP",
    ];
    let mut table = Table::new("The same with NAPT, at 100,000 flows: ns a packet", &heading);
    for plain in workloads(options, &[Shape::Trunk, Shape::Subscribers]) {
        let workload = Workload { bindings: true, ..plain };
        let frames = &Frames::new(plain, FLOWS);
        let ([tracked, stateless, tc], [xdp]) = costs(
            options.rounds,
            [
                (&mut Contestant::nftables(plain, FLOWS, Translation::Tracked), frames),
                (&mut Contestant::nftables(plain, FLOWS, Translation::Stateless), frames),
                (&mut Contestant::rwgate(Mode::TC_DIRECT, workload, FLOWS), frames),
            ],
            [(&mut Contestant::rwgate(Mode::XDP_DIRECT, workload, FLOWS), frames)],
        );
        table.row(&[
            &name(plain),
            &tracked,
            &stateless,
            &tc,
            &xdp,
            &tracked.over(&xdp),
            &stateless.over(&xdp),
        ]);
    }
    table.0
}

pub(crate) fn program(options: &Options) -> String {
    let mut heading =
        vec!["Workload", "Flows", "Floor", "rwgate", "rwgate ÷ floor", "Two CPUs ÷ one"];
    heading.extend(options.against.as_ref().map(|_| "rwgate ÷ the other build"));
    let mut table = Table::new("The XDP program alone: ns a packet", &heading);
    for (workload, flows) in cases(options) {
        let frames = Frames::new(workload, flows);
        let mut floor = Contestant::floor(&frames);
        let mut ours = Contestant::rwgate(Mode::XDP_DIRECT, workload, flows);
        let mut other = options.against.clone().map(|program| {
            let mut gateway = prepare_agent(Mode::XDP_DIRECT, workload, flows);
            gateway.program = program;
            Contestant::launch(gateway, workload, flows)
        });
        let feeder = RefCell::new(Feeder::new(&frames));
        let timer = |contestant: &mut Contestant, own: &str, cpus| {
            let program = contestant.program(own);
            let before = contestant.forwarded();
            let nanoseconds =
                feeder.borrow_mut().time(&program, contestant.gateway(), cpus, REPEAT);
            let forwarded =
                contestant.forwarded().zip(before).map(|(after, before)| after - before);
            assert!(
                forwarded.is_none_or(|count| count > u64::from(cpus * REPEAT / 100 * 99)),
                "XDP forwarded only {forwarded:?}"
            );
            nanoseconds
        };
        let floor = RefCell::new(&mut floor);
        let ours = RefCell::new(&mut ours);
        let [empty, least, one, two, theirs] = interleave(
            options.rounds,
            [
                &mut || timer(&mut floor.borrow_mut(), "drop_xdp", 1),
                &mut || timer(&mut floor.borrow_mut(), "floor", 1),
                &mut || timer(&mut ours.borrow_mut(), "", 1),
                &mut || timer(&mut ours.borrow_mut(), "", 2),
                &mut || other.as_mut().map_or(0.0, |other| timer(other, "", 1)),
            ],
        );
        let least = least.less(&empty);
        let cost = one.less(&empty);
        let ratio = cost.over(&least);
        let speed_up = one.with(&two, |one, two| 2.0 * one / two);
        let change = cost.over(&theirs.less(&empty));
        table.row(
            &[
                &name(workload) as &dyn std::fmt::Display,
                &flows,
                &least,
                &cost,
                &ratio,
                &speed_up,
                &change,
            ][..heading.len()],
        );
    }
    table.0
}
