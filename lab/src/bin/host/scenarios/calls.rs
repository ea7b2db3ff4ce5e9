//! The packaged call server, set up as the manual does for a host with one NIC.

use std::net::SocketAddr;

use rwgate_lab::Ip;

use crate::{
    flow::soon,
    host::{CONFIGURATION, Host},
};

const ONE_NIC: &str = r#"[diameter]
origin_host = "pe.lab.example"
origin_realm = "lab.example"
peer = [{ host = "pd.lab.example", realm = "lab.example", connect = "tcp://127.0.0.1:3868" }]

[dataplane]
access = ["acc0"]
core = []
max_rules = 4096
max_connections = 4096

[napt]
access = ["198.18.0.1"]
core = ["198.18.0.1"]
ports = "20000-29999""#;

/// Sends a command from the guest's loopback, and returns the reply.
fn ask(host: &Host, command: &str, keys: &str) -> String {
    let message =
        format!("{command} d7:call-id1:c7:command{}:{command}8:from-tag1:a{keys}e", command.len());
    host.run(&format!(
        "printf %s '{message}' > /run/ng
         bash -c 'exec 3<>/dev/udp/127.0.0.1/2223; cat /run/ng >&3; timeout 30 dd bs=64K count=1 <&3'"
    ))
}

/// The gateway's port in the SDP that goes to the other phone.
fn negotiate(host: &Host, command: &str, keys: &str, phone: SocketAddr) -> SocketAddr {
    let sdp = format!("v=0\nc=IN IP4 {}\nm=audio {} RTP/AVP 8\n", phone.ip(), phone.port());
    let reply = ask(host, command, &format!("{keys}3:sdp{}:{sdp}", sdp.len()));
    let port = reply.split("m=audio ").nth(1).and_then(|rest| rest.split(' ').next()?.parse().ok());
    SocketAddr::new(host.links.access.address(Ip::V4, 1), port.expect(&reply))
}

pub(super) fn a_call_over_ng_outlives_a_kill_of_the_packaged_server(host: &mut Host) {
    host.install();
    host.afterwards(
        "systemctl disable --now rwgate-pdpe rwgate
         rwgate detach
         rm -rf /var/lib/rwgate/* /var/lib/rwgate-pdpe/*",
    );
    host.run(&format!(
        "cat > {CONFIGURATION} <<'END'\n{ONE_NIC}\nEND
         systemctl enable --now rwgate-pdpe rwgate"
    ));
    soon("the agent has connected", || host.status()["peers"][0]["state"] == "open");
    let link = &host.links.access;
    let [alice, bob] =
        [4000, 4002].map(|port| link.namespace.udp((link.address(Ip::V4, 2), port).into()));
    let for_bob = negotiate(host, "offer", "", alice.address);
    let for_alice = negotiate(host, "answer", "6:to-tag1:b", bob.address);
    let talk = || {
        for (from, port, to) in [(&alice, for_alice, &bob), (&bob, for_bob, &alice)] {
            to.drain();
            soon("a phone hears the other, marked EF", || {
                from.send(port, &[0x80; 172]);
                to.drain().iter().any(|datagram| datagram.dscp() == 46)
            });
        }
    };
    talk();

    host.run("systemctl kill --signal KILL rwgate-pdpe");
    soon("systemd has started the server again", || {
        host.succeeds("rwgate-pdpe calls | grep -w ng")
    });
    talk();
    assert!(ask(host, "delete", "").contains("6:totals"));
    assert_eq!(host.run("rwgate sessions --json"), "[]");
}
