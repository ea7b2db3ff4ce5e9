//! Policy decisions, as the TOML that `rwgate-pdpe` reads.

use std::net::SocketAddr;

use crate::{Datagram, Gateway, Ip, Udp};

/// `keys` may hold one key to a line, and `[[rule]]` tables after them.
pub fn step(command: &str, session: &str, keys: &str) -> String {
    format!("send = '{command}'\nsession = '{session}'\n{keys}")
}

pub fn rule(name: &str, keys: &str) -> String {
    format!("\n[[rule]]\nname = '{name}'\n{keys}\n")
}

/// A session with the one rule `r`.
pub fn install(session: &str, keys: &str) -> String {
    step("pir", session, &rule("r", keys))
}

/// Changes the rule `r`.
pub fn modify(session: &str, keys: &str) -> String {
    step("rar", session, &rule("r", keys))
}

pub fn abort(session: &str) -> String {
    step("asr", session, "")
}

/// The `filters` key for one flow in both directions.
pub fn between(protocol: &str, access: SocketAddr, core: SocketAddr) -> String {
    format!(
        "filters = ['permit both {protocol} from {} {} to {} {}']",
        access.ip(),
        access.port(),
        core.ip(),
        core.port()
    )
}

pub const EVERYTHING: &str = "filters = ['permit both ip from any to any']";

/// A subscriber's socket and one in the core.
pub struct Ends {
    pub near: Udp,
    pub far: Udp,
}

impl Ends {
    pub fn new(gateway: &Gateway, ip: Ip, port: u16) -> Self {
        Self::across(gateway, ip, ip, port)
    }

    /// The far port is 1000 above the near one.
    pub fn across(gateway: &Gateway, near: Ip, far: Ip, port: u16) -> Self {
        Self {
            near: gateway.lab.subscriber.udp(near.access(2, port)),
            far: gateway.lab.core.udp(far.core(2, port + 1000)),
        }
    }

    pub fn filter(&self) -> String {
        between("17", self.near.address, self.far.address)
    }

    #[track_caller]
    pub fn up(&self) -> Datagram {
        self.near.reaches(self.far.address, &self.far)
    }

    #[track_caller]
    pub fn down(&self) -> Datagram {
        self.far.reaches(self.near.address, &self.near)
    }
}

/// The gateway's ports for a pair of endpoints.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bound {
    pub access: SocketAddr,
    pub core: SocketAddr,
}

pub fn binding(access: SocketAddr, core: SocketAddr) -> String {
    format!("binding = ['{access}', '{core}']")
}

#[track_caller]
pub fn bind(
    gateway: &Gateway,
    session: &str,
    access: SocketAddr,
    core: SocketAddr,
    keys: &str,
) -> Bound {
    bound(&gateway.push(install(session, &format!("{}\n{keys}", binding(access, core)))))
}

#[track_caller]
pub fn bound(answer: &rwgate_pdpe::Answer) -> Bound {
    let [access, core] = answer.bindings[0].output[..] else { panic!("{answer}") };
    Bound { access, core }
}

impl Bound {
    /// Checks that a datagram crosses each way, and comes from the gateway's port.
    #[track_caller]
    pub fn carries(self, near: &Udp, far: &Udp) {
        assert_eq!(near.reaches(self.access, far).from, self.core);
        assert_eq!(far.reaches(self.core, near).from, self.access);
    }
}

pub const FAMILY_PAIRS: [(Ip, Ip); 4] =
    [(Ip::V4, Ip::V4), (Ip::V6, Ip::V6), (Ip::V4, Ip::V6), (Ip::V6, Ip::V4)];
