//! What needs the tunnels and ciphers of Debian's kernels.

use rwgate_dataplane::layout::Verdict;
use rwgate_lab::{
    Gateway, Ip, Mode, NAPT, Namespace,
    steps::{EVERYTHING, Ends, bind, install, modify},
};

use crate::site::{all_of, packets};

/// A pair of security associations between two addresses.
fn associate(namespace: &Namespace, [a, b]: [&str; 2], more: &str) {
    for (from, to) in [(a, b), (b, a)] {
        namespace.ip(&format!("xfrm state add src {from} dst {to} proto esp spi 7 mode tunnel enc cipher_null \"\" auth sha256 0x{} {more}", "07".repeat(32)));
    }
}

/// Policies that tunnel what goes from `inner[0]` to `inner[1]` and back.
fn protect(namespace: &Namespace, [own, peer]: [&str; 2], [near, far]: [&str; 2], more: &str) {
    namespace.ip(&format!("xfrm policy add src {near} dst {far} dir out {more} tmpl src {own} dst {peer} proto esp mode tunnel"));
    for way in ["in", "fwd"] {
        namespace.ip(&format!("xfrm policy add src {far} dst {near} dir {way} {more} tmpl src {peer} dst {own} proto esp mode tunnel"));
    }
}

#[test]
#[ignore = "needs ESP: `cargo xtask vm` runs it"]
fn translated_and_plain_packets_cross_the_core_inside_esp() {
    for mode in Mode::each() {
        let mut gateway = Gateway::prepare(mode, NAPT);
        let lab = &gateway.lab;
        let [own, peer] = ["198.19.0.1", "198.19.0.3"];
        for namespace in [&lab.gateway, &lab.core] {
            associate(namespace, [own, peer], "");
        }
        protect(&lab.gateway, [own, peer], ["198.18.0.0/15", "198.19.0.2"], "");
        protect(&lab.core, [peer, own], ["198.19.0.2", "198.18.0.0/15"], "");
        gateway.launch();
        let wire = gateway.lab.core.wire("eth0");
        let ends = Ends::new(&gateway, Ip::V4, 5000);
        gateway.push(install("plain", &ends.filter()));
        let ports = bind(&gateway, "bound", ends.near.address, ends.far.address, "");
        for _ in 0..3 {
            // The core's own policy would refuse them in clear.
            ports.carries(&ends.near, &ends.far);
            drop((ends.up(), ends.down()));
        }
        assert_eq!(
            wire.drain()
                .iter()
                .filter(|(frame, _)| frame[12..14] == [8, 0] && frame[23] == 50)
                .count(),
            6
        );
        assert_eq!(
            [packets(&gateway, "plain", "uplink"), packets(&gateway, "plain", "downlink")],
            [3, 3]
        );
    }
}

#[test]
#[ignore = "needs GRE, xfrm and vti devices: `cargo xtask vm` runs it"]
fn packets_of_tunnels_that_leave_their_outer_headers_in_front_are_parsed_rightly() {
    let [own, peer] = ["198.18.0.1", "198.18.0.2"];
    let any = ["0.0.0.0/0"; 2];
    for kind in ["gre", "xfrm", "vti"] {
        eprintln!("{kind}");
        let mut gateway = Gateway::prepare(Mode::TC_KERNEL, "[dataplane]\naccess = ['tunnel']");
        let lab = &gateway.lab;
        for (namespace, link, [own, peer], host) in
            [(&lab.gateway, "acc0", [own, peer], 1), (&lab.subscriber, "eth0", [peer, own], 2)]
        {
            let device = match kind {
                "gre" => format!("local {own} key 7"),
                "xfrm" => format!("dev {link} if_id 7"),
                _ => format!("local {own} remote {peer} key 7"),
            };
            namespace.ip(&format!("link add tunnel type {kind} {device}\naddress add 198.18.7.{host}/24 dev tunnel\nlink set tunnel up"));
            if kind == "gre" {
                namespace.ip(&format!("neigh add 198.18.7.{} lladdr {peer} dev tunnel", 3 - host));
            } else {
                let selector = if kind == "xfrm" { "if_id 7" } else { "mark 7" };
                associate(namespace, [own, peer], selector);
                protect(namespace, [own, peer], any, selector);
            }
        }
        lab.subscriber.ip("route add 198.19.0.0/24 via 198.18.7.1");
        gateway.launch();
        let near = gateway.lab.subscriber.udp("198.18.7.2:5000".parse().unwrap());
        let ends = Ends { near, far: gateway.lab.core.udp(Ip::V4.core(2, 6000)) };
        gateway.drops(Verdict::Unmatched, &ends.near, ends.far.address);
        gateway.push(install("s", &format!("{}\nqos = {{ dscp = 46 }}", ends.filter())));
        assert_eq!([ends.up().dscp(), ends.down().dscp()], [46, 46]);
        gateway.push(modify("s", &format!("{}\nstatus = 'disabled'", all_of(ends.near.address))));
        gateway.drops(Verdict::GateClosed, &ends.near, ends.far.address);
    }
}

#[test]
#[ignore = "needs IP-in-IP: `cargo xtask vm` runs it"]
fn a_route_that_encapsulates_carries_translated_and_plain_packets() {
    for mode in Mode::each() {
        let mut gateway = Gateway::prepare(mode, NAPT);
        let lab = &gateway.lab;
        lab.gateway.ip("link add outer type ipip external\nlink set outer up\nroute add 198.19.0.2 encap ip dst 198.19.0.3 dev outer");
        lab.core
            .ip("link add outer type ipip local 198.19.0.3 remote 198.19.0.1\nlink set outer up");
        gateway.launch();
        let tunnel = gateway.lab.core.wire("outer");
        let ends = Ends::new(&gateway, Ip::V4, 5000);
        gateway.push(install("plain", EVERYTHING));
        let ports = bind(&gateway, "bound", ends.near.address, ends.far.address, "");
        ends.up();
        assert_eq!(ends.near.reaches(ports.access, &ends.far).from, ports.core);
        assert_eq!(tunnel.drain().len(), 2);
        assert!(gateway.text("check").contains("198.19.0.2/32"));
    }
}
