//! The guard: a listed interface forwards nothing while the programs are not on it.

mod before_the_agent;
mod with_the_agent;

use rwgate_lab::{Gateway, Ip, Namespace, Udp, steps::Ends, until};

/// A host on a link of its own, which is 198.18.NETWORK.0/24.
struct Neighbour {
    socket: Udp,
    _namespace: Namespace,
}

impl Neighbour {
    fn on(gateway: &Gateway, link: &str, network: u8) -> Self {
        Self::behind(gateway, link, "", link, network)
    }

    /// The `ip` commands in `stack` put the device `routed` on top of the link.
    fn behind(gateway: &Gateway, link: &str, stack: &str, routed: &str, network: u8) -> Self {
        let namespace = Namespace::new();
        gateway.lab.gateway.ip(&format!(
            "link add {link} up type veth peer name eth0 netns {}
             {stack}
             address add 198.18.{network}.1/24 dev {routed}",
            namespace.path()
        ));
        namespace.ip(&format!(
            "address add 198.18.{network}.2/24 dev eth0
             link set eth0 up
             route add default via 198.18.{network}.1"
        ));
        let socket = namespace.udp(([198, 18, network, 2], 5000).into());
        let own = gateway.lab.gateway.udp(([198, 18, network, 1], 0).into());
        until("the new link carries packets", || {
            socket.send(own.address, b"hello");
            !own.drain().is_empty()
        });
        Self { socket, _namespace: namespace }
    }
}

/// Whether a datagram crosses the gateway. One for the gateway itself follows it and is answered
/// over the receiver's link, which shows that the host is reachable and ends the wait.
#[track_caller]
fn crosses(gateway: &Gateway, from: &Udp, to: &Udp) -> bool {
    let own = if from.address.is_ipv4() { Ip::V4 } else { Ip::V6 }.core(1, 0);
    let own = gateway.lab.gateway.udp(own);
    // The first round resolves the neighbours.
    for payload in [&b"first"[..], b"second"] {
        from.send(to.address, b"transit");
        from.reaches(own.address, &own);
        own.send(to.address, payload);
    }
    let mut crossed = false;
    loop {
        match &to.receive().payload[..] {
            b"transit" => crossed = true,
            b"second" => return crossed,
            _ => {}
        }
    }
}

#[track_caller]
fn assert_forwarding(gateway: &Gateway, expected: bool) {
    for ip in Ip::BOTH {
        let Ends { near, far } = Ends::new(gateway, ip, 5100);
        assert_eq!(crosses(gateway, &near, &far), expected, "uplink, {ip:?}");
        assert_eq!(crosses(gateway, &far, &near), expected, "downlink, {ip:?}");
    }
}

#[track_caller]
fn assert_closed(gateway: &Gateway) {
    assert_forwarding(gateway, false);
}

#[track_caller]
fn assert_open(gateway: &Gateway) {
    assert_forwarding(gateway, true);
}

fn tables(gateway: &Gateway) -> String {
    gateway.lab.gateway.exec("nft list tables")
}
