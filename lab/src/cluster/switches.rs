//! Bridges in a namespace of their own.

use std::fmt::Write;

use crate::{Namespace, prepare_for_xdp};

pub struct Switches(Namespace);

impl Switches {
    pub(super) fn new(names: &[&str]) -> Self {
        let namespace = Namespace::new();
        for name in names {
            namespace
                .ip(&format!("link add {name} type bridge mcast_snooping 0\nlink set {name} up"));
        }
        Self(namespace)
    }

    /// Gives `host` a link to a port of `switch`. It takes the place of any port with that name.
    pub(super) fn plug(
        &self,
        host: &Namespace,
        link: &str,
        switch: &str,
        port: &str,
        mac: Option<&str>,
    ) {
        drop(self.0.command("ip").args(["link", "delete", port]).output());
        let address = mac.map(|mac| format!("address {mac}")).unwrap_or_default();
        self.0.ip(&format!(
            "link add {port} type veth peer name {link} {address} netns {}
             link set {port} master {switch} up",
            host.path()
        ));
        host.ip(&format!("link set {link} up"));
        host.wait_for_link(link);
        self.0.wait_for_link(port);
    }

    pub(super) fn prepare_for_xdp(&self, port: &str) {
        prepare_for_xdp(&self.0, port);
    }

    pub(super) fn connect(&self, port: &str, switch: Option<&str>) {
        let master = switch.map_or("nomaster".into(), |switch| format!("master {switch}"));
        self.0.ip(&format!("link set {port} {master}"));
    }

    pub(super) fn disconnect(&self, ports: &[String]) {
        let mut lines = String::new();
        for port in ports {
            _ = writeln!(lines, "link set {port} nomaster");
        }
        self.0.ip(&lines);
    }
}
