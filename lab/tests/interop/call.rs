//! Two sockets on either side of a gateway, which show what it enforces.

use std::net::SocketAddr;

use rwgate_dataplane::layout::Verdict;
use rwgate_lab::{Gateway, Ip, Udp};

pub(crate) const EF: u8 = 46;
pub(crate) const AF41: u8 = 34;

/// Grants every pulled session all its traffic, in class 2.
pub(crate) const POLICY: &str = "
    [[subscriber]]
    [[subscriber.rule]]
    name = 'all'
    filters = ['permit both ip from {address} to any']
    qos = { class = 2 }";

pub(crate) struct Call<'a> {
    gateway: &'a Gateway,
    pub(crate) near: Udp,
    pub(crate) far: Udp,
}

impl<'a> Call<'a> {
    /// From the subscriber's address `host`, port 5004, to the core's port 6000 + `host`.
    pub(crate) fn new(gateway: &'a Gateway, ip: Ip, host: u8) -> Self {
        Self::between(gateway, ip.access(host, 5004), ip.core(2, 6000 + u16::from(host)))
    }

    pub(crate) fn between(gateway: &'a Gateway, near: SocketAddr, far: SocketAddr) -> Self {
        Self { gateway, near: gateway.lab.subscriber.udp(near), far: gateway.lab.core.udp(far) }
    }

    /// A step that opens this call in class 1, as the session `call`.
    pub(crate) fn pir(&self) -> String {
        let [near, far] =
            [self.near.address, self.far.address].map(|end| format!("{} {}", end.ip(), end.port()));
        format!(
            "send = 'pir'
             session = 'call'
             rule = [{{ name = 'voice', qos.class = 1, filters = ['permit both 17 from {near} to {far}'] }}]"
        )
    }

    #[track_caller]
    pub(crate) fn passes(&self, dscp: u8) {
        assert_eq!(self.near.reaches(self.far.address, &self.far).dscp(), dscp, "uplink");
        assert_eq!(self.far.reaches(self.near.address, &self.near).dscp(), dscp, "downlink");
    }

    #[track_caller]
    pub(crate) fn is_dropped(&self, reason: Verdict) {
        self.gateway.drops(reason, &self.near, self.far.address);
        self.gateway.drops(reason, &self.far, self.near.address);
    }
}

/// A step that sets the gate of the rule that [`Call::pir`] made.
pub(crate) fn gate(status: &str) -> String {
    format!("send = 'rar'\nsession = 'call'\nrule = [{{ name = 'voice', status = '{status}' }}]")
}
