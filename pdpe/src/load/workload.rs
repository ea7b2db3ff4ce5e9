use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use crate::script::{BindingEnd, Bitrate, Dscp};
use crate::{Command, Qos, Rule, Step};

/// How the sessions' filters lie in address space.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, clap::ValueEnum, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Shape {
    /// An address for each session, with a voice rule, a web rule and a catch-all.
    #[default]
    Subscribers,
    /// One pair of hosts, with a pair of ports for each session.
    Trunk,
    /// Groups of four overlapping sessions: exact, port range, prefix and wildcard.
    Mixed,
}

/// Sessions numbered from 0, each a pure function of its number.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, serde::Serialize)]
pub struct Workload {
    pub shape: Shape,
    pub ipv6: bool,
    /// The first rule of each session binds its flow's access end.
    pub bindings: bool,
}

/// A UDP flow that a session's first rule takes, in both directions, ahead of every other rule.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Flow {
    pub access: SocketAddr,
    pub core: SocketAddr,
}

/// The ports that a trunk uses at each end.
const TRUNK_PORTS: u32 = 60_000;

impl Workload {
    /// The most sessions. The mixed shape has addresses for these and for churn's own.
    pub const MAX_SESSIONS: u32 = 2_000_000;
    /// The limit of every rule: the policer runs, and drops nothing that a test sends.
    pub const RATE: Bitrate = Bitrate(4_000_000_000);
    /// The mark of each session's first rule.
    pub const DSCP: Dscp = Dscp(46);

    /// The `session` of the steps for this number.
    pub fn session(index: u32) -> String {
        format!("load-{index}")
    }

    /// The access ends lie in 100.64.0.0/10 or 2001:db8:1000::/36, except a trunk's, which is
    /// 198.18.0.2 or `2001:db8:a::2`. The core end is 198.19.0.2 or `2001:db8:c::2`.
    pub fn flow(self, index: u32) -> Flow {
        let (access, access_port, core_port) = match (self.shape, index % 4) {
            (Shape::Subscribers, _) => (self.subscriber(index + 1, 0), 5004, 6004),
            (Shape::Trunk, _) => {
                let port = |n: u32| u16::try_from(1024 + n % TRUNK_PORTS).unwrap_or(u16::MAX);
                let other = index % TRUNK_PORTS * 7 + index / TRUNK_PORTS;
                (self.host(18, 0xa), port(index), port(other))
            }
            (Shape::Mixed, 0) => (self.subscriber(index / 4, 1), 5004, 6004),
            (Shape::Mixed, 1) => (self.subscriber(index / 4, 1), 5500, 6004),
            (Shape::Mixed, 2) => (self.subscriber(index / 4, 2), 7000, 6004),
            (Shape::Mixed, _) => (self.subscriber(index / 4, 3), 7000, 9000),
        };
        Flow { access: (access, access_port).into(), core: (self.host(19, 0xc), core_port).into() }
    }

    /// The initial PIR.
    pub fn install(self, index: u32) -> Step {
        let Flow { access, core } = self.flow(index);
        let exact = |end: SocketAddr| format!("{} {}", end.ip(), end.port());
        let host = access.ip().to_string();
        let block =
            || format!("{}/{}", self.subscriber(index / 4, 0), if self.ipv6 { 64 } else { 29 });
        let mut first = match (self.shape, index % 4) {
            (Shape::Subscribers | Shape::Trunk, _) | (Shape::Mixed, 0) => {
                rule("media", 10, "17", &exact(access), &exact(core))
            }
            (Shape::Mixed, 1) => {
                let network = if self.ipv6 { "2001:db8:c::/64" } else { "198.19.0.0/24" };
                rule("media", 20, "17", &format!("{host} 5000-5999"), network)
            }
            (Shape::Mixed, 2) => rule("media", 30, "17", &block(), "any 6000-6999"),
            (Shape::Mixed, _) => rule("media", 40, "ip", &block(), "any"),
        };
        first.qos = Some(marked(Self::RATE));
        first.binding = self.bindings.then(|| vec![BindingEnd::Fixed(access)]);
        let mut rules = vec![first];
        if self.shape == Shape::Subscribers {
            rules.push(rule("web", 20, "6", &host, "any 443"));
            rules.push(rule("default", 1000, "ip", &host, "any"));
        }
        Step { rules, ..Step::new(Command::Pir, Self::session(index)) }
    }

    /// A RAR that gives the first rule a slightly different rate for each `round`.
    pub fn modify(index: u32, round: u32) -> Step {
        let qos = Some(marked(Bitrate(Self::RATE.0 - 1000 * (1 + round % 1000))));
        let rules = vec![Rule { name: "media".to_owned(), qos, ..Rule::default() }];
        Step { rules, ..Step::new(Command::Rar, Self::session(index)) }
    }

    pub fn abort(index: u32) -> Step {
        Step::new(Command::Asr, Self::session(index))
    }

    fn host(self, ipv4_network: u8, ipv6_network: u16) -> IpAddr {
        if self.ipv6 {
            Ipv6Addr::new(0x2001, 0xdb8, ipv6_network, 0, 0, 0, 0, 2).into()
        } else {
            Ipv4Addr::new(198, ipv4_network, 0, 2).into()
        }
    }

    /// A block is a /64, or on IPv4 one address, which the mixed shape widens to a /29.
    fn subscriber(self, block: u32, member: u8) -> IpAddr {
        if self.ipv6 {
            let base = Ipv6Addr::new(0x2001, 0xdb8, 0x1000, 0, 0, 0, 0, 0).to_bits();
            let member = if self.shape == Shape::Mixed { member } else { 1 };
            return Ipv6Addr::from(
                base | u128::from(block & 0x0fff_ffff) << 64 | u128::from(member),
            )
            .into();
        }
        let offset =
            if self.shape == Shape::Mixed { block << 3 | u32::from(member) } else { block };
        Ipv4Addr::from(Ipv4Addr::new(100, 64, 0, 0).to_bits() | offset & 0x003f_ffff).into()
    }
}

fn rule(name: &str, precedence: u32, protocol: &str, access: &str, core: &str) -> Rule {
    Rule {
        name: name.to_owned(),
        filters: vec![
            format!("permit in {protocol} from {access} to {core}"),
            format!("permit out {protocol} from {core} to {access}"),
        ],
        precedence: Some(precedence),
        qos: Some(Qos { max: Some(Workload::RATE), ..Qos::default() }),
        ..Rule::default()
    }
}

fn marked(rate: Bitrate) -> Qos {
    Qos { max: Some(rate), dscp: Some(Workload::DSCP), ..Qos::default() }
}
