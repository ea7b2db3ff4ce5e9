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

#[test]
fn a_late_ip_down_leaves_the_next_user_of_its_address_on_line_with_the_networks_routed_to_it() {
    let (gateway, path) = granting();
    let radattr = "Framed-Route 198.18.9.0/29 0.0.0.0 1\nDelegated-IPv6-Prefix 2001:db8:100::/56\n";
    fs::write(gateway.path("networks"), "# user networks\nbob 198.18.10.0/24 # shop\n").unwrap();
    let hook = |name: &str, user: &str, process: &str| {
        let mut hook = Command::new(in_checkout(&format!("deploy/hooks/{name}")));
        hook.env_clear().env("RWGATE_NETWORKS", gateway.path("networks"));
        hook.env("RWGATE_RADATTR", gateway.path("radattr")).env("PATH", &path);
        hook.envs([
            ("IFNAME", "acc0"),
            ("IPREMOTE", "198.18.0.2"),
            ("PEERNAME", user),
            ("PPPD_PID", process),
        ]);
        output(&mut hook, "")
    };
    let ends = Ends::new(&gateway, Ip::V4, 5000);
    hook("ppp-ip-up", "alice", "1");
    fs::write(gateway.path("radattr.acc0"), radattr).unwrap();
    hook("ppp-ip-up", "bob", "2");
    hook("ppp-ip-down", "alice", "1");
    ends.up();
    assert_eq!(
        gateway.json("session show 198.18.0.2")["addresses"],
        serde_json::json!(["198.18.0.2", "198.18.9.0/29", "198.18.10.0/24", "2001:db8:100::/56"])
    );

    // His second link has the same networks, and takes nothing from the first.
    let mut second = Command::new(in_checkout("deploy/hooks/ppp-ip-up"));
    second.env("PATH", &path).env("RWGATE_NETWORKS", gateway.path("networks"));
    output(second.envs([("IFNAME", "acc0"), ("IPREMOTE", "198.18.0.3"), ("PEERNAME", "bob")]), "");
    assert_eq!(gateway.json("status")["sessions"]["open"], 2);
    hook("ppp-ip-down", "bob", "2");
    gateway.drops(Verdict::Unmatched, &ends.near, ends.far.address);
}

#[test]
fn the_dnsmasq_hook_adds_routed_networks_and_keeps_neighbours_on_an_ipv6_link_apart() {
    let (mut gateway, path) = granting();
    gateway.reload("pull.ipv6_prefix_length = 64");
    fs::write(gateway.path("networks"), "2001:db8:a::2 2001:db8:100::/56\n").unwrap();
    for lease in [
        ["add", "one", "2001:db8:a::2"],
        ["add", "two", "2001:db8:a::3"],
        ["del", "one", "2001:db8:a::3"],
    ] {
        let mut hook = Command::new(in_checkout("deploy/hooks/dnsmasq"));
        output(
            hook.args(lease).env("PATH", &path).env("RWGATE_NETWORKS", gateway.path("networks")),
            "",
        );
    }
    let sessions = gateway.json("sessions");
    assert_eq!(
        serde_json::json!([sessions[0]["addresses"], sessions[1]["addresses"]]),
        serde_json::json!([["2001:db8:a::2", "2001:db8:100::/56"], ["2001:db8:a::3"]])
    );
}
