//! Whom `rwgate-pdpe serve` serves, and what `call` does with it.

use std::time::SystemTime;

use nix::sys::signal::Signal;
use rwgate_dataplane::layout::Verdict;
use rwgate_diameter::{Origin, application};
use rwgate_lab::{Ip, Lab, Mode, Process, binary, until};
use rwgate_pdpe::{Client, Options, Policy};

use crate::chain::{Chain, serve};

const OFFER: &str = include_str!("../../../pdpe/examples/offer.sdp");
const ANSWER: &str = include_str!("../../../pdpe/examples/answer.sdp");

#[test]
fn anyone_is_served_on_loopback_and_elsewhere_only_the_allowed() {
    let lab = Lab::new(Mode::TC_KERNEL);
    let folder = tempfile::tempdir().unwrap();
    let mut command = lab.gateway.command(binary("rwgate-pdpe"));
    command.args([
        "serve",
        "--host",
        "pd.lab.example",
        "--realm",
        "lab.example",
        "--allow",
        "known",
    ]);
    command.args(["--rw", "tcp://0.0.0.0:3869", "--af", "tcp://0.0.0.0:3870"]);
    let mut server = Process::spawn(&mut command, &folder.path().join("log"));
    server.wait_for("listening for application functions");

    for (port, application, other) in
        [(3869, application::RW, application::GQ), (3870, application::GQ, application::RW)]
    {
        for (namespace, address, host, application, refusal) in [
            (&lab.gateway, "127.0.0.1", "anyone", application, None),
            (&lab.core, "198.19.0.1", "known", application, None),
            (&lab.core, "198.19.0.1", "stranger", application, Some("3010")),
            (&lab.gateway, "127.0.0.1", "lost", other, Some("5010")),
        ] {
            let options = Options {
                origin: Origin::new(host, "lab.example").unwrap(),
                application,
                connect: Some(format!("tcp://{address}:{port}").parse().unwrap()),
                ..Options::default()
            };
            let client = namespace.run(|| Client::start(options, Policy::default())).unwrap();
            match refusal {
                None => assert!(client.wait_for_peer().unwrap().host.matches("pd.lab.example")),
                Some(code) => until(&format!("{host} is refused with {code}"), || {
                    client.status().peers[0].last_error.as_ref().is_some_and(|it| it.contains(code))
                }),
            }
        }
    }
    server.signal(Signal::SIGTERM);
    assert!(server.wait().success());
}

#[test]
fn call_opens_holds_and_ends_a_call_that_outlasts_a_restart_of_the_agent() {
    let mut chain = Chain::start("");
    let near = chain.gateway.lab.subscriber.udp(Ip::V4.access(2, 5004));
    let far = chain.gateway.lab.core.udp(Ip::V4.core(2, 6004));
    chain.call(&[OFFER, ANSWER], &[]);
    near.reaches(far.address, &far);

    chain.gateway.stop();
    chain.gateway.launch();
    until("the gateway is back", || {
        chain.server.log().matches("up peer=pe.lab.example").count() == 2
    });
    // A hold that also changes the rate must not be taken for a reservation.
    let inactive = OFFER.replace("sendrecv", "inactive").replace("AS:80", "AS:40");
    chain.call(&[&inactive, ANSWER], &["--update"]);
    chain.gateway.drops(Verdict::GateClosed, &near, far.address);

    chain.call(&[OFFER], &["--end"]);
    chain.gateway.drops(Verdict::Unmatched, &near, far.address);
}

#[test]
fn an_offer_alone_neither_opens_nor_stops_the_subscribers_other_traffic() {
    let chain = Chain::start("[dataplane]\nunmatched = 'pass'");
    let near = chain.gateway.lab.subscriber.udp(Ip::V4.access(2, 5004));
    let far = chain.gateway.lab.core.udp(Ip::V4.core(2, 53));
    for offer in [OFFER.replace("sendrecv", "sendonly"), OFFER.to_owned()] {
        chain.call(&[&offer], &[]);
        chain
            .gateway
            .pinned
            .expect(Verdict::UnmatchedPassed, || _ = near.reaches(far.address, &far));
    }
    chain.gateway.drops(Verdict::GateClosed, &far, near.address);
}

#[test]
fn gates_outlast_the_server_until_a_new_one_shows_that_it_has_forgotten_them() {
    let mut chain = Chain::start("[events]\nrestart_grace = '1s'");
    let near = chain.gateway.lab.subscriber.udp(Ip::V4.access(2, 5004));
    let far = chain.gateway.lab.core.udp(Ip::V4.core(2, 6004));
    chain.call(&[OFFER, ANSWER], &[]);
    chain.server.signal(Signal::SIGTERM);
    assert!(chain.server.wait().success());
    near.reaches(far.address, &far);

    let second = || SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs();
    let stopped = second();
    until("Origin-State-Id, which counts seconds, can rise", || second() > stopped);
    chain.server = serve(&chain.gateway, "");
    chain.wait_until_empty();
    chain.gateway.drops(Verdict::Unmatched, &near, far.address);
}
