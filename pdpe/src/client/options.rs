use std::time::Duration;

use rwgate_diameter::{
    Config, Endpoint, Identity, Origin, PeerConfig, Timers, TlsFiles, application, command,
};

/// Who the server is, and how it meets its gateways.
#[derive(Debug, Clone)]
pub struct Options {
    pub origin: Origin,
    /// 0 is not sent, so that a gateway does not take each run for a restart.
    pub origin_state_id: u32,
    pub application: u32,
    pub connect: Option<Endpoint>,
    pub listen: Option<Endpoint>,
    /// The peers that may connect, from anywhere; the first is also the one at `connect`. Empty:
    /// whoever answers at `connect`, and anyone on loopback.
    pub peers: Vec<Identity>,
    pub tls: Option<TlsFiles>,
    /// The longest wait for a peer, an answer or a CCR.
    pub timeout: Duration,
}

impl Default for Options {
    /// pd.lab.example of lab.example, speaking Rw.
    fn default() -> Self {
        Self {
            origin: Origin::new("pd.lab.example", "lab.example").expect("the names are valid"),
            origin_state_id: 0,
            application: application::RW,
            connect: None,
            listen: None,
            peers: Vec::new(),
            tls: None,
            timeout: Duration::from_secs(30),
        }
    }
}

impl Options {
    pub(super) fn node_config(&self) -> Config {
        let anyone = PeerConfig { applications: vec![self.application], ..PeerConfig::default() };
        let mut names = self.peers.iter().cloned();
        let mut peers = Vec::new();
        if self.connect.is_some() {
            peers.push(PeerConfig {
                host: names.next(),
                connect: self.connect.clone(),
                ..anyone.clone()
            });
        }
        peers.extend(names.map(|name| PeerConfig { host: Some(name), ..anyone.clone() }));
        if self.peers.is_empty() && self.listen.is_some() {
            peers.push(PeerConfig::anyone_on_loopback(anyone.applications));
        }
        Config {
            origin_state_id: self.origin_state_id,
            product_name: "rwgate-pdpe".to_owned(),
            listen: self.listen.iter().cloned().collect(),
            peers,
            commands: vec![(self.application, command::CREDIT_CONTROL)],
            tls: self.tls.clone(),
            // A gateway under test restarts often, and someone is waiting for it.
            timers: Timers {
                request: self.timeout,
                reconnect_min: Duration::from_millis(20),
                reconnect_max: Duration::from_millis(200),
                ..Timers::default()
            },
            expects_stand_bys: true,
            ..Config::new(self.origin.clone())
        }
    }
}
