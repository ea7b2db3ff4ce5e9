//! Two policy servers of one realm.

use std::{fs, thread};

use nix::sys::signal::Signal;
use rwgate_dataplane::layout::Verdict;
use rwgate_diameter::{Flags, avp};
use rwgate_lab::{Gateway, Ip, Mode, Process, binary, until};

use crate::{
    call::{AF41, Call, POLICY},
    network::{listening, open, serve, wait_for_peers},
};

#[test]
fn a_request_that_a_dying_server_took_goes_to_the_next_with_the_t_flag() {
    let mut gateway = Gateway::prepare(
        Mode::TC_KERNEL,
        "diameter.request_timeout = '60s'
         diameter.max_reconnect = '250ms'
         diameter.peer = [
            { host = 'first.lab.example', connect = 'tcp://127.0.0.1:3871' },
            { host = 'second.lab.example', connect = 'tcp://127.0.0.1:3872' },
        ]",
    );
    fs::write(gateway.path("policy.toml"), POLICY).unwrap();
    let start_first = |gateway: &Gateway| {
        let mut command = gateway.lab.gateway.command(binary("rwgate-pdpe"));
        command.args(["play", "--policy", "policy.toml", "--listen", "tcp://127.0.0.1:3871"]);
        command.args(["--origin-host", "first.lab.example"]).current_dir(gateway.path(""));
        Process::spawn(&mut command, &gateway.path("first.log"))
    };
    let mut first = start_first(&gateway);
    let second =
        serve(&gateway.lab.gateway, listening("second.lab.example", "tcp://127.0.0.1:3872"));
    gateway.launch();
    wait_for_peers(&gateway);
    let older = open(&gateway, "--address 198.18.0.2");
    first.wait_for(&older);

    first.signal(Signal::SIGSTOP);
    let id = thread::scope(|scope| {
        let opening = scope.spawn(|| open(&gateway, "--address 198.18.0.3"));
        until("the first server has the request", || {
            gateway.json("status")["peers"][0]["counters"]["requests_sent"] == 2
        });
        drop(first);
        opening.join().unwrap()
    });
    let repeated = second.next_ccr().unwrap();
    assert_eq!(repeated.session_id, id);
    assert!(repeated.message.header().flags.contains(Flags::RETRANSMITTED), "{}", repeated.message);
    Call::new(&gateway, Ip::V4, 3).passes(AF41);

    // The dead server's session stays in force, and ends at the server that took its place.
    let call = Call::new(&gateway, Ip::V4, 2);
    call.passes(AF41);
    gateway.text(&format!("session close {older}"));
    let end = second.next_ccr().unwrap().message;
    assert_eq!(end.get(avp::DESTINATION_HOST).unwrap().text(), Ok("second.lab.example"));
    assert!(!end.header().flags.contains(Flags::RETRANSMITTED));
    call.is_dropped(Verdict::Unmatched);

    let mut first = start_first(&gateway);
    wait_for_peers(&gateway);
    first.wait_for(&open(&gateway, "--address 198.18.0.2"));
}
