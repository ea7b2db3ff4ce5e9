//! Calls that are set up over ng, beside rtpengine.

mod capacity;
mod clocks;
mod cost;
mod media;
mod ng;
mod receiver;
mod relay;
mod rtp;

use std::{fmt::Display, time::Duration};

use rwgate_lab::Mode;

use self::relay::Relay;
use crate::{
    Options,
    figures::{Table, interleave},
};

const HEADING: [&str; 4] =
    ["Figure", "rtpengine, without its kernel module", "rwgate, default", "rwgate, XDP"];

/// In the order of [`HEADING`]. Each figure has new ones, so that none inherits another's calls.
fn relays(rtpengine_threads: usize) -> [Relay; 3] {
    [
        Relay::rtpengine(rtpengine_threads),
        Relay::rwgate(Mode::TC_KERNEL),
        Relay::rwgate(Mode::XDP_DIRECT),
    ]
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

pub(crate) fn all(options: &Options) -> String {
    let cpus = std::thread::available_parallelism().map_or(2, usize::from);
    let mut table = Table::new("Calls beside rtpengine", &HEADING);
    let note = cost::measure(&mut table, options.rounds, relays(1));
    rate(&mut table, options.rounds, relays(cpus));
    if !options.quick {
        let most = capacity::search(relays(cpus));
        row(&mut table, "Most calls with under 0.1% loss", most);
    }
    println!("\n{note}");
    format!("{}\n{note}\n", table.0)
}
