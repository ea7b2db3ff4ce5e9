//! `rwgate guard`, which runs early in a boot, and `rwgate detach`.

use std::fs;

use rwgate_lab::{Gateway, Ip, Mode, Namespace, steps::Ends, until};

use crate::{Neighbour, assert_closed, assert_open, crosses, tables};

fn edit(gateway: &Gateway, change: impl FnOnce(String) -> String) {
    let file = gateway.path("rwgate.toml");
    fs::write(&file, change(fs::read_to_string(&file).unwrap())).unwrap();
}

#[test]
fn the_guard_closes_the_listed_interfaces_and_no_others_until_detach() {
    let gateway = Gateway::prepare(Mode::TC_KERNEL, "[dataplane]\naccess = ['acc0', 'ppp*']");
    assert_open(&gateway);
    gateway.text("guard");
    assert_closed(&gateway);
    let late = Neighbour::on(&gateway, "ppp17", 1);
    let office = Neighbour::on(&gateway, "acc01", 2);
    let printer = Neighbour::on(&gateway, "pp", 3);
    assert!(!crosses(&gateway, &late.socket, &office.socket));
    assert!(!crosses(&gateway, &office.socket, &late.socket));
    assert!(crosses(&gateway, &office.socket, &printer.socket));
    assert!(gateway.lab.gateway.exec("nft list ruleset").contains("iifname \"ppp*\" drop"));

    assert_eq!(gateway.json("detach")["detached"], true);
    assert_open(&gateway);
    assert_eq!(tables(&gateway), "");
    assert_eq!(gateway.json("detach")["detached"], false);
}

#[test]
fn a_device_that_is_stacked_on_a_listed_interface_is_closed_too() {
    let gateway = Gateway::prepare(Mode::TC_KERNEL, "[dataplane]\naccess = ['acc*']");
    let bridge = "link add lan up type bridge\nlink set acc1 master lan";
    let bridged = Neighbour::behind(&gateway, "acc1", bridge, "lan", 1);
    gateway.lab.gateway.sysctl("ipv4/conf/all/arp_ignore", "1");
    let macvlan = "link add virtual link acc2 up type macvlan";
    let stacked = Neighbour::behind(&gateway, "acc2", macvlan, "virtual", 2);
    let office = Neighbour::on(&gateway, "office", 3);
    for is_open in [true, false] {
        for subscriber in [&bridged, &stacked] {
            assert_eq!(crosses(&gateway, &subscriber.socket, &office.socket), is_open);
            assert_eq!(crosses(&gateway, &office.socket, &subscriber.socket), is_open);
        }
        gateway.text("guard");
    }
}

#[test]
fn a_bridge_forwards_nothing_from_or_to_a_listed_port() {
    assert_the_guard_stops_a_bridge("acc*");
}

#[test]
#[ignore = "needs nft_meta_bridge: `cargo xtask vm`"]
fn a_listed_bridge_forwards_nothing_between_its_ports() {
    assert_the_guard_stops_a_bridge("lan");
}

fn assert_the_guard_stops_a_bridge(access: &str) {
    let gateway = Gateway::prepare(Mode::TC_KERNEL, &format!("dataplane.access = ['{access}']"));
    // Otherwise the table for routed packets would see these too.
    gateway.lab.gateway.run(|| fs::write("/proc/sys/net/bridge/bridge-nf-call-iptables", "0").ok());
    let bridge = "link add lan up type bridge\nlink set acc1 master lan";
    let subscriber = Neighbour::behind(&gateway, "acc1", bridge, "lan", 1);
    let other = Namespace::new();
    gateway.lab.gateway.ip(&format!(
        "link add other up master lan type veth peer name eth0 netns {}",
        other.path()
    ));
    other.ip("address add 198.18.1.3/24 dev eth0\nlink set eth0 up\nroute add default dev eth0");
    let other = other.udp(([198, 18, 1, 3], 5000).into());
    until("the bridge forwards", || crosses(&gateway, &subscriber.socket, &other));
    assert!(crosses(&gateway, &other, &subscriber.socket));
    gateway.text("guard");
    assert!(!crosses(&gateway, &subscriber.socket, &other));
    assert!(!crosses(&gateway, &other, &subscriber.socket));
}

#[test]
fn a_broken_file_closes_what_it_still_lists_or_else_everything_and_detach_opens_it() {
    let gateway = Gateway::prepare(Mode::TC_KERNEL, "");
    let office = Neighbour::on(&gateway, "office", 1);
    let printer = Neighbour::on(&gateway, "printer", 2);
    for (sound, broken, still_lists) in [
        ("max_rules", "max_rule", true),
        ("[diameter]", "[diameter", true),
        ("[\"acc0\"]", "[\n  'acc0', # [sic]\n]\nstray words", true),
        ("[\"acc0\"]", "[\"acc0\"", false),
        ("[\"acc0\"]", "\"acc0\"", false),
        ("[\"acc0\"]", "[]", false),
        ("[\"acc0\"]", "['*']", false),
        ("[\"acc0\"]", "['acc9']\naccess = ['acc0']", false),
        ("core = ", "cor = ", false),
        ("max_rules", "unmatched = 'pas'\nmax_rules", true),
    ] {
        gateway.configure("");
        edit(&gateway, |text| text.replace(sound, broken));
        assert_eq!(gateway.run("run").status.code(), Some(2), "{broken}");
        gateway.text("guard");
        assert_closed(&gateway);
        assert_eq!(crosses(&gateway, &office.socket, &printer.socket), still_lists, "{broken}");
        gateway.text("detach");
        assert_open(&gateway);
    }
}

#[test]
fn passing_unmatched_packets_opens_the_gateway_even_if_the_file_is_broken() {
    let gateway = Gateway::prepare(Mode::TC_KERNEL, "");
    gateway.text("guard");
    gateway.configure("[dataplane]\nunmatched = 'pass'");
    edit(&gateway, |text| text + "stray words");
    gateway.text("guard");
    assert_open(&gateway);
}

#[test]
fn the_guard_replaces_a_saved_copy_of_its_table_and_leaves_other_tables_alone() {
    let gateway = Gateway::prepare(Mode::TC_KERNEL, "");
    let nft = |script: &str| gateway.lab.gateway.nft(script);
    nft("table inet own { chain forward { type filter hook forward priority 0; accept; }; }");
    gateway.text("guard");
    let saved = nft("list ruleset");
    for change in [
        "add element inet rwgate enforced { acc0, core0 }",
        "add table inet rwgate { flags dormant; }",
        "delete table inet rwgate\ntable inet rwgate { set enforced { type ipv6_addr; }; }",
    ] {
        nft(&format!("flush ruleset\n{saved}"));
        nft(change);
        assert_open(&gateway);
        gateway.text("guard");
        assert_closed(&gateway);
    }
    gateway.text("detach");
    assert_eq!(tables(&gateway), "table inet own\n");
}

#[test]
fn detach_removes_the_programs_although_the_file_is_broken_but_not_if_it_is_mistyped() {
    let mut gateway = Gateway::start(Mode::TC_KERNEL);
    gateway.stop();
    let mut mistyped = gateway.lab.gateway.command(&gateway.program);
    mistyped.arg("--config").arg(gateway.path("rwgat.toml")).arg("detach");
    assert_eq!(mistyped.output().unwrap().status.code(), Some(2));
    assert_closed(&gateway);
    edit(&gateway, |text| text.replace("[\"acc0\"]", "[\"acc0"));
    assert_eq!(gateway.json("detach")["detached"], true);
    Ends::new(&gateway, Ip::V4, 5000).up();
}

#[test]
fn a_list_of_a_thousand_names_is_guarded_on_bridges_too() {
    let names: Vec<_> = (0..1000).map(|number| format!("acc{number}")).collect();
    let gateway = Gateway::prepare(Mode::TC_KERNEL, &format!("dataplane.access = {names:?}"));
    gateway.text("guard");
    assert!(gateway.lab.gateway.nft("list table bridge rwgate").contains("\"acc999\" drop"));
}
