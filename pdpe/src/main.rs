//! The `rwgate-pdpe` command.

mod cli;

use std::io::IsTerminal;
use std::process::ExitCode;

use clap::Parser;
use tracing_subscriber::EnvFilter;

/// A small Rw policy server (PD-PE) for demos, tests and load.
#[derive(Parser)]
#[command(name = "rwgate-pdpe", version)]
enum Command {
    /// Play a scenario, answer CCRs, and print what the gateway says
    Play(cli::Play),
    /// Install generated sessions, pipelined, and print rates and latencies as JSON
    Load(cli::Load),
}

fn main() -> ExitCode {
    let command = Command::parse();
    tracing_subscriber::fmt()
        .with_env_filter(EnvFilter::try_from_default_env().unwrap_or_else(|_| "warn".into()))
        .with_writer(std::io::stderr)
        .with_ansi(std::io::stderr().is_terminal())
        .with_target(false)
        .without_time()
        .init();
    let outcome = match command {
        Command::Play(play) => play.run(),
        Command::Load(load) => load.run(),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
