//! What many sessions cost: memory, the time to take them over, and the growth of other costs.

use std::{fs, time::Instant};

use rwgate_lab::{Gateway, Mode};
use rwgate_pdpe::load::Shape;

use crate::{
    Options,
    cases::{Case, TRUNK, Work},
    contestants::{self, Contestant, WINDOW, prepare_agent},
    control::{install, load},
    figures::{Samples, Table, interleave, real},
    race::Track,
};

const MILLION: Case = Case { sessions: 1_000_000, ..TRUNK };

/// The agent's resident octets, and those of its maps and programs. The arrays that it maps count once.
fn memory(gateway: &mut Gateway) -> [f64; 2] {
    let process = format!("/proc/{}", gateway.agent().child.id());
    let number = |line: &str, field: &str| {
        line.strip_prefix(field)?.split_whitespace().next()?.parse::<u64>().ok()
    };
    let mut resident = 0;
    let mut is_map = false;
    for line in fs::read_to_string(format!("{process}/smaps")).expect("the agent runs").lines() {
        if line.split(' ').next().is_some_and(|first| first.contains('-')) {
            is_map = line.ends_with("bpf-map");
        }
        resident += number(line, "Rss:").filter(|_| !is_map).unwrap_or(0) * 1024;
    }
    let descriptors = fs::read_dir(format!("{process}/fdinfo")).expect("the agent runs").flatten();
    let objects =
        descriptors.filter_map(|entry| fs::read_to_string(entry.path()).ok()).filter_map(|about| {
            let field = |name| about.lines().find_map(|line| number(line, name));
            Some(((field("map_id:"), field("prog_id:")), field("memlock:")?))
        });
    [resident, objects.collect::<std::collections::BTreeMap<_, _>>().values().sum()].map(real)
}

/// The octets that each session adds, beyond those of an agent with no room for them.
fn memory_of_a_session(case: Case) -> [f64; 2] {
    let [none, all] = [0, 200_000].map(|sessions| {
        let case = Case { sessions, ..case };
        let mut gateway = Gateway::with(Mode::XDP_DIRECT, &case.settings());
        contestants::install(&gateway, case);
        memory(&mut gateway)
    });
    [0, 1].map(|part| (all[part] - none[part]) / 200_000.0)
}

fn room(million: &mut Gateway) -> Table {
    const MIB: f64 = 1_048_576.0;
    let mut table = Table::new("Memory", &["Case", "Agent", "Kernel", "Together"]);
    let idle = memory(&mut Gateway::with(Mode::XDP_DIRECT, "[dataplane]\nmax_rules = 65536"));
    for (case, [agent, kernel]) in [
        ("Idle, default configuration, MiB", idle.map(|octets| octets / MIB)),
        ("Each of a million two-way sessions, octets", memory(million).map(|octets| octets / 1e6)),
        (
            "A session with a two-sided latched binding, octets",
            memory_of_a_session(Case { work: Work::Latched, ..TRUNK }),
        ),
        (
            "A session of three rules, octets",
            memory_of_a_session(Case { shape: Shape::Subscribers, ..TRUNK }),
        ),
    ] {
        let [agent, kernel, both] =
            [agent, kernel, agent + kernel].map(|size| format!("{size:.0}"));
        table.row(&[&case, &agent, &kernel, &both]);
    }
    table
}

fn restarts(million: &mut Gateway, installing: f64) -> Table {
    let restart = |_| {
        million.kill();
        let start = Instant::now();
        million.launch();
        start.elapsed().as_secs_f64()
    };
    let restarts = Samples((0..3).map(restart).collect());
    let mut table = Table::new(
        "A million sessions: seconds",
        &["Installing", "Restart after SIGKILL", "Restart ÷ installing"],
    );
    table.row(&[
        &format!("{installing:.1}"),
        &restarts,
        &format!("{:.2}", restarts.median() / installing),
    ]);
    table
}

fn growth(million: Gateway, rounds: u32) -> Table {
    let mut small = Contestant::rwgate(TRUNK, Mode::XDP_DIRECT);
    let mut large = Contestant::of(MILLION, million, &[]);
    let mut table = Table::new(
        "From 100,000 to 1,000,000 sessions, all of them busy",
        &["Cost", "100,000", "1,000,000", "Growth"],
    );
    let contestants =
        [&mut small, &mut large, &mut Contestant::floor(TRUNK), &mut Contestant::floor(MILLION)];
    let [few, many, floor_few, floor_many] =
        Track::new(TRUNK).race(rounds, contestants).map(|cost| cost.net);
    table.row(&[&"ns a packet", &few, &many, &many.over(&few)]);
    table.row(&[&"The floor, ns a packet", &floor_few, &floor_many, &floor_many.over(&floor_few)]);
    let decision = |contestant: &mut Contestant| {
        let sessions = contestant.case.sessions;
        let report =
            load(contestant.agent().server(), WINDOW).churn(sessions, u32::MAX, 15_000, |_, _| {});
        1e6 / report.expect("the agent answers").per_second
    };
    let [few, many] =
        interleave(rounds, [&mut || decision(&mut small), &mut || decision(&mut large)]);
    table.row(&[&"µs a decision", &few, &many, &many.over(&few)]);
    table
}

pub(crate) fn all(options: &Options) -> String {
    let mut million = prepare_agent(Mode::XDP_DIRECT, MILLION);
    million.launch();
    let installing = install(million.server(), 0..MILLION.sessions, WINDOW).seconds;
    let room = room(&mut million);
    let restarts = restarts(&mut million, installing);
    [room.0, restarts.0, growth(million, options.rounds).0].join("\n")
}
