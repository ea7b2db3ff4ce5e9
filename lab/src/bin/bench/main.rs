//! `cargo xtask bench`. `docs/performance.md` gives the method.

mod calls;
mod cases;
mod chart;
mod cluster;
mod contestants;
mod control;
mod figures;
mod memory;
mod nftables;
mod packets;
mod program;
mod race;
mod requests;
mod scale;
mod sender;
mod yardsticks;

use std::{fmt::Write, path::PathBuf};

use clap::{Parser, ValueEnum};
use rwgate_lab::{Gateway, Mode, Steal};

use crate::cases::{Case, TRUNK};

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Part {
    /// Cost per packet through veth, beside plain forwarding and nftables
    Packets,
    /// The same with address translation
    Napt,
    /// The same for packets that are dropped
    Floods,
    /// The XDP program alone, beside the floor program, and on two CPUs
    Program,
    /// Packet rate while the policy changes
    Churn,
    /// Decisions a second beside Erlang/OTP, and their latency
    Control,
    /// Calls over ng beside rtpengine: cost per packet, calls a second and the most calls
    Calls,
    /// The costliest requests that the limits allow, and those past them
    Requests,
    /// The memory of an idle agent, and of a session
    Memory,
    /// A million sessions: memory, restart, reload and the growth of costs
    Scale,
    /// On etcd: decisions a second beside SQLite, the spreading of a latch, and a new member's catching up
    Cluster,
}

/// Measures rwgate side by side with others, on a machine that should be otherwise idle
#[derive(Parser)]
#[command(name = "cargo xtask bench")]
struct Options {
    /// Default: all
    parts: Vec<Part>,
    /// Each contestant runs this often, in turn with the others
    #[arg(long, default_value_t = 9, value_parser = clap::value_parser!(u32).range(1..=100))]
    rounds: u32,
    /// Only the trunk workload on IPv4, no search for the most calls, and no cluster of a million
    #[arg(long)]
    quick: bool,
    /// Only the workloads whose names hold one of these, such as "mixed" or "IPv6".
    /// Those of `calls` are "cost", "rate" and "most"
    #[arg(long, value_name = "TEXT")]
    only: Vec<String>,
    /// Another build of rwgate, to be timed beside this one in `packets`, `program`, `control` and `scale`.
    /// `release` stands for the first release
    #[arg(long, value_name = "FILE")]
    against: Option<PathBuf>,
    /// Where results.md and the chart go
    #[arg(long, value_name = "FOLDER", default_value = "target/bench")]
    out: PathBuf,
}

impl Options {
    /// With room for the case's sessions, and none yet.
    fn launch_other_build(&self, mode: Mode, case: Case) -> Option<Gateway> {
        let program = self.against.clone()?;
        let mut gateway = contestants::prepare_agent(mode, case);
        gateway.program = program;
        gateway.launch();
        Some(gateway)
    }
    fn choose(&self, cases: impl IntoIterator<Item = Case>) -> Vec<Case> {
        let is_quick = |case: &Case| (case.shape, case.ip) == (TRUNK.shape, TRUNK.ip);
        let is_named = |case: &Case| self.only.iter().any(|text| case.to_string().contains(text));
        let cases = cases.into_iter().filter(|case| !self.quick || is_quick(case));
        cases.filter(|case| self.only.is_empty() || is_named(case)).collect()
    }
}

fn main() {
    let options = Options::parse();
    std::fs::create_dir_all(&options.out).expect("the folder can be made");
    let about = std::fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model = about.lines().find_map(|line| line.strip_prefix("model name")).unwrap_or_default();
    let kernel = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    let cpus = std::thread::available_parallelism().map_or(0, usize::from);
    assert!(cpus >= 2, "CANNOT RUN: the benchmark needs two CPUs");
    let mut results = format!(
        "{}, {cpus} CPUs, Linux {}; medians of {} rounds, ± half the interquartile range\n",
        model.trim_matches(['\t', ':', ' ']),
        kernel.trim(),
        options.rounds
    );
    print!("{results}");
    for part in if options.parts.is_empty() { Part::value_variants() } else { &options.parts } {
        let steal = Steal::watch();
        let table = match part {
            Part::Packets => packets::plain(&options),
            Part::Napt => packets::napt(&options),
            Part::Floods => packets::floods(&options),
            Part::Program => program::alone(&options),
            Part::Churn => control::churn(&options),
            Part::Control => control::decisions(&options),
            Part::Calls => calls::all(&options),
            Part::Requests => requests::all(&options),
            Part::Memory => memory::all(),
            Part::Cluster => cluster::all(&options),
            Part::Scale => scale::all(&options),
        };
        let noise = steal.to_string();
        println!("\n{noise}");
        _ = write!(results, "\n{table}\n{noise}\n");
        std::fs::write(options.out.join("results.md"), &results).expect("the folder is ours");
    }
}
