//! Which gateway gets a call, and which peer leads to it.

use std::net::IpAddr;
use std::str::FromStr;
use std::sync::Arc;

use ipnetwork::IpNetwork;
use rwgate_diameter::{Fault, Identity, Origin, PeerInfo, ResultCode};

/// `PREFIX=HOST`: the gateway of some subscribers.
#[derive(Debug, Clone, PartialEq, Eq, serde::Deserialize)]
#[serde(try_from = "String")]
pub struct Route {
    prefix: IpNetwork,
    gateway: Identity,
}

impl FromStr for Route {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let read = |(prefix, gateway): (&str, &str)| {
            Some(Self { prefix: prefix.parse().ok()?, gateway: gateway.parse().ok()? })
        };
        let route = text.split_once('=').and_then(read);
        route.ok_or("write a prefix and a gateway, such as 198.18.0.0/24=pe.lab.example")
    }
}

impl TryFrom<String> for Route {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

pub(super) struct Gateways {
    pub(super) routes: Vec<Route>,
    /// Oldest first.
    pub(super) up: Vec<Arc<PeerInfo>>,
}

impl Gateways {
    pub(super) fn choose(&self, subscriber: Option<IpAddr>) -> Result<Origin, Fault> {
        let routes = self.routes.iter();
        let routes = routes.filter(|route| subscriber.is_some_and(|it| route.prefix.contains(it)));
        let host = match routes.max_by_key(|route| route.prefix.prefix()) {
            Some(route) => Some(&route.gateway),
            None => self.up.iter().find(|peer| !peer.relay).map(|peer| &peer.host),
        };
        let unreached = |reason: String| Fault::new(ResultCode::UNABLE_TO_DELIVER, reason);
        let host = host.ok_or_else(|| unreached("no gateway is connected".to_owned()))?;
        let peer = self.towards(host);
        let peer = peer.ok_or_else(|| unreached(format!("the gateway {host} is not connected")))?;
        Ok(Origin { host: host.clone(), realm: peer.realm.clone() })
    }

    /// The gateway itself, or else a relay. Gateways share nothing, so none stands in for another.
    pub(super) fn towards(&self, gateway: &Identity) -> Option<&Arc<PeerInfo>> {
        let itself = self.up.iter().find(|peer| peer.host == *gateway);
        itself.or_else(|| self.up.iter().find(|peer| peer.relay))
    }
}
