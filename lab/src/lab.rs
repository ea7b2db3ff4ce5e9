//! Three namespaces in a row, with no route out:
//!
//! ```text
//! subscriber [eth0] --- [acc0] gateway [core0] --- [eth0] core
//! 198.18.0.2, .3        198.18.0.1   198.19.0.1    198.19.0.2, .3
//! 2001:db8:a::2, 3      ::a::1       ::c::1        2001:db8:c::2, 3
//! ```

use std::net::{IpAddr, SocketAddr};

use rwgate_dataplane::{Attach, Forward};

use crate::Namespace;

pub type Mac = [u8; 6];
pub const SUBSCRIBER_MAC: Mac = [2, 0, 0, 0, 0xa, 2];
pub const ACCESS_PORT_MAC: Mac = [2, 0, 0, 0, 0xa, 1];
pub const CORE_PORT_MAC: Mac = [2, 0, 0, 0, 0xc, 1];
pub const CORE_MAC: Mac = [2, 0, 0, 0, 0xc, 2];

pub const HOME: IpAddr = IpAddr::V4(std::net::Ipv4Addr::new(198, 18, 200, 2));

pub fn mac_text(mac: Mac) -> String {
    mac.map(|octet| format!("{octet:02x}")).join(":")
}

/// The lab's addresses in one IP version. Host 1 is the gateway.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ip {
    V4,
    V6,
}

impl Ip {
    pub const BOTH: [Self; 2] = [Self::V4, Self::V6];

    pub fn access(self, host: u8, port: u16) -> SocketAddr {
        self.address(18, 0xa, host, port)
    }

    pub fn core(self, host: u8, port: u16) -> SocketAddr {
        self.address(19, 0xc, host, port)
    }

    fn address(self, v4: u8, v6: u16, host: u8, port: u16) -> SocketAddr {
        let address = match self {
            Self::V4 => IpAddr::from([198, v4, 0, host]),
            Self::V6 => IpAddr::from([0x2001, 0xdb8, v6, 0, 0, 0, 0, host.into()]),
        };
        SocketAddr::new(address, port)
    }

    /// The length of the IP header.
    pub fn header(self) -> usize {
        if self == Self::V4 { 20 } else { 40 }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mode {
    pub attach: Attach,
    pub forward: Forward,
}

impl Mode {
    pub const TC_KERNEL: Self = Self { attach: Attach::Tc, forward: Forward::Kernel };
    pub const TC_DIRECT: Self = Self { attach: Attach::Tc, forward: Forward::Direct };
    pub const XDP_KERNEL: Self = Self { attach: Attach::Xdp, forward: Forward::Kernel };
    pub const XDP_DIRECT: Self = Self { attach: Attach::Xdp, forward: Forward::Direct };
    pub const ALL: [Self; 4] =
        [Self::TC_KERNEL, Self::TC_DIRECT, Self::XDP_KERNEL, Self::XDP_DIRECT];

    /// Every mode, unless `RWGATE_MODES` names some, as `tc-kernel,xdp-direct` does.
    pub fn each() -> impl Iterator<Item = Self> {
        let wanted = std::env::var("RWGATE_MODES").ok();
        let name = |mode: &Self| format!("{:?}-{:?}", mode.attach, mode.forward).to_lowercase();
        let modes: Vec<_> = Self::ALL
            .into_iter()
            .filter(|mode| wanted.as_ref().is_none_or(|wanted| wanted.contains(&name(mode))))
            .collect();
        assert!(!modes.is_empty(), "RWGATE_MODES names no mode");
        modes.into_iter().inspect(move |mode| eprintln!("mode {}", name(mode)))
    }

    pub fn is_xdp(self) -> bool {
        self.attach == Attach::Xdp
    }
}

pub struct Lab {
    pub subscriber: Namespace,
    pub gateway: Namespace,
    pub core: Namespace,
    pub mode: Mode,
}

impl Lab {
    pub fn new(mode: Mode) -> Self {
        let lab = Self {
            subscriber: Namespace::new(),
            gateway: Namespace::new(),
            core: Namespace::new(),
            mode,
        };
        lab.gateway.sysctl("ipv4/ip_forward", "1");
        lab.gateway.sysctl("ipv6/conf/all/forwarding", "1");
        lab.wire_access();
        lab.wire(&lab.core, "core0", [CORE_PORT_MAC, CORE_MAC], Ip::core);
        lab
    }

    /// A home network behind the subscriber, which becomes its NAT router. The home's host has
    /// the address [`HOME`], to which the gateway has no route.
    pub fn home_behind_nat(&self) -> Namespace {
        let home = Namespace::new();
        self.subscriber.sysctl("ipv4/ip_forward", "1");
        self.subscriber.ip(&format!(
            "link add lan type veth peer name eth0 netns {}
             address add 198.18.200.1/24 dev lan
             link set lan up",
            home.path()
        ));
        home.ip(&format!(
            "address add {HOME}/24 dev eth0\nlink set eth0 up\nroute add default via 198.18.200.1"
        ));
        self.subscriber.nft(
            "table ip nat {
                chain out { type nat hook postrouting priority srcnat; oifname eth0 ip saddr 198.18.200.0/24 masquerade random; }
             }",
        );
        home
    }

    /// Makes the access link, also after it was deleted.
    pub fn wire_access(&self) {
        self.wire(&self.subscriber, "acc0", [ACCESS_PORT_MAC, SUBSCRIBER_MAC], Ip::access);
    }

    fn wire(
        &self,
        host: &Namespace,
        port: &str,
        macs: [Mac; 2],
        address: fn(Ip, u8, u16) -> SocketAddr,
    ) {
        let [port_mac, host_mac] = macs.map(mac_text);
        let v4 = |host| address(Ip::V4, host, 0).ip();
        let v6 = |host| address(Ip::V6, host, 0).ip();
        self.gateway.ip(&format!(
            "link add {port} address {port_mac} type veth peer name eth0 address {host_mac} netns {}
             address add {}/24 dev {port}
             address add {}/64 dev {port} nodad
             link set {port} up",
            host.path(),
            v4(1),
            v6(1),
        ));
        host.ip(&format!(
            "address add {}/24 dev eth0
             address add {}/24 dev eth0
             address add {}/64 dev eth0 nodad preferred_lft 0
             address add {}/64 dev eth0 nodad
             link set eth0 up
             route add default via {}
             route add default via {}",
            v4(2),
            v4(3),
            v6(3),
            v6(2),
            v4(1),
            v6(1),
        ));
        if self.mode.is_xdp() {
            prepare_for_xdp(host, "eth0");
        }
        self.gateway.wait_for_link(port);
        host.wait_for_link("eth0");
    }
}

/// Makes the far end of a veth behave as a wire does: XDP needs finished checksums, and a
/// redirected frame needs the receiver to poll, which GRO makes it do.
pub fn prepare_for_xdp(host: &Namespace, link: &str) {
    host.exec(&format!("ethtool -K {link} tx off gro on"));
}
