//! What one TCP connection gets of a rate with the default burst.

use std::{collections::BTreeMap, net::SocketAddr, thread, time::Duration};

use rwgate_lab::{
    Gateway, Ip, Mode, Steal,
    steps::{install, rule, step},
};

use crate::{delay::DistantHost, transfer::Transfer};

#[derive(Clone, Copy, Debug)]
enum Limit {
    Rule,
    Bearer,
    Session,
}

#[derive(Clone, Copy, Debug)]
struct Case<'a> {
    megabits: u32,
    limit: Limit,
    upload: bool,
    congestion_control: &'a str,
}

/// A gateway, and a server at some distance from the subscriber.
struct Path {
    distant: Option<DistantHost>,
    gateway: Gateway,
    next_port: u16,
}

impl Path {
    fn new(mode: Mode, round_trip_ms: u64, merged: bool) -> Self {
        let gateway = Gateway::start(mode);
        let lab = &gateway.lab;
        let distant = (round_trip_ms > 0)
            .then(|| DistantHost::new(lab, Duration::from_millis(round_trip_ms)));
        if merged {
            for link in ["acc0", "core0"] {
                lab.gateway.exec(&format!("ethtool -K {link} gro on"));
            }
        } else {
            for host in [&lab.subscriber, &lab.core] {
                host.exec("ethtool -K eth0 tso off gso off");
            }
        }
        Self { distant, gateway, next_port: 5000 }
    }

    /// Gives the case a session of its own.
    fn connect(&mut self, case: Case) -> Transfer {
        self.next_port += 1;
        let port = self.next_port;
        let name = port.to_string();
        let filter = format!(
            "filters = ['permit both 6 from any {port} to any', 'permit both 6 from any to any {port}']"
        );
        let max = format!("max = '{} Mbit/s'", case.megabits);
        let shared = |keys: String| step("pir", &name, &(keys + &rule("r", &filter)));
        self.gateway.push(match case.limit {
            Limit::Rule => install(&name, &format!("{filter}\nqos = {{ {max} }}")),
            Limit::Bearer => shared(format!("bearer = 'b'\nqos = {{ bearer = 'b', {max} }}")),
            Limit::Session => shared(format!("qos = {{ {max} }}")),
        });
        let lab = &self.gateway.lab;
        let (server, address) = match &self.distant {
            Some(host) => (&host.namespace, SocketAddr::new(DistantHost::ADDRESS, port)),
            None => (&lab.core, Ip::V4.core(2, port)),
        };
        if case.upload {
            Transfer::connect(&lab.subscriber, server, address, case.congestion_control)
        } else {
            let address = Ip::V4.access(2, port);
            Transfer::connect(server, &lab.subscriber, address, case.congestion_control)
        }
    }

    /// Runs the cases side by side, and returns each one's goodput in percent of its rate.
    fn measure(&mut self, cases: &[Case], seconds: u64) -> Vec<f64> {
        let transfers: Vec<_> = cases.iter().map(|&case| self.connect(case)).collect();
        thread::scope(|scope| {
            let start = |transfer: Transfer| {
                scope.spawn(move || transfer.run(Duration::from_secs(seconds)))
            };
            let running: Vec<_> = transfers.into_iter().map(start).collect();
            let results = running.into_iter().map(|thread| thread.join().unwrap());
            results.zip(cases).map(|(bits, case)| bits / f64::from(case.megabits) / 1e4).collect()
        })
    }
}

/// Each rate with each congestion control that the kernel has. The kind of limit and the direction
/// take turns, and `turn` shifts them.
fn cases<'a>(rates: &[u32], controls: &'a str, turn: usize) -> Vec<Case<'a>> {
    let mut cases = Vec::new();
    for (row, congestion_control) in controls.split_whitespace().enumerate() {
        for (column, &megabits) in rates.iter().enumerate() {
            let turn = turn + row + column;
            let limit = [Limit::Rule, Limit::Bearer, Limit::Session][turn % 3];
            cases.push(Case { megabits, limit, upload: turn % 2 == 1, congestion_control });
        }
    }
    cases
}

fn congestion_controls() -> String {
    std::fs::read_to_string("/proc/sys/net/ipv4/tcp_available_congestion_control").unwrap()
}

/// Two retransmission timeouts in a row, or a stall of the machine, take a third of so short a run.
/// So a case that falls short is run again. A bucket that is too shallow fails every time.
fn assert_reaches_its_rate(round_trip_ms: u64, merged: bool) {
    const ATTEMPTS: usize = 3;
    let controls = congestion_controls();
    for (turn, mode) in Mode::each().enumerate() {
        let mut path = Path::new(mode, round_trip_ms, merged);
        let mut short = cases(&[2, 20], &controls, turn);
        for _ in 0..ATTEMPTS {
            let mut shares = path.measure(&short, 2).into_iter();
            short.retain(|case| {
                let share = shares.next().unwrap();
                eprintln!("{case:?} got {share:.1}%");
                // At most 2 s of the rate, the burst and one merged frame, less the headers.
                assert!(share < 96.6 * (2.4 + 0.55 / f64::from(case.megabits)) / 2.0);
                share < 90.0
            });
        }
        assert!(short.is_empty(), "{short:?} never reached 90%");
    }
}

#[test]
fn tcp_in_merged_frames_reaches_its_rate_on_a_path_with_no_delay() {
    assert_reaches_its_rate(0, true);
}

#[test]
fn tcp_in_single_packets_reaches_its_rate_with_30_ms_of_round_trip() {
    assert_reaches_its_rate(30, false);
}

#[test]
#[ignore = "takes 10 minutes, and prints the figures of docs/rates.md"]
fn figures_of_tcp_goodput_stay_below_the_rate_and_its_burst() {
    let controls = congestion_controls();
    for (round_trip_ms, seconds) in [(0, 8_u32), (10, 8), (30, 8), (80, 8), (80, 20)] {
        let steal = Steal::watch();
        let mut shares: BTreeMap<_, Vec<f64>> = BTreeMap::new();
        let paths = Mode::each().flat_map(|mode| [(mode, true), (mode, false)]);
        for (turn, (mode, merged)) in paths.enumerate() {
            // Without the second term, merged frames would always go the same way.
            let cases = cases(&[2, 20, 100], &controls, turn + turn / 2);
            let measured = Path::new(mode, round_trip_ms, merged).measure(&cases, seconds.into());
            for (case, share) in cases.iter().zip(measured) {
                assert!(share < 100.0 * (1.0 + 0.7 / f64::from(seconds)), "{case:?}: {share}");
                shares.entry((case.congestion_control, case.megabits)).or_default().push(share);
            }
        }
        println!("{steal}");
        for ((control, megabits), mut shares) in shares {
            shares.sort_by(f64::total_cmp);
            let least = shares[0];
            let mean = shares.iter().sum::<f64>() / f64::from(u32::try_from(shares.len()).unwrap());
            println!(
                "{round_trip_ms} ms, {seconds} s, {control}, {megabits} Mbit/s: \
                 mean {mean:.0}%, least {least:.0}%"
            );
        }
    }
}
