use std::io::{self, BufRead};
use std::path::PathBuf;
use std::thread;
use std::time::Duration;

use anyhow::{Context, bail};
use rwgate_pdpe::{Client, Outcome, Policy, Scenario, Step};

use super::connection::Connection;
use super::output::Output;

/// How soon the printing of CCRs notices that the scenario has ended.
const POLL: Duration = Duration::from_millis(20);

#[derive(clap::Args)]
pub(crate) struct Play {
    /// The steps to play. Without any, answer CCRs until interrupted
    #[arg(value_name = "SCENARIO.toml", required_unless_present = "policy")]
    scenario: Option<PathBuf>,
    /// Answer CCRs from this file [default: refuse every new session]
    #[arg(long, value_name = "FILE")]
    policy: Option<PathBuf>,
    /// Print JSON Lines
    #[arg(long)]
    json: bool,
    /// Print every AVP of every message
    #[arg(long, short, conflicts_with = "json")]
    verbose: bool,
    #[command(flatten)]
    connection: Connection,
}

impl Play {
    pub(crate) fn run(self) -> anyhow::Result<()> {
        let scenario = self.scenario.as_deref().map(Scenario::read).transpose()?;
        let policy = self.policy.as_deref().map(Policy::read).transpose()?;
        let client = self.connection.start(policy.unwrap_or_default())?;
        let output = Output { json: self.json, verbose: self.verbose };
        let Some((scenario, path)) = scenario.zip(self.scenario) else {
            return print_ccrs(&client, output, || false);
        };
        thread::scope(|scope| {
            let player = scope.spawn(|| {
                scenario.steps.iter().try_for_each(|(line, step)| {
                    play(&client, output, *line, step)
                        .with_context(|| format!("{}, line {line}", path.display()))
                })
            });
            let printed = print_ccrs(&client, output, || player.is_finished());
            player.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)).and(printed)
        })
    }
}

fn print_ccrs(client: &Client, output: Output, ended: impl Fn() -> bool) -> anyhow::Result<()> {
    loop {
        let is_last = ended();
        match client.next_ccr_within(if is_last { Duration::ZERO } else { POLL }) {
            Some(request) => output.ccr(&request)?,
            None if is_last => return Ok(()),
            None => {}
        }
    }
}

fn play(client: &Client, output: Output, line: usize, step: &Step) -> anyhow::Result<()> {
    if let Some(note) = &step.note {
        output.say("note", line, note)?;
    }
    if let Some(interval) = step.sleep {
        thread::sleep(interval.0);
    } else if let Some(prompt) = &step.wait {
        output.say("wait", line, prompt)?;
        io::stdin().lock().skip_until(b'\n')?;
    } else {
        let request = client.build(step)?.finish();
        let answer = client.send_raw(request.clone())?;
        output.exchange(line, &request, &answer)?;
        if let Some(Outcome(expected)) = step.expect
            && expected != answer.result_code()
        {
            bail!("expected {expected}, but got {}", answer.result_code());
        }
    }
    Ok(())
}
