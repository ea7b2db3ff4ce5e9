//! More changes than the kernel's queue of notices holds.

use nix::sys::signal::Signal;
use rwgate_dataplane::layout::Verdict;
use rwgate_lab::{Gateway, Ip, Mode, steps::Ends, until};

use crate::reports;

#[test]
fn changes_whose_notices_were_lost_are_found() {
    let gateway = Gateway::with(Mode::TC_KERNEL, "log.level = 'debug'");
    let router = &gateway.lab.gateway;
    let agent = gateway.agent.as_ref().unwrap();
    agent.signal(Signal::SIGSTOP);
    router.ip(&"link set lo mtu 60000\nlink set lo mtu 61000\n".repeat(5000));
    router.ip("link delete acc0");
    gateway.lab.wire_access();
    agent.signal(Signal::SIGCONT);
    let pin = gateway.pinned.0.join(format!("links/tcxout_{}", router.ifindex("acc0")));
    until("the new interface has its programs", || pin.exists());
    assert!(reports::log(&gateway).contains("lost notices"));
    let ends = Ends::new(&gateway, Ip::V4, 5000);
    gateway.drops(Verdict::Unmatched, &ends.near, ends.far.address);
    assert_eq!(std::fs::read_dir(gateway.pinned.0.join("links")).unwrap().count(), 4);
}
