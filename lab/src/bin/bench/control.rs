//! What a decision costs.

use std::{
    fmt::Display,
    fs::File,
    ops::Range,
    os::unix::fs::FileExt,
    path::Path,
    sync::atomic::{AtomicBool, Ordering},
    thread,
    time::Instant,
};

use rwgate_lab::{Mode, Namespace, Process};
use rwgate_pdpe::{
    Client,
    load::{Load, Report},
};

use crate::{
    Options,
    cases::{Case, FLOWS, TRUNK},
    contestants::{Contestant, WINDOW, prepare_agent},
    figures::{Samples, Table, interleave, real},
    race::Track,
    sender::{on_cpu, pin_process},
};

pub(crate) fn load(client: &Client, window: usize) -> Load<'_> {
    Load { client, workload: TRUNK.workload(), window }
}

pub(crate) fn install(server: &Client, sessions: Range<u32>, window: usize) -> Report {
    let report = load(server, window).install(sessions, |_, _| {}).expect("the peer answers");
    assert_eq!(report.succeeded, report.requests, "{report:?}");
    report
}

pub(crate) fn churn(options: &Options) -> String {
    const RATE: u32 = 10_000;
    let mut table = Table::new(
        "Packets while the other CPU changes the policy",
        &["Quiet, ns a packet", "Under churn", "Changes a second", "Rate ÷ quiet rate"],
    );
    let track = Track::new(TRUNK);
    // A mean, since the median batch would hide the stalls that changes cause.
    let cost =
        |ours: &mut _| Samples((0..3).map(|_| track.turn(ours).net.mean()).collect()).median();
    let mut ours = Contestant::rwgate(TRUNK, Mode::XDP_DIRECT);
    drop(ours.agent().take_server());
    let server = on_cpu(1, || ours.agent().take_server());
    pin_process(ours.agent().agent().child.id(), &[1]);
    let [mut quiet, mut busy, mut achieved] = [(); 3].map(|()| Samples::default());
    for _ in 0..options.rounds {
        quiet.0.push(cost(&mut ours));
        let done = AtomicBool::new(false);
        thread::scope(|scope| {
            scope.spawn(|| {
                let second = || {
                    load(&server, WINDOW)
                        .churn(FLOWS, RATE, RATE, |_, _| {})
                        .expect("the agent answers")
                };
                let seconds = (0..600)
                    .take_while(|_| !done.load(Ordering::Relaxed))
                    .map(|_| second().per_second);
                achieved.0.push(on_cpu(1, || Samples(seconds.collect())).median());
            });
            busy.0.push(cost(&mut ours));
            done.store(true, Ordering::Relaxed);
        });
    }
    table.row(&[&quiet, &busy, &achieved, &quiet.over(&busy)]);
    table.0
}

/// An Erlang/OTP server that decodes each PIR and answers it, and does nothing else.
fn erlang(namespace: &Namespace, folder: &Path) -> (Process, Client) {
    let peers = Path::new(env!("CARGO_MANIFEST_DIR")).join("peers");
    let mut server = Process::spawn(
        namespace
            .command("escript")
            .arg(peers.join("answer_only.escript"))
            .arg(peers.join("rw.dia")),
        &folder.join("erlang.log"),
    );
    server.wait_for("listening");
    (server, namespace.run(|| Client::connect("tcp://127.0.0.1:3868")).expect("the URL is valid"))
}

/// The 99th percentile of overwriting one page and waiting for the disk, in microseconds.
fn durable_write(folder: &Path) -> f64 {
    let file = File::create(folder.join("probe")).expect("the folder is ours");
    let write = |page: u64| {
        let start = Instant::now();
        file.write_all_at(&[1; 4096], page % 100 * 4096)
            .and_then(|()| file.sync_data())
            .expect("the disk works");
        start.elapsed().as_secs_f64() * 1e6
    };
    Samples((0..1100).map(write).skip(100).collect()).percentile(99)
}

pub(crate) fn decisions(options: &Options) -> String {
    const BATCH: u32 = 20_000;
    let sessions = (BATCH + 1000) * (options.rounds + 1);
    let mut gateway = prepare_agent(Mode::XDP_DIRECT, Case { sessions, ..TRUNK });
    gateway.launch();
    let other_build = options.launch_other_build(Mode::XDP_DIRECT, Case { sessions, ..TRUNK });
    let elsewhere = Namespace::new();
    let folder = gateway.path("");
    let (_erlang, other) = erlang(&elsewhere, &folder);
    let next = std::cell::Cell::new(0);
    let fresh = |count| next.get()..next.replace(next.get() + count) + count;
    let rate = |server| install(server, fresh(BATCH), WINDOW).per_second;
    let [ours, theirs, other_builds] = interleave(
        options.rounds,
        [&mut || rate(gateway.server()), &mut || rate(&other), &mut || {
            other_build.as_ref().map_or(0.0, |gateway| rate(gateway.server()))
        }],
    );
    let mut heading =
        vec!["rwgate, durable and enforced", "Erlang/OTP, only answering", "rwgate ÷ Erlang"];
    heading.extend(other_build.as_ref().map(|_| "rwgate ÷ the other build"));
    let mut rates = Table::new("Sessions installed a second, pipelined", &heading);
    let cells: [&dyn Display; _] = [&ours, &theirs, &ours.over(&theirs), &ours.over(&other_builds)];
    rates.row(&cells[..heading.len()]);

    let [pir, watchdog, write] = interleave(
        options.rounds,
        [
            &mut || real(install(gateway.server(), fresh(1000), 1).latency_us.p99),
            &mut || {
                real(
                    load(gateway.server(), 1)
                        .watchdog(1000)
                        .expect("the agent answers")
                        .latency_us
                        .p99,
                )
            },
            &mut || durable_write(&folder),
        ],
    );
    let mut latency = Table::new(
        "One request at a time: 99th percentile, µs",
        &["PIR to PIA", "Watchdog", "Durable write", "PIR ÷ (2 × watchdog + write)"],
    );
    latency.row(&[
        &pir,
        &watchdog,
        &write,
        &pir.over(&watchdog.with(&write, |watchdog, write| 2.0 * watchdog + write)),
    ]);
    format!("{}\n{}", rates.0, latency.0)
}
