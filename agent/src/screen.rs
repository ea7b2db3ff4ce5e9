//! Keeps subscribers from giving the name of a policy server that has no address and no certificate.

use std::{
    collections::BTreeSet,
    net::IpAddr,
    sync::{PoisonError, RwLock},
};

use rwgate_dataplane::{Host, Roles, routing};

/// The interfaces that lead to no subscriber. One that is not known yet may.
#[derive(Debug, Default)]
pub(crate) struct AccessScreen(RwLock<BTreeSet<u32>>);

impl AccessScreen {
    pub(crate) fn follow(&self, host: &Host, roles: &Roles) {
        let indexes = host.interfaces.iter().map(|interface| interface.index);
        let trusted = indexes.filter(|&index| !roles.get(index).leads_to_access()).collect();
        *self.0.write().unwrap_or_else(PoisonError::into_inner) = trusted;
    }
}

/// The route of such a connection is not in the table that is asked.
fn accepts_from_vrfs() -> bool {
    std::fs::read_to_string("/proc/sys/net/ipv4/tcp_l3mdev_accept").is_ok_and(|it| it.trim() != "0")
}

impl rwgate_diameter::Screen for AccessScreen {
    /// A connection works only if the replies reach the peer, so their route says where it is.
    fn objection(&self, remote: IpAddr, local: Option<IpAddr>) -> Option<String> {
        let is_trusted = |index| self.0.read().is_ok_and(|trusted| trusted.contains(&index));
        let place = match remote.to_canonical() {
            remote if remote.is_loopback() => return None,
            _ if accepts_from_vrfs() => "it may be in any VRF".into(),
            IpAddr::V6(remote) if remote.is_unicast_link_local() => "it may be on any link".into(),
            remote => match routing::interface_towards(remote, local.map(|it| it.to_canonical())) {
                Ok(index) if is_trusted(index) => return None,
                Ok(_) => "that is on the access side".into(),
                Err(error) => format!("its side is unknown ({error})"),
            },
        };
        Some(format!("{place}; admit it with `allow` or TLS"))
    }
}
