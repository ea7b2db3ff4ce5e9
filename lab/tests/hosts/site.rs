//! What these tests add to the lab, and how they watch it.

use std::net::{IpAddr, SocketAddr};

use rwgate_dataplane::{Forward, layout::Verdict};
use rwgate_lab::{Gateway, Ip, Mode, Namespace, Udp, prepare_for_xdp, streams, until};

pub(crate) const ALL_ACCESS: &str = "[dataplane]\naccess = ['acc*']\n";

pub(crate) fn direct_modes() -> impl Iterator<Item = Mode> {
    Mode::each().filter(|mode| mode.forward == Forward::Direct)
}

/// An address on the further link. Host 1 is the gateway.
pub(crate) fn further(ip: Ip, host: u8, port: u16) -> SocketAddr {
    let address = match ip {
        Ip::V4 => IpAddr::from([198, 18, 1, host]),
        Ip::V6 => IpAddr::from([0x2001, 0xdb8, 0xb, 0, 0, 0, 0, host.into()]),
    };
    SocketAddr::new(address, port)
}

/// Host 2 of [`further`], behind a new interface of the gateway.
pub(crate) fn further_host(gateway: &Gateway, link: &str) -> Namespace {
    let host = Namespace::new();
    let router = &gateway.lab.gateway;
    router.ip(&format!(
        "link add {link} type veth peer name eth0 netns {}
         address add 198.18.1.1/24 dev {link}
         address add 2001:db8:b::1/64 dev {link} nodad
         link set {link} up",
        host.path()
    ));
    host.ip("address add 198.18.1.2/24 dev eth0
         address add 2001:db8:b::2/64 dev eth0 nodad
         link set eth0 up
         route add default via 198.18.1.1
         route add default via 2001:db8:b::1");
    prepare_for_xdp(&host, "eth0");
    router.wait_for_link(link);
    host.wait_for_link("eth0");
    host
}

/// The `filters` key for all that an address sends and receives.
pub(crate) fn all_of(socket: SocketAddr) -> String {
    format!("filters = ['permit both ip from {} to any']", socket.ip())
}

#[track_caller]
pub(crate) fn packets(gateway: &Gateway, session: &str, direction: &str) -> u64 {
    gateway.session(session)["rules"][0]["usage"]["traffic"][direction]["packets"].as_u64().unwrap()
}

/// Sends datagrams of 1,000 octets until ten are over the rule's rate, and returns how many passed.
#[track_caller]
pub(crate) fn flood(gateway: &Gateway, from: &Udp, to: SocketAddr, receiver: &Udp) -> usize {
    let before = gateway.pinned.packets(Verdict::RuleRate);
    until("the rule's rate holds", || {
        from.send(to, &[0; 1000]);
        gateway.pinned.packets(Verdict::RuleRate) >= before + 10
    });
    receiver.drain().len()
}

/// Waits until the programs have been told of something.
#[track_caller]
pub(crate) fn await_routing(gateway: &Gateway, field: &str, value: impl Into<serde_json::Value>) {
    let value = value.into();
    until(field, || gateway.pinned.lookup("routing", 0)[field] == value);
}

/// The packets that the gateway's stack has forwarded.
pub(crate) fn through_the_stack(gateway: &Gateway) -> u64 {
    let router = &gateway.lab.gateway;
    let counters = router.read("snmp6");
    let v6 = counters.split_whitespace().skip_while(|&word| word != "Ip6OutForwDatagrams").nth(1);
    streams::snmp(router, "Ip", "ForwDatagrams") + v6.unwrap().parse::<u64>().unwrap()
}

/// Has the gateway's access side take packets in batches, as a busy driver does. Only within a
/// batch can one overtake another.
pub(crate) fn receive_in_batches(gateway: &Gateway) {
    let script = "mount -t sysfs sysfs /sys; cd /sys/class/net/acc0; echo 2000000 >gro_flush_timeout; echo 100 >napi_defer_hard_irqs";
    gateway.lab.gateway.exec("ethtool -K acc0 gro on");
    rwgate_lab::output(
        gateway.lab.gateway.command("unshare").args(["--mount", "sh", "-ec", script]),
        "",
    );
}
