//! Bridges and macvlans.

use nix::sys::signal::Signal;
use rwgate_dataplane::layout::{Side, Verdict};
use rwgate_lab::{
    ACCESS_PORT_MAC, Gateway, Ip, Mode, Namespace, prepare_for_xdp,
    steps::{EVERYTHING, Ends, abort, install, modify},
    until,
};

use crate::{
    maps,
    reports::{self, Level},
};

/// The lab with `acc0` as a port of `accbr`, which has its addresses.
fn bridged(mode: Mode, access: &str) -> Gateway {
    let gateway = Gateway::prepare(mode, &format!("dataplane.access = ['{access}']"));
    gateway.lab.gateway.ip("link add accbr up type bridge
         address flush dev acc0
         link set acc0 master accbr
         address add 198.18.0.1/24 dev accbr");
    gateway
}

/// A second subscriber, 198.18.0.9, on the port `port1`.
fn neighbour(gateway: &Gateway) -> Namespace {
    let host = Namespace::new();
    let wire =
        format!("link add port1 master accbr up type veth peer name eth0 netns {}", host.path());
    gateway.lab.gateway.ip(&wire);
    host.ip("address add 198.18.0.9/24 dev eth0\nlink set eth0 up");
    prepare_for_xdp(&host, "eth0");
    let router = &gateway.lab.gateway;
    until("the port forwards", || router.exec("bridge link show dev port1").contains("forwarding"));
    host
}

#[test]
fn frames_that_a_listed_bridge_switches_are_judged_also_on_a_port_that_joins_later() {
    for mode in Mode::each() {
        let mut gateway = bridged(mode, "accbr");
        gateway.launch();
        let host = neighbour(&gateway);
        until("the port is enforced", || reports::hook(&gateway, "port1").is_some());
        assert_eq!(reports::hook(&gateway, "acc0").unwrap() == "xdp", mode.is_xdp());
        let first = gateway.lab.subscriber.udp(Ip::V4.access(2, 7000));
        let second = host.udp(Ip::V4.access(9, 7000));
        gateway.drops(Verdict::Unmatched, &first, second.address);
        gateway.drops(Verdict::Unmatched, &second, first.address);
        gateway.push(install("s", EVERYTHING));
        first.reaches(second.address, &second);
        second.reaches(first.address, &first);
        Ends::new(&gateway, Ip::V4, 5000).up();
        gateway.push(abort("s"));
        gateway.drops(Verdict::Unmatched, &first, second.address);

        gateway.lab.gateway.ip("link set port1 nomaster");
        until("the port is released", || reports::hook(&gateway, "port1").is_none());
        assert!(crate::foreign::order(&gateway.lab.gateway, "port1").iter().all(Vec::is_empty));
    }
}

#[test]
fn each_packet_on_a_bridge_meets_each_policy_once_whichever_of_its_devices_are_listed() {
    for (mode, access) in
        Mode::each().flat_map(|mode| ["accbr", "acc*"].map(|access| (mode, access)))
    {
        let mut gateway = bridged(mode, access);
        let host = neighbour(&gateway);
        gateway.launch();
        let Ends { near, far } = Ends::new(&gateway, Ip::V4, 5000);
        let other = host.udp(Ip::V4.access(9, 5000));
        for (name, socket) in [("near", &near), ("other", &other)] {
            let filters =
                format!("filters = ['permit both ip from {} to any']", socket.address.ip());
            gateway.push(install(name, &filters));
        }
        for _ in 0..10 {
            near.reaches(far.address, &far);
            far.reaches(near.address, &near);
            near.reaches(other.address, &other);
        }
        let counted = |name: &str| {
            let traffic = &gateway.session(name)["rules"][0]["usage"]["traffic"];
            ["uplink", "downlink"].map(|direction| traffic[direction]["packets"].as_u64().unwrap())
        };
        assert_eq!([counted("near"), counted("other")], [[20, 10], [0, 10]], "{access}");
        gateway.push(modify("other", "status = 'disabled'"));
        gateway.drops(Verdict::GateClosed, &near, other.address);
        assert_eq!(other.drain(), []);
    }
}

#[test]
fn a_bridge_that_is_listed_with_its_port_is_above_the_hook_and_receives_for_it() {
    let mut gateway = bridged(Mode::TC_KERNEL, "acc*");
    gateway.launch();
    let [bridge, port] = ["accbr", "acc0"].map(|name| maps::info(&gateway, name).unwrap());
    assert_eq!((bridge.side, bridge.is_above_hook), (Side::Access, true));
    assert_eq!((port.side, port.is_above_hook), (Side::Access, false));
    let index = gateway.lab.gateway.ifindex("accbr");
    assert_eq!(maps::receiver(&gateway, "acc0", 0, ACCESS_PORT_MAC), Some((index, false)));
    assert_eq!(maps::port(&gateway, "acc0").receiver, 0);
    assert_eq!(maps::port(&gateway, "accbr").receiver, index);
}

#[test]
fn a_bridge_that_joins_a_listed_port_with_an_unlisted_one_is_reported() {
    let mut gateway = bridged(Mode::TC_KERNEL, "acc0");
    gateway.launch();
    assert_eq!(reports::checked(&gateway, "unlisted ones"), None);
    let _host = neighbour(&gateway);
    reports::begins(&gateway, Level::Warning, "partly_listed", "list accbr");
    assert_eq!(reports::checked(&gateway, "unlisted ones").unwrap(), "warning");
    gateway.lab.gateway.ip("link delete port1");
    reports::ends(&gateway, Level::Warning, "partly_listed");
}

#[test]
fn a_bridge_that_switches_below_a_listed_device_is_reported() {
    let mut gateway = bridged(Mode::TC_KERNEL, "upper*");
    let _host = neighbour(&gateway);
    gateway.launch();
    assert_eq!(reports::checked(&gateway, "switches frames"), None);
    gateway.lab.gateway.ip("link add upper0 link accbr type macvlan");
    reports::begins(&gateway, Level::Warning, "partly_listed", "below the listed upper0");
    assert_eq!(reports::checked(&gateway, "switches frames").unwrap(), "warning");
    gateway.lab.gateway.ip("link delete port1");
    reports::ends(&gateway, Level::Warning, "partly_listed");
}

#[test]
fn packets_from_a_port_that_has_no_program_yet_are_not_blamed_on_a_filter() {
    let mut gateway = bridged(Mode::TC_KERNEL, "accbr");
    gateway.launch();
    let notes_are_lost = || gateway.pinned.lookup("runtime", 0)["notes_are_lost"] == true;
    gateway.agent.as_ref().unwrap().signal(Signal::SIGSTOP);
    let host = neighbour(&gateway);
    let own = gateway.lab.gateway.udp(Ip::V4.access(1, 7000));
    let socket = host.udp(Ip::V4.access(9, 7000));
    socket.reaches(own.address, &own);
    assert!(notes_are_lost());
    gateway.agent.as_ref().unwrap().signal(Signal::SIGCONT);
    until("the port is enforced", || reports::hook(&gateway, "port1").is_some());
    socket.reaches(own.address, &own);
    assert!(!notes_are_lost());
}

#[test]
fn a_stack_across_the_sides_is_refused_at_the_start_and_a_problem_later() {
    let mut gateway = Gateway::with(Mode::TC_KERNEL, "dataplane.core = ['core*']");
    gateway.lab.gateway.ip("link add core1 link acc0 type macvlan");
    reports::begins(&gateway, Level::Problem, "conflict", "on the other side");
    assert_eq!(reports::checked(&gateway, "on the other side").unwrap(), "error");
    let ends = Ends::new(&gateway, Ip::V4, 5000);
    gateway.drops(Verdict::Unmatched, &ends.near, ends.far.address);
    gateway.stop();
    let refused = gateway.run("run");
    assert_eq!(refused.status.code(), Some(2));
    assert!(String::from_utf8(refused.stderr).unwrap().contains("on the other side"));
}
