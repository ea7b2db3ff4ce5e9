//! Subscribers behind netfilter's NAT.

use rwgate_dataplane::{Forward, layout::Verdict};
use rwgate_lab::{
    Gateway, Ip, Mode, NAPT,
    steps::{Ends, abort, bind, install, modify, rule, step},
    streams,
};

use crate::site::{all_of, await_routing, flood, further, further_host, packets};

fn translate(gateway: &Gateway, arriving: &str, leaving: &str) {
    gateway.lab.gateway.nft(&format!(
        "table inet nat {{
            chain arriving {{ type nat hook prerouting priority -100; {arriving}
            }}
            chain leaving {{ type nat hook postrouting priority 100; {leaving}
            }}
         }}"
    ));
    await_routing(gateway, "has_nat", [true, true]);
}

const MASQUERADE: &str = "oifname core0 masquerade";

#[test]
fn behind_masquerade_the_downlink_is_gated_policed_and_counted_by_the_subscribers_address() {
    for mode in Mode::each() {
        let gateway = Gateway::start(mode);
        translate(&gateway, "", MASQUERADE);
        for ip in Ip::BOTH {
            let Ends { near, far } = Ends::new(&gateway, ip, 5000);
            let id = format!("{ip:?}");
            gateway.push(install(&id, &format!("{}\nqos = {{ dscp = 10 }}", all_of(near.address))));
            let public = near.reaches(far.address, &far).from;
            assert_eq!(public.ip(), ip.core(1, 0).ip());
            for _ in 0..10 {
                assert_eq!(far.reaches(public, &near).dscp(), 10);
            }
            assert_eq!(
                [packets(&gateway, &id, "uplink"), packets(&gateway, &id, "downlink")],
                [1, 10]
            );
            far.send(public, &[7; 4000]);
            assert_eq!(near.receive().payload, [7; 4000]);

            let server = streams::listen(&gateway.lab.core, ip.core(2, 80));
            let [client, server] =
                streams::connect(&gateway.lab.subscriber, ip.access(2, 0), ip.core(2, 80), &server);
            streams::pour(&server, &client, &streams::noise(300_000));
            streams::close(&[client, server]);

            gateway.push(modify(&id, "qos = { max = '1 bit/s', burst = 3500 }"));
            assert_eq!(flood(&gateway, &far, public, &near), 3);
            gateway.push(abort(&id));
            gateway.drops(Verdict::Unmatched, &far, public);
            assert_eq!(near.drain(), []);
        }
        let says_so = gateway.json("status")["warnings"].to_string().contains("NAT rules");
        assert_eq!(says_so, mode.forward == Forward::Direct);
    }
}

#[test]
fn a_reply_to_a_masqueraded_port_of_the_pool_arrives_also_where_a_binding_holds_the_port() {
    for mode in Mode::each() {
        let gateway = Gateway::with(mode, NAPT);
        translate(&gateway, "", MASQUERADE);
        let call = Ends::new(&gateway, Ip::V4, 5000);
        let ports = bind(&gateway, "call", call.near.address, call.far.address, "");
        let far = gateway.lab.core.udp(Ip::V4.core(3, 53));
        gateway.push(install("s", &all_of(Ip::V4.access(3, 0))));
        let unbound = if ports.core.port() == 25000 { 25002 } else { 25000 };
        for port in [unbound, ports.core.port()] {
            let near = gateway.lab.subscriber.udp(Ip::V4.access(3, port));
            let public = near.reaches(far.address, &far).from;
            assert_eq!(public, Ip::V4.core(1, port));
            far.reaches(public, &near);
            // Sending to a call's far end from the call's port does not take the call over.
            near.reaches(call.far.address, &call.far);
            ports.carries(&call.near, &call.far);
        }
        gateway.drops(Verdict::NoBinding, &call.far, Ip::V4.core(1, 19_999 + 2 * 2222));
    }
}

#[test]
fn nat_to_addresses_that_are_only_routed_to_the_gateway_meets_the_policy_and_opens_nothing() {
    for mode in Mode::each() {
        let gateway = Gateway::start(mode);
        gateway.lab.gateway.ip("route add default via 198.19.0.2");
        translate(
            &gateway,
            "ip daddr 198.19.9.8 dnat ip to 198.18.0.2",
            "oifname core0 ip saddr 198.18.0.0/24 snat ip to 198.19.9.9",
        );
        let Ends { near, far } = Ends::new(&gateway, Ip::V4, 5000);
        let one_to_one = "198.19.9.8:5001".parse().unwrap();
        gateway.drops(Verdict::Unmatched, &far, one_to_one);
        gateway.push(install("s", &all_of(near.address)));
        far.reaches(one_to_one, &gateway.lab.subscriber.udp(Ip::V4.access(2, 5001)));
        let public = near.reaches(far.address, &far).from;
        far.reaches(public, &near);
        assert_eq!(packets(&gateway, "s", "downlink"), 2);

        let office = further_host(&gateway, "office0").udp(further(Ip::V4, 2, 9));
        gateway.lab.gateway.ip("link set office0 mtu 1300");
        gateway.pinned.expect(Verdict::Unmatched, || far.send(office.address, &[0; 1400]));

        let returning = gateway.lab.core.wire("eth0");
        gateway.lab.gateway.sysctl("ipv4/conf/all/send_redirects", "0");
        gateway.lab.gateway.sysctl("ipv4/conf/core0/send_redirects", "0");
        gateway.drops(Verdict::Unmatched, &far, "198.19.9.7:9".parse().unwrap());
        assert!(!returning.drain().iter().any(|(frame, _)| frame.ends_with(b"must not arrive")));
    }
}

#[test]
fn a_packet_for_the_host_that_nat_sends_on_meets_its_senders_uplink() {
    for mode in Mode::each() {
        let gateway = Gateway::start(mode);
        translate(&gateway, "iifname acc0 udp dport 6000 dnat ip to 198.19.0.2", MASQUERADE);
        let Ends { near, far } = Ends::new(&gateway, Ip::V4, 5000);
        let resolver = Ip::V4.access(1, 6000);
        gateway.drops(Verdict::Unmatched, &near, resolver);
        gateway.push(install("s", &all_of(near.address)));
        let public = near.reaches(resolver, &far).from;
        far.reaches(public, &near);
        assert_eq!([packets(&gateway, "s", "uplink"), packets(&gateway, "s", "downlink")], [1, 1]);
    }
}

#[test]
fn behind_masquerade_a_rules_path_still_carries_its_downlink() {
    for mode in Mode::each() {
        let gateway = Gateway::with(
            mode,
            "[[path]]\nlogical_access_id = 'line'\ninterface = 'acc0'\nvlan = 100",
        );
        translate(&gateway, "", MASQUERADE);
        let Ends { near, far } = Ends::new(&gateway, Ip::V4, 5000);
        gateway.push(step(
            "pir",
            "s",
            &format!("logical_access = 'line'{}", rule("r", &all_of(near.address))),
        ));
        let public = near.reaches(far.address, &far).from;
        let wire = gateway.lab.subscriber.wire("eth0");
        far.send(public, b"on the line");
        let (frame, tag) = rwgate_lab::eventually("it arrives", || {
            wire.drain().into_iter().find(|(frame, _)| frame.ends_with(b"on the line"))
        });
        assert_eq!((tag, frame[22]), (Some(100), 63));
        assert_eq!(packets(&gateway, "s", "downlink"), 1);
    }
}
