//! Gateways in a cluster, on a real etcd.

mod away;
mod joining;
mod limits;
mod members;
mod sharing;

use rwgate_lab::{
    Gateway, Mode,
    cluster::{
        Site,
        failover::{self, Fault},
    },
    eventually, seeded, until,
};
use rwgate_pdpe::Answer;

const TOO_BUSY: u32 = 3004;

/// Sends a step until a leader takes it. On a busy machine a lease can lapse at any time.
#[track_caller]
fn push(site: &Site, step: &str) -> Answer {
    let answer = eventually("a leader answers", || {
        site.server.send(step).ok().filter(|answer| answer.result != TOO_BUSY)
    });
    assert!(answer.is_success(), "{answer}");
    answer
}

fn sessions(gateway: &Gateway) -> Vec<String> {
    let listed = gateway.json("sessions");
    let ids = listed.as_array().unwrap().iter().map(|it| it["id"].as_str().unwrap());
    ids.map(|id| id.trim_start_matches("pd.lab.example;").to_owned()).collect()
}

#[track_caller]
fn wait_for_sessions(gateway: &Gateway, names: &[&str]) {
    until(&format!("the member has {names:?}"), || sessions(gateway) == names);
}

#[track_caller]
fn wait_for_problem(gateway: &Gateway, text: &str) {
    until(&format!("the member says {text:?}"), || {
        let (is_ready, body) = gateway.http("/readyz");
        !is_ready && body.contains(text)
    });
}

/// `cargo xtask failover` makes 50, and also judges how long the outages are.
#[test]
fn each_kind_of_fault_loses_no_decision_and_passes_no_forbidden_packet() {
    let mut random = seeded();
    let faults = failover::schedule(Fault::ALL.len(), &mut random);
    let modes: Vec<_> = Mode::each().collect();
    for (&mode, faults) in modes.iter().zip(faults.chunks(faults.len().div_ceil(modes.len()))) {
        let report = failover::run(mode, faults, random.clone());
        assert!(report.is_clean() && report.decisions > 0, "{report:#?}");
    }
}
