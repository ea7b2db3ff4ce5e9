//! The example hooks for dnsmasq and pppd.

use std::{fs, os::unix::fs::PermissionsExt, process::Command};

use rwgate_dataplane::layout::Verdict;
use rwgate_lab::{Gateway, Ip, Mode, Process, output, steps::Ends, until};

use crate::in_checkout;

/// A gateway that grants everyone everything, and a `PATH` whose `rwgate` talks to it.
fn granting() -> (Gateway, String) {
    let gateway = Gateway::start(Mode::TC_KERNEL);
    let policy = "[[subscriber]]\n[[subscriber.rule]]\nname = 'r'\nfilters = ['permit both ip from any to any']";
    gateway.server().set_policy(policy.parse().unwrap());
    until("the peer is up", || gateway.json("status")["peers"][0]["state"] == "open");
    let wrapper = format!(
        "#!/bin/sh\nexec {} --config {} \"$@\"\n",
        gateway.program.display(),
        gateway.path("rwgate.toml").display()
    );
    fs::write(gateway.path("rwgate"), wrapper).unwrap();
    fs::set_permissions(gateway.path("rwgate"), fs::Permissions::from_mode(0o755)).unwrap();
    let path = format!("{}:{}", gateway.path("").display(), std::env::var("PATH").unwrap());
    (gateway, path)
}

#[test]
fn a_lease_from_the_real_dnsmasq_opens_a_session_and_its_release_closes_it() {
    let (gateway, path) = granting();
    let mut dnsmasq = gateway.lab.gateway.command("dnsmasq");
    dnsmasq.args([
        "--conf-file=/dev/null",
        "--no-daemon",
        "--port=0",
        "--no-ping",
        "--interface=acc0",
        "--dhcp-range=198.18.0.2,198.18.0.2",
    ]);
    dnsmasq.arg(format!("--dhcp-leasefile={}", gateway.path("leases").display()));
    dnsmasq.arg(format!("--dhcp-script={}", in_checkout("deploy/hooks/dnsmasq").display()));
    let mut server = Process::spawn(dnsmasq.env("PATH", path), &gateway.path("dnsmasq.log"));
    server.wait_for("IP range");
    let ends = Ends::new(&gateway, Ip::V4, 5000);
    gateway.drops(Verdict::Unmatched, &ends.near, ends.far.address);

    let mut udhcpc = gateway.lab.subscriber.command("busybox");
    let client = Process::spawn(
        udhcpc.args(["udhcpc", "-f", "-R", "-i", "eth0", "-s", "/bin/true"]),
        &gateway.path("udhcpc.log"),
    );
    until("the session is open", || gateway.json("sessions")[0]["state"] == "open");
    assert_eq!(gateway.json("sessions")[0]["subscriber"], "02:00:00:00:0a:02");
    ends.up();
    client.signal(nix::sys::signal::Signal::SIGTERM);
    until("the session is closed", || gateway.json("status")["sessions"]["open"] == 0);
    gateway.drops(Verdict::Unmatched, &ends.near, ends.far.address);
}

#[test]
fn the_ppp_hooks_open_and_close_a_session_from_the_variables_that_pppd_sets() {
    let (gateway, path) = granting();
    let hook = |name: &str| {
        let variables = [
            ("PATH", &*path),
            ("IFNAME", "acc0"),
            ("IPREMOTE", "198.18.0.2"),
            ("PEERNAME", "-a user; name"),
        ];
        output(
            Command::new(in_checkout(&format!("deploy/hooks/{name}"))).env_clear().envs(variables),
            "",
        )
    };
    let ends = Ends::new(&gateway, Ip::V4, 5000);
    hook("ppp-ip-up");
    assert_eq!(gateway.json("sessions")[0]["subscriber"], "-a user; name");
    ends.up();
    hook("ppp-ip-down");
    gateway.drops(Verdict::Unmatched, &ends.near, ends.far.address);
}
