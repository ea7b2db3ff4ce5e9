//! Debian's rtpengine, which forwards in user space here since its kernel module is not loaded.

use std::{
    net::{IpAddr, Ipv4Addr, SocketAddr},
    path::Path,
};

use crate::{Namespace, Process, packaged};

/// Where it takes ng commands, which is also where Debian's `kamailio.cfg` sends them.
pub const NG: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 2223);

/// Starts it, and waits until it serves. Each of `interfaces` is `ADDRESS` or `NAME/ADDRESS`.
/// A `delete` acts at once, where it would otherwise take 30 seconds.
pub fn start(namespace: &Namespace, interfaces: &[&str], options: &[&str], log: &Path) -> Process {
    let mut command = namespace.command(packaged("rtpengine-daemon", "usr/bin/rtpengine"));
    command.args(["--config-file=none", "--foreground", "--log-stderr", "--table=-1"]);
    command.args(["--delete-delay=0", &format!("--listen-ng={NG}")]);
    command.args(interfaces.iter().map(|interface| format!("--interface={interface}")));
    let mut process = Process::spawn(command.args(options).env_remove("NOTIFY_SOCKET"), log);
    // A quiet log level hides its own word that it is ready.
    let probe = namespace.udp(SocketAddr::new(NG.ip(), 0));
    crate::until("rtpengine answers a ping", || {
        let ended = process.child.try_wait().expect("the child is ours");
        assert!(ended.is_none(), "rtpengine ended with {ended:?}");
        probe.send(NG, b"0 d7:command4:pinge");
        !probe.drain().is_empty()
    });
    process
}
