//! The agent takes the guard over, and keeps it true.

use std::{fs, io::Write, process::Stdio};

use nix::sys::signal::Signal;
use rwgate_lab::{
    Gateway, Ip, Mode, Process,
    chaos::{Stream, under_traffic},
    steps::{EVERYTHING, Ends, install},
    until,
};

use crate::{Neighbour, assert_closed, assert_open, crosses, tables};

const WILDCARD: &str = "[dataplane]\naccess = ['acc*']\nattach = 'tc'";

fn uplink(ends: &Ends) -> Stream<'_> {
    Stream { from: &ends.near, to: ends.far.address, receiver: &ends.far }
}

/// Leaves what a power cut leaves: the state folder, and nothing in the kernel.
fn lose_power(gateway: &mut Gateway) {
    gateway.kill();
    gateway.lab.gateway.sysctl("ipv4/ip_forward", "0");
    rwgate_dataplane::detach(&gateway.pinned.0).unwrap();
    gateway.lab.gateway.nft("flush ruleset");
}

fn boot(gateway: &Gateway) {
    gateway.text("guard");
    gateway.lab.gateway.sysctl("ipv4/ip_forward", "1");
}

#[test]
fn no_forbidden_packet_crosses_during_a_boot_and_the_sessions_return() {
    for mode in Mode::each() {
        let mut gateway = Gateway::start(mode);
        let permitted = Ends::new(&gateway, Ip::V4, 5000);
        let forbidden = Ends::new(&gateway, Ip::V4, 5002);
        gateway.push(install("s", &permitted.filter()));
        lose_power(&mut gateway);
        let (_, arrived) = under_traffic(&[uplink(&forbidden)], || {
            boot(&gateway);
            gateway.launch();
            permitted.up();
            permitted.down();
        });
        assert_eq!(arrived, [0]);
    }
}

#[test]
fn a_boot_with_a_damaged_store_or_an_emptied_file_stays_closed_on_the_listed_interfaces() {
    let mut gateway = Gateway::start(Mode::TC_KERNEL);
    let office = Neighbour::on(&gateway, "office", 1);
    let printer = Neighbour::on(&gateway, "printer", 2);
    for (file, rest) in [("state/sessions.db", "junk"), ("rwgate.toml", "[state]\ndir = 'state'")] {
        lose_power(&mut gateway);
        fs::write(gateway.path(file), rest).unwrap();
        boot(&gateway);
        assert!(!gateway.run("run").status.success());
        assert_closed(&gateway);
        assert!(crosses(&gateway, &office.socket, &printer.socket));
    }
}

#[test]
fn an_interface_that_comes_while_the_agent_is_down_is_closed_until_it_is_enforced() {
    let mut gateway = Gateway::with(Mode::TC_KERNEL, WILDCARD);
    gateway.push(install("s", EVERYTHING));
    let far = gateway.lab.core.udp(Ip::V4.core(2, 6000));
    let first = Neighbour::on(&gateway, "acc1", 1);
    until("the new interface forwards", || crosses(&gateway, &first.socket, &far));
    gateway.lab.gateway.ip("link delete acc1");
    until("its index has left the set", || {
        gateway.lab.gateway.nft("list set inet rwgate enforced").matches(',').count() == 1
    });

    gateway.stop();
    let second = Neighbour::on(&gateway, "acc1", 2);
    assert!(!crosses(&gateway, &second.socket, &far));
    assert!(!crosses(&gateway, &far, &second.socket));
    assert_open(&gateway);
    gateway.lab.gateway.nft("flush ruleset");
    gateway.text("guard");
    assert!(!crosses(&gateway, &second.socket, &far), "nftables was reloaded");
    assert_open(&gateway);
    gateway.launch();
    assert!(crosses(&gateway, &second.socket, &far));
}

#[test]
fn an_index_that_the_rules_name_is_not_left_open_for_the_next_interface() {
    let mut gateway = Gateway::prepare(Mode::TC_KERNEL, WILDCARD);
    gateway.lab.gateway.ip("link add acc7 index 77 type veth");
    gateway.launch();
    let rules = || gateway.lab.gateway.nft("list chain inet rwgate forward");
    assert!(rules().contains("iif != \"acc7\""), "{}", rules());
    gateway.lab.gateway.ip("link delete acc7");
    until("the rules name it no more", || !rules().contains("!= 77"));
    assert!(rules().contains("iif != \"acc0\""));
}

#[test]
fn guarding_a_gateway_that_enforces_already_loses_no_packet() {
    let mut gateway = Gateway::with(Mode::TC_KERNEL, WILDCARD);
    let permitted = Ends::new(&gateway, Ip::V4, 5000);
    gateway.push(install("s", EVERYTHING));
    let (sent, arrived) = under_traffic(&[uplink(&permitted)], || {
        gateway.stop();
        gateway.text("guard");
        // The first release left no table and no record.
        gateway.lab.gateway.nft("flush ruleset");
        fs::remove_file(gateway.path("state/guard.json")).unwrap();
        gateway.text("guard");
        let late = Neighbour::on(&gateway, "acc1", 1);
        assert!(!crosses(&gateway, &late.socket, &gateway.lab.core.udp(Ip::V4.core(2, 7000))));
        gateway.launch();
    });
    assert_eq!(arrived, [sent]);
}

#[test]
fn the_agent_restores_a_table_that_was_flushed_and_says_so() {
    let mut gateway = Gateway::with(Mode::TC_KERNEL, WILDCARD);
    gateway.push(install("s", EVERYTHING));
    let listing = |gateway: &Gateway| {
        let ruleset = gateway.lab.gateway.nft("list ruleset");
        (ruleset.matches("drop").count(), ruleset.contains("dormant"))
    };
    let whole = listing(&gateway);
    for change in
        ["flush ruleset", "flush table bridge rwgate", "add table inet rwgate { flags dormant; }"]
    {
        gateway.lab.gateway.nft(change);
        until("the tables are back", || listing(&gateway) == whole);
    }
    gateway.agent().wait_for("restoring the nftables table");
    assert_open(&gateway);
    gateway.agent().signal(Signal::SIGSTOP);
    let late = Neighbour::on(&gateway, "acc1", 1);
    assert!(!crosses(&gateway, &late.socket, &gateway.lab.core.udp(Ip::V4.core(2, 7000))));
}

#[test]
fn a_reload_that_passes_unmatched_packets_removes_the_guard_and_the_next_brings_it_back() {
    let mut gateway = Gateway::start(Mode::TC_KERNEL);
    let both = tables(&gateway);
    assert_eq!(both, "table inet rwgate\ntable bridge rwgate\n");
    gateway.reload("[dataplane]\nunmatched = 'pass'");
    assert_eq!(tables(&gateway), "");
    assert_open(&gateway);
    gateway.reload("");
    assert_eq!(tables(&gateway), both);
}

#[test]
fn an_agent_that_cannot_write_its_table_enforces_and_says_what_is_not_guarded() {
    let mut gateway = Gateway::prepare(Mode::TC_KERNEL, "");
    // No one else may change a table while the `nft` that owns it runs.
    let mut nft = gateway.lab.gateway.command("nft");
    nft.arg("--interactive").stdin(Stdio::piped());
    let mut owner = Process::spawn(&mut nft, &gateway.path("nft.log"));
    let input = owner.child.stdin.as_mut().unwrap();
    input.write_all(b"add table inet rwgate { flags owner; }\n").unwrap();
    until("the table is taken", || !tables(&gateway).is_empty());

    let mut without_nft = gateway.command(["run"]);
    gateway.launch_as(without_nft.env("PATH", ""));
    assert_closed(&gateway);
    let warning = "routed packets are not guarded";
    gateway.agent().wait_for(warning);
    assert!(gateway.text("status").contains(warning));
    drop(owner);
    until("the warning ends", || !gateway.text("status").contains(warning));
    assert!(tables(&gateway).contains("inet rwgate"));
}
