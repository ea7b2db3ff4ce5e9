//! `cargo xtask failover [FAULTS]`.

use std::{process::ExitCode, time::Duration};

use rwgate_lab::{
    Mode,
    cluster::failover::{self, Fault, Outages},
    seeded,
};

fn is_too_slow(fault: Fault, outages: Outages) -> bool {
    match fault {
        Fault::LeadersHostLost => {
            outages.media > Duration::from_secs(1) || outages.decisions > Duration::from_secs(5)
        }
        Fault::Handover => outages.media > Duration::from_millis(100),
        _ => false,
    }
}

fn main() -> ExitCode {
    let Ok(count) = std::env::args().nth(1).map_or(Ok(50), |count| count.parse::<usize>()) else {
        eprintln!("Usage: cargo xtask failover [FAULTS]");
        return ExitCode::from(2);
    };
    let mut random = seeded();
    let faults = failover::schedule(count, &mut random);
    let (first, second) = faults.split_at(count * 3 / 5);
    let mut is_clean = true;
    for (mode, faults) in [(Mode::TC_KERNEL, first), (Mode::XDP_DIRECT, second)] {
        let report = failover::run(mode, faults, random.clone());
        println!("\n{:?}, {:?} forwarding: {} faults\n", mode.attach, mode.forward, faults.len());
        println!(
            "| Fault | Times | Longest loss of media, ms | Longest wait of a decision, ms |\n|---|---|---|---|"
        );
        for (&fault, &outages) in &report.outages {
            let Outages { faults, media, decisions } = outages;
            let verdict = if is_too_slow(fault, outages) { " TOO SLOW" } else { "" };
            println!(
                "| {fault} | {faults} | {} | {} |{verdict}",
                media.as_millis(),
                decisions.as_millis()
            );
            is_clean &= verdict.is_empty();
        }
        println!(
            "\n{} decisions acknowledged\n{} lost or refused decisions, returned sessions and ports given twice\n\
             {} of {} forbidden packets passed\netcd's history has {}been compacted",
            report.decisions,
            report.breaches.len(),
            report.forbidden_passed,
            report.forbidden_packets,
            if report.is_history_compacted { "" } else { "not " },
        );
        report.breaches.iter().take(20).for_each(|breach| println!("  {breach}"));
        is_clean &= report.is_clean();
    }
    if is_clean { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
