//! Where a phone can be. The subscriber's namespace is the NAT router of two homes.
//!
//! ```text
//! home 192.168.1.2 --- 198.18.0.2 \                  / core 198.19.0.2, .3, 2001:db8:c::2
//! home 192.168.2.2 --- 198.18.0.4 - [acc0] gateway [core0]
//!        no NAT        198.18.0.3 /                  \ media server 10.0.0.2
//! ```

use std::net::{IpAddr, SocketAddr};

use crate::{Ip, Lab, Namespace};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    /// Behind a NAT that changes ports.
    Home,
    OtherHome,
    /// On the access side, with a public address.
    Access,
    Core,
    OtherCore,
    CoreIpv6,
    /// In the core, with its media at a private address to which the gateway has a route.
    MediaServer,
}

impl Place {
    pub fn is_on_access_side(self) -> bool {
        matches!(self, Self::Home | Self::OtherHome | Self::Access)
    }

    pub fn sip_address(self) -> IpAddr {
        match self {
            Self::Home => [192, 168, 1, 2].into(),
            Self::OtherHome => [192, 168, 2, 2].into(),
            Self::Access => Ip::V4.access(3, 0).ip(),
            Self::Core | Self::MediaServer => Ip::V4.core(2, 0).ip(),
            Self::OtherCore => Ip::V4.core(3, 0).ip(),
            Self::CoreIpv6 => Ip::V6.core(2, 0).ip(),
        }
    }

    pub fn media_address(self) -> IpAddr {
        if self == Self::MediaServer { [10, 0, 0, 2].into() } else { self.sip_address() }
    }

    /// Kamailio's end that faces this place. Its address is the gateway's on that side.
    pub fn proxy(self) -> SocketAddr {
        let ip = if self == Self::CoreIpv6 { Ip::V6 } else { Ip::V4 };
        if self.is_on_access_side() { ip.access(1, 5060) } else { ip.core(1, 5060) }
    }
}

/// Adds the places that the lab lacks, and returns the namespace of the homes.
pub(super) fn furnish(lab: &Lab) -> Namespace {
    let homes = Namespace::new();
    lab.subscriber.sysctl("ipv4/ip_forward", "1");
    lab.subscriber.ip(&format!(
        "link add lan type veth peer name eth0 netns {}
         address add 192.168.0.1/16 dev lan
         address add 198.18.0.4/24 dev eth0
         link set lan up",
        homes.path()
    ));
    homes.ip("address add 192.168.1.2/16 dev eth0
         address add 192.168.2.2/16 dev eth0
         link set eth0 up
         route add default via 192.168.0.1");
    lab.subscriber.nft(
        "table ip nat {
            chain out {
                type nat hook postrouting priority srcnat
                ip saddr 192.168.1.2 ip protocol udp snat to 198.18.0.2:50000-60000 random
                ip saddr 192.168.2.2 ip protocol udp snat to 198.18.0.4:50000-60000 random
            }
         }",
    );
    lab.core.ip("address add 10.0.0.2/32 dev eth0");
    lab.gateway.ip("route add 10.0.0.2 via 198.19.0.2");
    lab.subscriber.wait_for_link("lan");
    homes.wait_for_link("eth0");
    homes
}
