//! What a decision costs, and what a million sessions do.

use std::{
    fs::{self, File},
    os::unix::fs::FileExt,
    path::Path,
    sync::atomic::{AtomicBool, Ordering},
    thread,
    time::Instant,
};

use rwgate_lab::{Gateway, Mode, Namespace, Process};
use rwgate_pdpe::{Client, load::Load};

use crate::{
    Options,
    contestants::{Contestant, WINDOW, install, prepare_agent},
    figures::{Samples, Table, interleave, real},
    packets::{FLOWS, TRUNK, costs},
    sender::{Frames, on_cpu, pin},
};

const MILLION: u32 = 1_000_000;

fn load(client: &Client, window: usize) -> Load<'_> {
    Load { client, workload: TRUNK, window }
}

pub(crate) fn churn(options: &Options) -> String {
    const RATE: u32 = 10_000;
    let mut table = Table::new(
        "Packets while the other CPU changes the policy",
        &["Quiet, ns a packet", "Under churn", "Changes a second", "Rate ÷ quiet rate"],
    );
    let frames = Frames::new(TRUNK, FLOWS);
    let mut ours = Contestant::rwgate(Mode::XDP_DIRECT, TRUNK, FLOWS);
    drop(ours.agent().take_server());
    let server = on_cpu(1, || ours.agent().take_server());
    for task in fs::read_dir(format!("/proc/{}/task", ours.agent().agent().child.id()))
        .expect("the agent runs")
        .flatten()
    {
        pin(task.file_name().to_string_lossy().parse().expect("a task has a number"), &[1]);
    }
    let [mut quiet, mut busy, mut achieved] = [(); 3].map(|()| Samples::default());
    for _ in 0..options.rounds {
        quiet.0.push(Samples((0..5).map(|_| ours.time(&frames)).collect()).median());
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
            busy.0.push(Samples((0..5).map(|_| ours.time(&frames)).collect()).median());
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
    let mut gateway = prepare_agent(Mode::XDP_DIRECT, TRUNK, (BATCH + 1000) * (options.rounds + 1));
    gateway.launch();
    let elsewhere = Namespace::new();
    let folder = gateway.path("");
    let (_erlang, other) = erlang(&elsewhere, &folder);
    let next = std::cell::Cell::new(0);
    let fresh = |count| next.get()..next.replace(next.get() + count) + count;
    let [ours, theirs] = interleave(
        options.rounds,
        [&mut || install(gateway.server(), TRUNK, fresh(BATCH), WINDOW).per_second, &mut || {
            install(&other, TRUNK, fresh(BATCH), 256).per_second
        }],
    );
    let mut rates = Table::new(
        "Sessions installed a second, pipelined",
        &["rwgate, durable and enforced", "Erlang/OTP, only answering", "rwgate ÷ Erlang"],
    );
    rates.row(&[&ours, &theirs, &ours.over(&theirs)]);

    let [pir, watchdog, write] = interleave(
        options.rounds,
        [
            &mut || real(install(gateway.server(), TRUNK, fresh(1000), 1).latency_us.p99),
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

/// The agent's resident octets, and those of its maps and programs. The arrays that it maps count once.
fn memory(gateway: &mut Gateway) -> [f64; 2] {
    let process = format!("/proc/{}", gateway.agent().child.id());
    let number = |line: &str, field: &str| {
        line.strip_prefix(field)?.split_whitespace().next()?.parse::<u64>().ok()
    };
    let mut resident = 0;
    let mut is_map = false;
    for line in fs::read_to_string(format!("{process}/smaps")).expect("the agent runs").lines() {
        if line.split(' ').next().is_some_and(|first| first.contains('-')) {
            is_map = line.ends_with("bpf-map");
        }
        resident += number(line, "Rss:").filter(|_| !is_map).unwrap_or(0) * 1024;
    }
    let descriptors = fs::read_dir(format!("{process}/fdinfo")).expect("the agent runs").flatten();
    let objects =
        descriptors.filter_map(|entry| fs::read_to_string(entry.path()).ok()).filter_map(|about| {
            let field = |name| about.lines().find_map(|line| number(line, name));
            Some(((field("map_id:"), field("prog_id:")), field("memlock:")?))
        });
    [resident, objects.collect::<std::collections::BTreeMap<_, _>>().values().sum()].map(real)
}

pub(crate) fn scale(options: &Options) -> String {
    const MIB: f64 = 1_048_576.0;
    let mut idle = Gateway::with(Mode::XDP_DIRECT, "[dataplane]\nmax_rules = 65536");
    let [idle_agent, idle_kernel] = memory(&mut idle).map(|octets| octets / MIB);
    drop(idle);
    let mut gateway = prepare_agent(Mode::XDP_DIRECT, TRUNK, MILLION);
    gateway.launch();
    let installing = install(gateway.server(), TRUNK, 0..MILLION, WINDOW).seconds;
    let [agent, kernel] = memory(&mut gateway).map(|octets| octets / f64::from(MILLION));
    let mut room = Table::new("Memory", &["Case", "Agent", "Kernel", "Together"]);
    for (case, agent, kernel) in [
        ("Idle, default configuration, MiB", idle_agent, idle_kernel),
        ("A million two-way sessions, octets each", agent, kernel),
    ] {
        room.row(&[
            &case,
            &format!("{agent:.0}"),
            &format!("{kernel:.0}"),
            &format!("{:.0}", agent + kernel),
        ]);
    }

    let restart = |_| {
        gateway.kill();
        let start = Instant::now();
        gateway.launch();
        start.elapsed().as_secs_f64()
    };
    let restarts = Samples((0..3).map(restart).collect());
    let mut back = Table::new(
        "A million sessions: seconds",
        &["Installing", "Restart after SIGKILL", "Restart ÷ installing"],
    );
    back.row(&[
        &format!("{installing:.1}"),
        &restarts,
        &format!("{:.2}", restarts.median() / installing),
    ]);

    let mut small = Contestant::rwgate(Mode::XDP_DIRECT, TRUNK, FLOWS);
    let mut large = Contestant::of(gateway);
    let mut growth = Table::new(
        "From 100,000 to 1,000,000 sessions, all of them busy",
        &["Cost", "100,000", "1,000,000", "Growth"],
    );
    let [some, all] = &[FLOWS, MILLION].map(|flows| Frames::new(TRUNK, flows));
    let ([], [few, many, floor_few, floor_many]) = costs(
        options.rounds,
        [],
        [
            (&mut small, some),
            (&mut large, all),
            (&mut Contestant::floor(some), some),
            (&mut Contestant::floor(all), all),
        ],
    );
    growth.row(&[&"ns a packet", &few, &many, &many.over(&few)]);
    growth.row(&[&"The floor, ns a packet", &floor_few, &floor_many, &floor_many.over(&floor_few)]);
    let decision = |contestant: &mut Contestant, sessions| {
        1e6 / load(contestant.agent().server(), WINDOW)
            .churn(sessions, u32::MAX, 15_000, |_, _| {})
            .expect("the agent answers")
            .per_second
    };
    let [few, many] = interleave(
        options.rounds,
        [&mut || decision(&mut small, FLOWS), &mut || decision(&mut large, MILLION)],
    );
    growth.row(&[&"µs a decision", &few, &many, &many.over(&few)]);
    format!("{}\n{}\n{}", room.0, back.0, growth.0)
}
