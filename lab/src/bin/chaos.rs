//! `cargo xtask chaos [KILLS]`.

use std::process::ExitCode;

use rwgate_lab::{Mode, chaos, seeded};

fn main() -> ExitCode {
    let Ok(kills) = std::env::args().nth(1).map_or(Ok(200), |kills| kills.parse::<u32>()) else {
        eprintln!("Usage: cargo xtask chaos [KILLS]");
        return ExitCode::from(2);
    };
    let mut clean = true;
    for (mode, kills) in [(Mode::XDP_DIRECT, kills.div_ceil(2)), (Mode::TC_KERNEL, kills / 2)] {
        let report = chaos::run(mode, kills, seeded());
        println!(
            "{:?}, {:?} forwarding: {} SIGKILLs\n  {} of {} permitted packets lost\n  {} of {} forbidden packets passed\n  \
             {} of {} acknowledged decisions lost\n  {} orphaned map entries\n  {} octets in usage records, of {} that passed",
            mode.attach,
            mode.forward,
            report.kills,
            report.permitted_lost,
            report.permitted_packets,
            report.forbidden_passed,
            report.forbidden_packets,
            report.decisions_lost,
            report.decisions,
            report.orphans,
            report.octets_recorded,
            report.octets_passed
        );
        clean &= report.is_clean();
    }
    if clean { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
