//! Tests the package on a real Debian system under QEMU. `cargo xtask host` prepares its files.
//!
//! Booting and loading the programs are slow on an emulated CPU, so the scenarios share one guest.
//! Each asks for the state that it needs, and their order makes that cheap.

mod flow;
mod host;
mod link;
mod machine;
mod scenarios;

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    process::ExitCode,
    time::Instant,
};

use clap::Parser;

use crate::{host::Host, machine::Guest};

#[derive(Parser)]
struct Arguments {
    #[command(flatten)]
    guest: Guest,
    /// Parts of the scenarios' names. Without any, all run
    filters: Vec<String>,
}

fn main() -> ExitCode {
    let Arguments { guest, filters } = Arguments::parse();
    let is_wanted = |name: &str| filters.is_empty() || filters.iter().any(|it| name.contains(it));
    let wanted: Vec<_> = scenarios::ALL.iter().filter(|(name, _)| is_wanted(name)).collect();
    if wanted.is_empty() {
        eprintln!("error: the filters match no scenario");
        return ExitCode::FAILURE;
    }
    let mut host = Host::new(guest);
    let mut failed = Vec::new();
    for (name, scenario) in &wanted {
        let start = Instant::now();
        let passed = catch_unwind(AssertUnwindSafe(|| scenario(&mut host))).is_ok();
        if !passed {
            failed.push(name);
            host.show_logs();
        }
        host.tidy();
        let verdict = if passed { "ok" } else { "FAILED" };
        println!("{name} ... {verdict} ({} s)", start.elapsed().as_secs());
    }
    println!("\n{} passed; {} failed", wanted.len() - failed.len(), failed.len());
    for name in &failed {
        println!("    {name}");
    }
    if failed.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
