//! Debian's keepalived, with the configuration that is shipped.

use crate::{Gateway, Process, packaged};

const SHIPPED: &str = include_str!("../../../deploy/keepalived.conf");

/// Only the names of the interfaces, the addresses and the socket are changed.
pub fn keepalived(gateway: &Gateway) -> Process {
    let socket = gateway.path("control.sock").display().to_string();
    let changes = [
        ("eth0", "acc0"),
        ("eth1", "core0"),
        ("192.0.2.1", "198.18.0.1"),
        ("203.0.113.1", "198.19.0.1"),
        ("/run/rwgate/control.sock", &socket),
    ];
    let text = changes.iter().fold(SHIPPED.to_owned(), |text, (from, to)| text.replace(from, to));
    std::fs::write(gateway.path("keepalived.conf"), text).expect("the folder is ours");
    let mut command = gateway.lab.gateway.command(packaged("keepalived", "usr/sbin/keepalived"));
    command.args(["--dont-fork", "--dont-respawn", "--vrrp", "--log-console", "--no-syslog"]);
    for (option, file) in
        [("use-file", "keepalived.conf"), ("pid", "main.pid"), ("vrrp_pid", "vrrp.pid")]
    {
        command.arg(format!("--{option}={}", gateway.path(file).display()));
    }
    Process::spawn(command.env_remove("NOTIFY_SOCKET"), &gateway.path("keepalived.log"))
}
