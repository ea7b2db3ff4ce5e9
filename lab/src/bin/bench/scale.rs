//! What a million sessions cost: memory, the time to take them over or to change them all, and the
//! growth of other costs.

use std::{fmt::Display, time::Instant};

use rwgate_lab::{Gateway, Mode};

use crate::{
    Options,
    cases::{Case, TRUNK, Work},
    contestants::{self, Contestant, WINDOW, prepare_agent},
    control::{install, load},
    figures::{Samples, Table, interleave, real},
    memory,
    race::Track,
};

const MILLION: Case = Case { sessions: 1_000_000, ..TRUNK };
const RESTARTS: u32 = 3;

fn restart(gateway: &mut Gateway) -> f64 {
    gateway.kill();
    let start = Instant::now();
    gateway.launch();
    start.elapsed().as_secs_f64()
}

fn restarts(million: &mut Gateway, installing: f64, options: &Options) -> Table {
    let mut other = options.launch_other_build(Mode::XDP_DIRECT, MILLION);
    let mut heading = vec!["Installing", "Restart after SIGKILL", "Restart ÷ installing"];
    if let Some(other) = &other {
        install(other.server(), 0..MILLION.sessions, WINDOW);
        heading.push("Restart ÷ the other build's");
    }
    let [ours, theirs] = interleave(
        RESTARTS,
        [&mut || restart(million), &mut || other.as_mut().map_or(0.0, restart)],
    );
    let mut table = Table::new("A million sessions: seconds", &heading);
    let cells: [&dyn Display; _] = [
        &format!("{installing:.1}"),
        &ours,
        &ours.map(|seconds| seconds / installing),
        &ours.over(&theirs),
    ];
    table.row(&cells[..heading.len()]);
    table
}

/// Changes every rule's mark, and meanwhile asks for one decision after another.
fn reload() -> Table {
    let mut million = prepare_agent(Mode::XDP_DIRECT, MILLION);
    million.launch();
    contestants::install(&million, Case { work: Work::ByClass, ..MILLION });
    let decide = |million: &Gateway, count| {
        let report = load(million.server(), 1).churn(MILLION.sessions, u32::MAX, count, |_, _| {});
        report.expect("the agent answers").latency_us
    };

    million.configure(&format!("{}\n[qos]\nrw = {{ 1 = 'AF11' }}", MILLION.settings()));
    let start = Instant::now();
    million.agent().signal(nix::sys::signal::Signal::SIGHUP);
    let mut longest = Samples::default();
    while !million.agent().log().contains("every session has the reloaded settings") {
        assert!(start.elapsed().as_secs() < 600, "the reload does not end");
        longest.0.push(real(decide(&million, 300).max) / 1000.0);
    }
    let seconds = start.elapsed().as_secs_f64();
    let marked = million.pinned.filters().iter().filter(|filter| filter.mark >> 2 == 10).count();
    assert!(marked > MILLION.sessions as usize, "only {marked} filters have the new mark");
    let mut table = Table::new(
        "A reload that changes the mark of a million sessions",
        &["Until all have it, s", "Decisions meanwhile", "The longest wait of one, ms"],
    );
    table.row(&[
        &format!("{seconds:.0}"),
        &(longest.0.len() * 300),
        &format!("{:.0}", longest.0.iter().copied().fold(0.0, f64::max)),
    ]);
    table
}

fn growth(large: &mut Contestant, rounds: u32) -> Table {
    let mut small = Contestant::rwgate(TRUNK, Mode::XDP_DIRECT);

    let mut table = Table::new(
        "From 100,000 to 1,000,000 sessions, all of them busy",
        &["Cost", "100,000", "1,000,000", "Growth"],
    );
    let contestants =
        [&mut small, &mut *large, &mut Contestant::floor(TRUNK), &mut Contestant::floor(MILLION)];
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
    let [few, many] = interleave(rounds, [&mut || decision(&mut small), &mut || decision(large)]);
    table.row(&[&"µs a decision", &few, &many, &many.over(&few)]);
    table
}

pub(crate) fn all(options: &Options) -> String {
    let mut million = prepare_agent(Mode::XDP_DIRECT, MILLION);
    million.launch();
    let installing = install(million.server(), 0..MILLION.sessions, WINDOW).seconds;
    let each = memory::of(&mut million).map(|octets| octets / f64::from(MILLION.sessions));
    let room = memory::table("A million sessions: memory", [("A two-way session, octets", each)]);
    let restarts = restarts(&mut million, installing, options);
    let mut million = Contestant::of(MILLION, million, &[]);
    let growth = growth(&mut million, options.rounds);
    drop(million);
    [room.0, restarts.0, growth.0, reload().0].join("\n")
}
