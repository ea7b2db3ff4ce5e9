//! Values that can never do what they say. `rwgate check` fails for them, and the agent warns.

use std::{net::IpAddr, os::unix::net::SocketAddr, path::Path};

use ipnetwork::IpNetwork;
use rwgate_diameter::{Endpoint, Transport};
use rwgate_policy::settings::names;

use super::{Config, DiameterSection, PeerSection};

/// Why an entry of a list of interfaces can name none.
pub(crate) fn name_fault(entry: &str) -> Option<String> {
    let name = entry.strip_suffix('*').unwrap_or(entry);
    let advice = if name.contains(|it: char| it.is_whitespace() || it == ',' || it == ';') {
        "give each name quotes of its own, and no spaces"
    } else if name.contains(['*', '?', '[', '{']) || name.ends_with('+') {
        "the only pattern is a `*` at the end"
    } else if name.contains(|it: char| it.is_control() || it == '/' || it == ':') {
        "a name has no `/`, `:` or control character"
    } else if name.contains('@') {
        "leave out the `@` and what follows it"
    } else if !(1..libc::IFNAMSIZ).contains(&name.len()) || name == "." || name == ".." {
        "a name has 1 to 15 octets"
    } else {
        return None;
    };
    Some(format!("{entry:?} cannot name an interface; {advice}"))
}

/// Whether all that `entry` names, `other` names too.
fn is_within(entry: &str, other: &str) -> bool {
    entry
        .strip_suffix('*')
        .map_or(names(other, entry), |start| other.ends_with('*') && names(other, start))
}

fn is_below_a_file(path: &Path) -> bool {
    path.ancestors().any(|part| part.exists() && !part.is_dir())
}

impl Config {
    /// Each with its key.
    pub(crate) fn futile_values(&self) -> Vec<String> {
        let applications: Vec<_> =
            self.diameter.peer.iter().map(PeerSection::application).collect();
        let settings = self.settings().futile(&applications);
        let mut found: Vec<_> = settings.iter().map(ToString::to_string).collect();
        let plane = &self.dataplane;
        for (key, own, others) in
            [("access", &plane.access, &plane.core), ("core", &plane.core, &plane.access)]
        {
            let twice =
                own.iter().filter(|entry| others.iter().any(|other| is_within(entry, other)));
            found.extend(twice.map(|entry| format!("dataplane.{key}: {entry:?} is on both sides")));
        }
        for path in &self.path {
            let pattern =
                path.interface.ends_with('*').then(|| "it takes one name, not a pattern".into());
            found.extend(
                name_fault(&path.interface).or(pattern).map(|it| format!("path.interface: {it}")),
            );
        }

        found.extend(self.futile_endpoints());

        let control = &self.control;
        let is_unknown = |group: &String| matches!(nix::unistd::Group::from_name(group), Ok(None));
        let is_taken = |metrics: std::net::SocketAddr| {
            self.diameter.listen.iter().filter(|at| at.transport() != Transport::Sctp).any(|at| {
                let at = at.primary();
                let overlaps = at.ip() == metrics.ip()
                    || at.ip().is_unspecified()
                    || metrics.ip().is_unspecified();
                at.port() == metrics.port()
                    && at.port() != 0
                    && at.is_ipv4() == metrics.is_ipv4()
                    && overlaps
            })
        };
        let usage = self.usage_file();
        let has_folder = usage.parent().is_some_and(|it| it.is_dir() || it == self.state.dir);
        let faults = [
            (
                SocketAddr::from_pathname(&control.socket).is_err(),
                "control.socket: the path is longer than 107 octets",
            ),
            (control.socket.is_dir(), "control.socket: it is a folder"),
            (
                control.socket.parent().is_some_and(is_below_a_file),
                "control.socket: its folder is a file",
            ),
            (
                control.group.as_ref().is_some_and(is_unknown),
                "control.group: there is no such group",
            ),
            (
                control.metrics.is_some_and(is_taken),
                "control.metrics: diameter.listen has that port",
            ),
            (is_below_a_file(&self.state.dir), "state.dir: it is not a folder"),
            (
                usage.is_dir() || usage.as_os_str().as_encoded_bytes().ends_with(b"/"),
                "metering.file: it is a folder",
            ),
            (
                usage.parent() == Some(&self.state.dir)
                    && usage.file_prefix() == Some("sessions".as_ref()),
                "metering.file: that name is the store's",
            ),
            (!has_folder, "metering.file: its folder does not exist"),
        ];
        found.extend(faults.into_iter().filter(|fault| fault.0).map(|fault| fault.1.into()));
        found
    }

    fn futile_endpoints(&self) -> Vec<String> {
        let DiameterSection { listen, peer: peers, .. } = &self.diameter;
        let is_unusable = |address: &&IpAddr| match address {
            IpAddr::V4(address) => address.is_broadcast(),
            IpAddr::V6(address) => address.is_unicast_link_local(),
        };
        let endpoints = listen.iter().chain(peers.iter().filter_map(|peer| peer.connect.as_ref()));
        let unusable = endpoints.flat_map(Endpoint::addresses).filter(is_unusable);
        let mut found: Vec<_> =
            unusable.map(|it| format!("diameter: no connection can be made with {it}")).collect();
        let is_served = |network: &IpNetwork| {
            // An SCTP socket of IPv6 takes both families.
            let takes = |at: &Endpoint| {
                at.addresses().iter().any(|it| {
                    it.is_ipv4() == network.is_ipv4()
                        || (it.is_ipv6() && at.transport() == Transport::Sctp)
                })
            };
            listen.iter().any(takes)
        };
        for peer in peers.iter().filter(|peer| peer.connect.is_none() && !peer.allow.is_empty()) {
            if !peer.allow.iter().any(is_served) {
                found.push(format!(
                    "diameter.listen: no address is of a family that {} is allowed",
                    peer.host
                ));
            }
        }
        found
    }

    pub(crate) fn warn_of_futile_values(&self) {
        for value in self.futile_values() {
            tracing::warn!("this can never work: {value}");
        }
    }
}
