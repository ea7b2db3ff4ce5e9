//! Interfaces and addresses that are missing at the start.

use std::{ffi::OsStr, net::TcpStream, os::unix::ffi::OsStrExt};

use nix::sys::signal::Signal;
use rwgate_dataplane::layout::Verdict;
use rwgate_lab::{
    Gateway, Ip, Mode, Namespace, output,
    steps::{Ends, install},
    until,
};
use rwgate_pdpe::Client;

use crate::{
    foreign,
    reports::{self, Level},
};

#[test]
fn a_missing_interface_is_named_and_taken_up_while_the_others_are_enforced() {
    for mode in Mode::each() {
        let mut gateway = Gateway::prepare(mode, "dataplane.access = ['acc0', 'acc1']");
        assert_eq!(reports::checked(&gateway, "no interface \"acc1\"").unwrap(), "error");
        gateway.launch();
        reports::begins(&gateway, Level::Problem, "missing_interface", "acc1");
        let ends = Ends::new(&gateway, Ip::V4, 5000);
        gateway.drops(Verdict::Unmatched, &ends.near, ends.far.address);
        drop(ends);

        // The subscriber's link comes back under the name that was missing.
        gateway.lab.gateway.ip("link delete acc0");
        gateway.lab.wire_access();
        gateway.lab.gateway.ip("link set acc0 down
             link set acc0 name acc1
             link set acc1 up
             link add acc0 type veth peer name spare");
        reports::ends(&gateway, Level::Problem, "missing_interface");
        until("it is enforced", || reports::hook(&gateway, "acc1").is_some());
        let ends = Ends::new(&gateway, Ip::V4, 5000);
        gateway.drops(Verdict::Unmatched, &ends.near, ends.far.address);
        gateway.push(install("s", &ends.filter()));
        ends.up();
        ends.down();
    }
}

#[test]
fn missing_listen_addresses_are_named_and_served_once_the_host_has_them() {
    let settings = "control.metrics = '[2001:db8:7::7]:9868'
        diameter.listen = ['tcp://127.0.0.1:3868', 'tcp://198.19.7.7:3868']
        diameter.peer = [{ host = 'pd.lab.example' }]";
    let mut gateway = Gateway::prepare(Mode::TC_KERNEL, settings);
    assert_eq!(reports::checked(&gateway, "198.19.7.7").unwrap(), "error");
    gateway.launch();
    reports::begins(&gateway, Level::Problem, "missing_address", "198.19.7.7");
    reports::begins(&gateway, Level::Problem, "missing_address", "2001:db8:7::7");
    let ends = Ends::new(&gateway, Ip::V4, 5000);
    gateway.drops(Verdict::Unmatched, &ends.near, ends.far.address);

    drop(gateway.take_server());
    let router = &gateway.lab.gateway;
    router.ip("address add 198.19.7.7/32 dev lo\naddress add 2001:db8:7::7/128 dev lo");
    reports::ends(&gateway, Level::Problem, "missing_address");
    let server = router.run(|| Client::connect("tcp://198.19.7.7:3868")).unwrap();
    assert!(server.send(install("s", &ends.filter())).unwrap().is_success());
    ends.up();
    let stream = router.run(|| TcpStream::connect("[2001:db8:7::7]:9868")).unwrap();
    assert!(reports::get(stream, "/readyz").contains(" 200 "));
}

#[test]
fn a_late_interface_on_which_xdp_fails_still_gets_tc() {
    let gateway = Gateway::with(Mode::XDP_DIRECT, "dataplane.access = ['acc*']");
    let router = &gateway.lab.gateway;
    router.ip("link delete acc0");
    let agent = gateway.agent.as_ref().unwrap();
    agent.signal(Signal::SIGSTOP);
    gateway.lab.wire_access();
    let other = crate::foreign::xdp(router, "acc0");
    agent.signal(Signal::SIGCONT);
    reports::begins(&gateway, Level::Problem, "not_attached", "cannot attach XDP");
    assert_eq!(reports::hook(&gateway, "acc0").unwrap(), "tc");
    let ends = Ends::new(&gateway, Ip::V4, 5000);
    gateway.drops(Verdict::Unmatched, &ends.near, ends.far.address);
    drop(other);
    reports::ends(&gateway, Level::Problem, "not_attached");
    assert_eq!(reports::hook(&gateway, "acc0").unwrap(), "xdp");
}

#[test]
fn an_interface_whose_name_is_not_text_is_enforced_and_printed_safely() {
    let gateway = Gateway::with(Mode::TC_KERNEL, "dataplane.access = ['acc*']");
    let router = &gateway.lab.gateway;
    router.ip("link set acc0 down");
    let name = OsStr::from_bytes(b"acc\xff\x1b[2J");
    output(router.command("ip").args(["link", "set", "acc0", "name"]).arg(name).arg("up"), "");
    until("it is shown", || gateway.text("status").contains("[2J"));
    assert!(!gateway.text("status").contains('\x1b') && !reports::log(&gateway).contains('\x1b'));
    let ends = Ends::new(&gateway, Ip::V4, 5000);
    gateway.drops(Verdict::Unmatched, &ends.near, ends.far.address);
}

#[test]
fn an_interface_that_takes_the_index_of_one_in_another_namespace_gets_its_own_programs() {
    for mode in Mode::each() {
        let mut gateway = Gateway::with(mode, "dataplane.access = ['acc*']");
        let elsewhere = Namespace::new();
        let add = "link add acc1 index 500 type veth peer name";
        gateway.lab.gateway.ip(&format!("{add} first"));
        until("it is enforced", || reports::hook(&gateway, "acc1").is_some());
        gateway.stop();
        gateway.lab.gateway.ip(&format!("link set acc1 netns {}\n{add} second", elsewhere.path()));
        gateway.launch();
        let router = &gateway.lab.gateway;
        assert_eq!(foreign::order(router, "acc1"), foreign::order(router, "acc0"));
        assert_eq!(router.ip("link show acc1").contains("xdp"), mode.is_xdp());
    }
}
