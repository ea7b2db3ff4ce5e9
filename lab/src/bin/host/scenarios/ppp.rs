//! The real pppd, with its peer in a namespace of the guest, at the other end of a pty.

use std::net::SocketAddr;

use rwgate_lab::Ip;

use crate::{flow::soon, host::Host};

const SUBSCRIBER: &str = "198.18.9.2";
/// Only the subscriber's own session permits it.
const GRANTED: u16 = 8000;
const REFUSED: u16 = 8001;

pub(super) fn pppd_opens_and_closes_a_session_through_the_hooks(host: &mut Host) {
    host.enforce("auto");
    let policy = format!(
        "[[subscriber]]\n[[subscriber.rule]]\nname = 'r'
         filters = ['permit both 17 from {{address}} to any {GRANTED}']"
    );
    host.server.set_policy(policy.parse().expect("the policy is valid"));
    soon("the peer is up", || host.status()["peers"][0]["state"] == "open");

    host.afterwards("systemctl stop lab-ppp; ip netns delete home; rm /etc/ppp/ip-*.d/ppp-ip-*");
    let options = "noauth nodetach noccp novj noipv6 lcp-echo-interval 0";
    let peer = format!(
        "ip netns exec home pppd notty {options} noipdefault ifname wan \
         ip-up-script /bin/true ip-down-script /bin/true"
    );
    host.run(&format!(
        "ln -s /usr/share/rwgate/hooks/ppp-ip-up /etc/ppp/ip-up.d
         ln -s /usr/share/rwgate/hooks/ppp-ip-down /etc/ppp/ip-down.d
         ip netns add home
         systemd-run --collect --unit lab-ppp --property KillMode=mixed \
             pppd {options} ifname ppp7 198.18.9.1:{SUBSCRIBER} pty '{peer}'"
    ));
    let show = format!("rwgate --json session show {SUBSCRIBER}");
    soon("the hook has opened a session", || host.attempt(&show).1.contains("\"open\""));
    assert_eq!(host.hook_of("ppp7"), "tc");
    soon("the peer is up", || host.succeeds("ip -n home route add default dev wan"));

    let core = &host.links.core;
    let far = core.address(Ip::V4, 2);
    let [refused, granted] =
        [REFUSED, GRANTED].map(|port| core.namespace.udp(SocketAddr::new(far, port)));
    let mut arrived = Vec::new();
    soon("a packet from the subscriber arrives", || {
        host.run(&format!(
            "ip netns exec home bash -c 'for port in {REFUSED} {GRANTED}; do echo > /dev/udp/{far}/$port; done'"
        ));
        arrived = granted.drain();
        !arrived.is_empty()
    });
    assert_eq!(refused.drain(), []);

    // The subscriber's socket has closed, so its stack counts what comes back.
    refused.send(arrived[0].from, b"down");
    granted.send(arrived[0].from, b"down");
    let delivered = || {
        let counters = host.run("ip netns exec home nstat -asz UdpNoPorts | tail -1");
        counters.split_whitespace().nth(1).expect("it has a value").to_owned()
    };
    soon("a packet reaches the subscriber", || delivered() != "0");
    assert_eq!(delivered(), "1");

    host.run("systemctl stop lab-ppp");
    soon("the hook has closed the session", || !host.succeeds(&show));
}
