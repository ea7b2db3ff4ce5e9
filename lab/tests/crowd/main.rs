//! Thousands of interfaces.
//!
//! To remove a TCX link, the kernel holds its lock on all interfaces, in every namespace, for an RCU
//! grace period. For 4,000 links that stalls every other test for a minute. So this test has a
//! program to itself, which cargo runs alone, and it detaches its links before it ends.

use std::{
    fmt::Write,
    fs,
    time::{Duration, Instant},
};

use rwgate_lab::{Gateway, Mode, until};

/// The time that all of the agent's threads have run.
fn cpu_time(gateway: &Gateway) -> Duration {
    let tasks = format!("/proc/{}/task", gateway.agent.as_ref().unwrap().child.id());
    let time = |task: fs::DirEntry| {
        let text = fs::read_to_string(task.path().join("schedstat")).ok()?;
        text.split(' ').next()?.parse().ok().map(Duration::from_nanos)
    };
    fs::read_dir(tasks).unwrap().flatten().filter_map(time).sum()
}

fn add(gateway: &Gateway, numbers: std::ops::Range<u32>) {
    let mut lines = String::new();
    for number in numbers {
        writeln!(lines, "tuntap add mode tun name ppp{number}").unwrap();
    }
    gateway.lab.gateway.ip(&lines);
}

fn wait_for(gateway: &Gateway, number: u32) {
    let index = gateway.lab.gateway.ifindex(&format!("ppp{number}"));
    let pin = gateway.pinned.0.join(format!("links/tcxout_{index}"));
    until("the interface has its programs", || pin.exists());
}

/// The medians of the agent's CPU time for a new interface, and of the wait for its programs.
fn cost(gateway: &Gateway, first: u32) -> (Duration, Duration) {
    let (mut times, mut waits): (Vec<_>, Vec<_>) = (first..first + 21)
        .map(|number| {
            let before = cpu_time(gateway);
            add(gateway, number..number + 1);
            let began = Instant::now();
            wait_for(gateway, number);
            (cpu_time(gateway).saturating_sub(before), began.elapsed())
        })
        .unzip();
    times.sort_unstable();
    waits.sort_unstable();
    (times[10], waits[10])
}

#[test]
fn a_new_interface_costs_no_more_among_two_thousand_than_among_a_few() {
    let mut gateway = Gateway::with(Mode::TC_KERNEL, "dataplane.access = ['acc0', 'ppp*']");
    let few = cost(&gateway, 0);
    for first in (100..2100).step_by(500) {
        add(&gateway, first..first + 500);
        wait_for(&gateway, first + 499);
    }
    let many = cost(&gateway, 3000);
    let before = cpu_time(&gateway);
    std::thread::sleep(Duration::from_secs(3));
    let idle = cpu_time(&gateway).saturating_sub(before) / 3;
    gateway.stop();
    gateway.text("detach");
    assert!(!gateway.pinned.0.join("links").exists());
    eprintln!("CPU and wait: {few:?} among a few, {many:?} among 2,000; idle {idle:?} a second");
    assert!(many.0 < 3 * few.0, "{many:?} against {few:?}");
    assert!(idle < Duration::from_millis(100), "{idle:?}");
}
