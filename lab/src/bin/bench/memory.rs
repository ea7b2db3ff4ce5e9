//! The memory that the agent and the kernel take.

use std::{collections::BTreeMap, fs, os::fd::AsFd};

use aya::maps::MapData;
use rwgate_lab::{Gateway, Mode};
use rwgate_pdpe::load::Shape;

use crate::{
    cases::{Case, TRUNK, Work},
    contestants,
    figures::{Table, real},
};

const MIB: f64 = 1_048_576.0;

pub(crate) fn number(line: &str, field: &str) -> Option<u64> {
    line.strip_prefix(field)?.split_whitespace().next()?.parse().ok()
}

/// The agent's resident octets, without the maps that it has mapped.
fn resident(process: &str) -> u64 {
    let mut resident = 0;
    let mut is_map = false;
    for line in fs::read_to_string(format!("{process}/smaps")).expect("the agent runs").lines() {
        if line.split(' ').next().is_some_and(|first| first.contains('-')) {
            is_map = line.ends_with("bpf-map");
        }
        resident += number(line, "Rss:").filter(|_| !is_map).unwrap_or(0) * 1024;
    }
    resident
}

/// The octets of the agent, and those of its maps and programs.
pub(crate) fn of(gateway: &mut Gateway) -> [f64; 2] {
    // The agent returns its garbage once it has been idle for a second.
    std::thread::sleep(std::time::Duration::from_secs(3));
    let process = format!("/proc/{}", gateway.agent().child.id());
    let descriptors = fs::read_dir(format!("{process}/fdinfo")).expect("the agent runs").flatten();
    // The agent keeps no descriptor of a growing array's chunks.
    let chunks = fs::read_dir(gateway.pinned.0.join("chunks")).expect("there are chunks").flatten();
    let chunks = chunks.map(|pin| {
        let chunk = MapData::from_pin(pin.path()).expect("it is a map");
        let number = std::os::fd::AsRawFd::as_raw_fd(&chunk.fd().as_fd());
        fs::read_to_string(format!("/proc/self/fdinfo/{number}"))
    });
    let objects = descriptors.map(|entry| fs::read_to_string(entry.path())).chain(chunks).flatten();
    let sizes = objects.filter_map(|about| {
        let field = |name| about.lines().find_map(|line| number(line, name));
        Some(((field("map_id:"), field("prog_id:")), field("memlock:")?))
    });
    [resident(&process), sizes.collect::<BTreeMap<_, _>>().values().sum()].map(real)
}

/// All that a full gateway takes, shared out among its sessions.
fn of_a_session(case: Case) -> [f64; 2] {
    let mut gateway = Gateway::with(Mode::XDP_DIRECT, &case.settings());
    contestants::install(&gateway, case);
    of(&mut gateway).map(|octets| octets / f64::from(case.sessions))
}

pub(crate) fn table<const N: usize>(title: &str, rows: [(&str, [f64; 2]); N]) -> Table {
    let mut table = Table::new(title, &["Case", "Agent", "Kernel", "Together"]);
    for (case, [agent, kernel]) in rows {
        let [agent, kernel, both] =
            [agent, kernel, agent + kernel].map(|size| format!("{size:.0}"));
        table.row(&[&case, &agent, &kernel, &both]);
    }
    table
}

pub(crate) fn all() -> String {
    let idle = of(&mut Gateway::with(Mode::XDP_DIRECT, "[dataplane]\nmax_rules = 65536"));
    let bound = of_a_session(Case { work: Work::Latched, sessions: 1_000_000, ..TRUNK });
    let rows = [
        ("Idle, default configuration, MiB", idle.map(|octets| octets / MIB)),
        ("Each of 1,000,000 sessions with a two-sided latched binding, octets", bound),
        (
            "Each of 333,333 sessions of three rules, octets",
            of_a_session(Case { shape: Shape::Subscribers, sessions: 333_333, ..TRUNK }),
        ),
    ];
    table("Memory", rows).0
}
