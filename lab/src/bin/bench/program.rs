//! What the XDP program costs by itself.

use std::{cell::RefCell, fmt::Display};

use rwgate_lab::Mode;

use crate::{
    Options,
    contestants::{Contestant, Hook},
    figures::{Samples, Table, interleave},
    packets::uplink_cases,
    yardsticks::Feeder,
};

const REPEAT: u32 = 300_000;

fn time(feeder: &mut Feeder, contestant: &mut Contestant, cpus: u32) -> f64 {
    let program = contestant.program();
    let before = contestant.judged();
    let nanoseconds = feeder.time(&program, contestant.gateway(), cpus, REPEAT);
    let forwarded = contestant.judged().zip(before).map(|(after, before)| after - before);
    assert!(
        forwarded.is_none_or(|count| count > u64::from(cpus * REPEAT / 100 * 99)),
        "XDP forwarded only {forwarded:?}"
    );
    nanoseconds
}

pub(crate) fn alone(options: &Options) -> String {
    let mut heading = vec!["Workload", "Floor", "rwgate", "rwgate ÷ floor", "Two CPUs ÷ one"];
    heading.extend(
        options
            .against
            .as_ref()
            .map(|_| ["rwgate ÷ the other build", "Its two CPUs ÷ one"])
            .into_iter()
            .flatten(),
    );
    let mut table = Table::new("The XDP program alone: ns a packet", &heading);
    for case in uplink_cases(options) {
        let mut baseline = Contestant::baseline(case, Hook::Xdp);
        let mut floor = Contestant::floor(case);
        let ours = RefCell::new(Contestant::rwgate(case, Mode::XDP_DIRECT));
        let other = options
            .launch_other_build(Mode::XDP_DIRECT, case)
            .map(|other| Contestant::filled(case, other));
        let other = RefCell::new(other);
        let feeder = RefCell::new(Feeder::new(&floor.frames));
        let time = |contestant: &mut _, cpus| time(&mut feeder.borrow_mut(), contestant, cpus);
        let [empty, least, one, two, theirs, their_two] = interleave(
            options.rounds,
            [
                &mut || time(&mut baseline, 1),
                &mut || time(&mut floor, 1),
                &mut || time(&mut ours.borrow_mut(), 1),
                &mut || time(&mut ours.borrow_mut(), 2),
                &mut || other.borrow_mut().as_mut().map_or(0.0, |other| time(other, 1)),
                &mut || other.borrow_mut().as_mut().map_or(0.0, |other| time(other, 2)),
            ],
        );
        let least = least.less(&empty);
        let cost = one.less(&empty);
        let speed_up = |one: &Samples, two| one.with(two, |one, two| 2.0 * one / two);
        let change = cost.over(&theirs.less(&empty));
        let cells: [&dyn Display; _] = [
            &case,
            &least,
            &cost,
            &cost.over(&least),
            &speed_up(&one, &two),
            &change,
            &speed_up(&theirs, &their_two),
        ];
        table.row(&cells[..heading.len()]);
    }
    table.0
}
