//! Other tools that attach programs, or remove ours.

use std::{
    fs,
    process::Command,
    time::{Duration, Instant},
};

use rwgate_dataplane::layout::Verdict;
use rwgate_lab::{
    Gateway, Ip, Mode,
    chaos::{Stream, under_traffic},
    output,
    steps::{Ends, install},
    until,
};

use crate::{
    foreign,
    reports::{self, Level},
};

/// A second, and room for a busy machine.
const SOON: Duration = Duration::from_secs(3);

fn is_first(gateway: &Gateway) -> bool {
    foreign::order(&gateway.lab.gateway, "acc0") == [["rwgate_tc_up", ""], ["rwgate_out_down", ""]]
}

#[track_caller]
fn assert_enforces(gateway: &Gateway, port: u16) {
    let ends = Ends::new(gateway, Ip::V4, port);
    gateway.drops(Verdict::Unmatched, &ends.near, ends.far.address);
    let rule = format!("{}\nqos = {{ dscp = 46 }}", ends.filter());
    gateway.push(install(&port.to_string(), &rule));
    assert_eq!(ends.up().dscp(), 46);
}

#[test]
fn our_programs_run_before_those_that_were_there_first() {
    for mode in Mode::each() {
        let mut gateway = Gateway::prepare(mode, "");
        let _other = foreign::tcx(&gateway.lab.gateway, "acc0");
        gateway.launch();
        assert!(is_first(&gateway));
        assert_enforces(&gateway, 5000);
    }
}

#[test]
fn a_packet_is_charged_once_where_programs_behind_ours_accept_it() {
    for mode in Mode::each() {
        let mut gateway = Gateway::prepare(mode, "");
        let _others = ["acc0", "core0"].map(|link| foreign::tcx(&gateway.lab.gateway, link));
        gateway.launch();
        let ends = Ends::new(&gateway, Ip::V4, 5000);
        gateway.push(install("s", &ends.filter()));
        (0..10).for_each(|_| drop((ends.up(), ends.down())));
        let traffic = &gateway.session("s")["rules"][0]["usage"]["traffic"];
        assert_eq!([&traffic["uplink"]["packets"], &traffic["downlink"]["packets"]], [10, 10]);
        assert_eq!(gateway.pinned.lookup("runtime", 0)["notes_are_lost"], false);
    }
}

#[test]
fn a_program_that_gets_ahead_is_reported_and_overtaken() {
    for mode in Mode::each() {
        let gateway = Gateway::start(mode);
        let _other = foreign::tcx(&gateway.lab.gateway, "acc0");
        reports::begins(&gateway, Level::Warning, "hook_repaired", "got ahead on TC");
        until("ours are first", || is_first(&gateway));
        assert_enforces(&gateway, 5000);
    }
}

#[test]
fn a_start_moves_links_that_are_behind_to_the_front_without_losing_a_packet() {
    for mode in Mode::each() {
        let mut gateway = Gateway::start(mode);
        let ends = Ends::new(&gateway, Ip::V4, 5002);
        gateway.push(install("s", &ends.filter()));
        ends.up();
        gateway.stop();
        let _other = foreign::tcx(&gateway.lab.gateway, "acc0");
        let streams = [Stream { from: &ends.near, to: ends.far.address, receiver: &ends.far }];
        let (sent, arrived) = under_traffic(&streams, || gateway.launch());
        assert_eq!(arrived, [sent]);
        assert!(is_first(&gateway));
        assert_enforces(&gateway, 5000);
    }
}

#[test]
fn links_that_are_detached_or_unpinned_are_attached_again() {
    for mode in Mode::each() {
        let gateway = Gateway::start(mode);
        let router = &gateway.lab.gateway;
        let repairs = || reports::log(&gateway).matches("so stop the tool").count();
        let kinds = ["tcx", "tcxout"].into_iter().chain(mode.is_xdp().then_some("xdp"));
        for kind in kinds {
            let pin = gateway.pinned.0.join(format!("links/{kind}_{}", router.ifindex("acc0")));
            for unpins in [false, true] {
                let before = repairs();
                if unpins {
                    fs::remove_file(&pin).unwrap();
                } else {
                    output(
                        Command::new("bpftool").args(["link", "detach", "pinned"]).arg(&pin),
                        "",
                    );
                }
                let began = Instant::now();
                until("the repair is logged", || repairs() > before);
                eprintln!("{kind} was attached again after {:?}", began.elapsed());
                assert!(began.elapsed() < SOON);
                assert_eq!(foreign::order(router, "acc0"), [["rwgate_tc_up"], ["rwgate_out_down"]]);
                assert_eq!(router.ip("link show acc0").contains("xdp"), mode.is_xdp());
            }
        }
        reports::begins(&gateway, Level::Warning, "hook_repaired", "was removed");
        assert_enforces(&gateway, 5000);
    }
}

#[test]
fn another_xdp_program_is_reported_and_our_own_is_not() {
    let mut gateway = Gateway::start(Mode::XDP_DIRECT);
    assert_eq!(reports::checked(&gateway, "another XDP program"), None);
    gateway.stop();
    gateway.configure("dataplane.attach = 'tc'");
    gateway.launch();
    assert_eq!(gateway.json("status")["warnings"], serde_json::json!([]));
    let _other = foreign::xdp(&gateway.lab.gateway, "acc0");
    assert_eq!(reports::checked(&gateway, "another XDP program").unwrap(), "warning");
    reports::begins(&gateway, Level::Warning, "other_xdp", "acc0 has another XDP program");
    assert_enforces(&gateway, 5000);
}

#[test]
fn detach_removes_our_programs_and_no_others() {
    for mode in Mode::each() {
        let mut gateway = Gateway::prepare(mode, "");
        let _other = foreign::tcx(&gateway.lab.gateway, "acc0");
        gateway.launch();
        gateway.stop();
        gateway.text("detach");
        assert_eq!(foreign::order(&gateway.lab.gateway, "acc0"), [[""], [""]]);
        assert!(foreign::order(&gateway.lab.gateway, "core0").iter().all(Vec::is_empty));
        Ends::new(&gateway, Ip::V4, 5000).up();
    }
}
