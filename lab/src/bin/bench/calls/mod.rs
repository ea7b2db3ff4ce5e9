//! Calls that are set up over ng, beside rtpengine.

mod capacity;
mod clocks;
mod cost;
mod media;
mod ng;
mod receiver;
mod relay;
mod rtp;

use std::{cmp, fmt::Display, time::Duration};

use rwgate_lab::Mode;

use self::relay::Relay;
use crate::{
    Options,
    figures::{Table, interleave},
};

const HEADING: [&str; 4] =
    ["Figure", "rtpengine, without its kernel module", "rwgate, default", "rwgate, XDP"];

/// In the order of [`HEADING`]. Each figure has new ones, so that none inherits another's calls.
fn relays(rtpengine: Relay) -> [Relay; 3] {
    [rtpengine, Relay::rwgate(Mode::TC_KERNEL), Relay::rwgate(Mode::XDP_DIRECT)]
}

fn row(table: &mut Table, figure: &str, cells: [impl Display; 3]) {
    let [rtpengine, default, xdp] = cells;
    table.row(&[&figure, &rtpengine, &default, &xdp]);
}

fn rate(table: &mut Table, rounds: u32, relays: [Relay; 3]) {
    let mut turns = relays.map(|mut relay| move || relay.ng().rate(Duration::from_secs(1)));
    let rates = interleave(rounds, turns.each_mut().map(|turn| turn as &mut dyn FnMut() -> f64));
    row(table, &format!("Calls a second, {} in flight", ng::IN_FLIGHT), rates.each_ref());
    row(table, "That ÷ rtpengine's", rates.each_ref().map(|rate| rate.over(&rates[0])));
}

/// rtpengine shows the better of two set-ups: on all CPUs, and on all but the sender's.
fn most_calls(table: &mut Table, cpus: &[usize]) {
    let others = &cpus[1..];
    let [everywhere, default, xdp] = relays(Relay::rtpengine(cpus.len(), cpus));
    let apart = Relay::rtpengine(others.len(), others);
    let [everywhere, apart, default, xdp] = capacity::search([everywhere, apart, default, xdp]);
    let better = cmp::max_by_key(everywhere, apart, |search| search.carried);
    row(table, "Most calls with under 0.1% loss", [better, default, xdp]);
}

pub(crate) fn all(options: &Options) -> String {
    let cpus: Vec<_> = (0..std::thread::available_parallelism().map_or(2, usize::from)).collect();
    let mut table = Table::new("Calls beside rtpengine", &HEADING);
    let wants = |name: &str| options.only.is_empty() || options.only.iter().any(|it| it == name);
    let mut note = String::new();
    if wants("cost") {
        // A packet costs rtpengine least with one thread, on the CPU on which the packet arrives.
        note = cost::measure(&mut table, options.rounds, relays(Relay::rtpengine(1, &[0])));
    }
    if wants("rate") {
        rate(&mut table, options.rounds, relays(Relay::rtpengine(2 * cpus.len(), &cpus)));
    }
    if wants("most") && !options.quick {
        most_calls(&mut table, &cpus);
    }
    println!("\n{note}");
    format!("{}\n{note}\n", table.0)
}
