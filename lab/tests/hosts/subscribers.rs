//! Packets that reach a subscriber from elsewhere than the core.

use rwgate_dataplane::layout::Verdict;
use rwgate_lab::{
    Gateway, Ip, Mode, NAPT,
    steps::{bind, install, modify},
    until,
};

use crate::site::{ALL_ACCESS, all_of, flood, further, further_host, packets};

#[test]
fn between_two_subscribers_the_senders_uplink_and_the_receivers_downlink_both_apply() {
    for mode in Mode::each() {
        let mut gateway = Gateway::prepare(mode, ALL_ACCESS);
        let other = further_host(&gateway, "acc1");
        gateway.launch();
        for ip in Ip::BOTH {
            let a = gateway.lab.subscriber.udp(ip.access(2, 5000));
            let b = other.udp(further(ip, 2, 5000));
            let [sender, receiver] = ["a", "b"].map(|name| format!("{name}{ip:?}"));
            gateway.push(install(&sender, &all_of(a.address)));
            gateway.drops(Verdict::Unmatched, &a, b.address);

            gateway
                .push(install(&receiver, &format!("{}\nqos = {{ dscp = 46 }}", all_of(b.address))));
            for _ in 0..20 {
                assert_eq!(a.reaches(b.address, &b).dscp(), 46);
            }
            assert_eq!(packets(&gateway, &sender, "uplink"), 21);
            assert_eq!(packets(&gateway, &receiver, "downlink"), 20);

            gateway.push(modify(&receiver, "status = 'disabled'"));
            gateway.drops(Verdict::GateClosed, &a, b.address);
            gateway.push(modify(&receiver, "status = 'enabled'\nfirewall = 'stateful'"));
            gateway.drops(Verdict::NoConnection, &a, b.address);
            b.reaches(a.address, &a);
            a.reaches(b.address, &b);
            gateway.push(modify(&receiver, "qos = { max = '1 bit/s', burst = 3500 }"));
            assert_eq!(flood(&gateway, &a, b.address, &b), 3);
        }
    }
}

#[test]
fn fragments_that_connection_tracking_puts_together_and_cuts_again_meet_the_receivers_downlink() {
    for mode in Mode::each() {
        let mut gateway = Gateway::prepare(mode, ALL_ACCESS);
        let other = further_host(&gateway, "acc1");
        gateway.lab.gateway.nft("table inet tracked { chain c { type filter hook forward priority 0; ct state new counter; }; }");
        gateway.launch();
        // A capture shares the buffers, which makes the kernel copy when it fragments.
        let _capture = gateway.lab.gateway.wire("acc0");
        for ip in Ip::BOTH {
            let a = gateway.lab.subscriber.udp(ip.access(2, 5000));
            let b = other.udp(further(ip, 2, 5000));
            gateway.push(install(&format!("a{ip:?}"), &all_of(a.address)));
            gateway.push(install(&format!("b{ip:?}"), &all_of(b.address)));
            a.send(b.address, &[1; 4000]);
            assert_eq!(b.receive().payload, [1; 4000]);
            gateway.push(modify(&format!("b{ip:?}"), "status = 'disabled'"));
            gateway.pinned.expect(Verdict::GateClosed, || a.send(b.address, &[2; 4000]));
            gateway.lab.gateway.udp(further(ip, 1, 53)).send(b.address, &[3; 4000]);
            assert_eq!(b.receive().payload, [3; 4000]);
        }
    }
}

#[test]
fn a_binding_whose_far_end_is_a_subscriber_meets_that_subscribers_downlink() {
    for mode in Mode::each() {
        let mut gateway = Gateway::prepare(mode, &format!("{NAPT}{ALL_ACCESS}"));
        let other = further_host(&gateway, "acc1");
        gateway.launch();
        let a = gateway.lab.subscriber.udp(Ip::V4.access(2, 5000));
        let b = other.udp(further(Ip::V4, 2, 5000));
        let ports = bind(&gateway, "a", a.address, b.address, "");
        gateway.push(install("b", &all_of(b.address)));
        for _ in 0..5 {
            a.reaches(ports.access, &b);
        }
        gateway.push(modify("b", "status = 'disabled'"));
        gateway.drops(Verdict::GateClosed, &a, ports.access);
        assert_eq!(b.drain(), []);
    }
}

#[test]
fn a_packet_from_an_unlisted_interface_meets_the_downlink_and_the_hosts_own_does_not() {
    for mode in Mode::each() {
        let gateway = Gateway::start(mode);
        let other = further_host(&gateway, "office0");
        for ip in Ip::BOTH {
            let near = gateway.lab.subscriber.udp(ip.access(2, 5000));
            let office = other.udp(further(ip, 2, 5000));
            gateway.drops(Verdict::Unmatched, &office, near.address);
            gateway.lab.gateway.udp(ip.access(1, 53)).reaches(near.address, &near);
            gateway.push(install(&format!("{ip:?}"), &all_of(near.address)));
            office.reaches(near.address, &near);
            assert_eq!(packets(&gateway, &format!("{ip:?}"), "downlink"), 1);
        }
    }
}

#[test]
fn a_packet_is_charged_once_behind_a_filter_that_overwrites_our_note() {
    for mode in Mode::each() {
        let gateway = Gateway::with(mode, ALL_ACCESS);
        let router = &gateway.lab.gateway;
        // Before Linux 6.6 our own filter has made the qdisc.
        router.exec("tc qdisc replace dev core0 clsact");
        router.exec(
            "tc filter add dev core0 ingress pref 9 protocol ip u32 match u32 0 0 flowid 1:7",
        );
        let near = gateway.lab.subscriber.udp(Ip::V4.access(2, 5000));
        let far = gateway.lab.core.udp(Ip::V4.core(2, 6000));
        gateway.push(install("s", &all_of(near.address)));
        far.reaches(near.address, &near);
        let before = packets(&gateway, "s", "downlink");
        for _ in 0..20 {
            far.reaches(near.address, &near);
        }
        assert_eq!(packets(&gateway, "s", "downlink") - before, 20);
        if mode != Mode::XDP_DIRECT && mode != Mode::TC_DIRECT {
            until("it is reported", || {
                gateway.json("status")["warnings"].to_string().contains("0x0e000000")
            });
            let _other = further_host(&gateway, "acc1");
            until("it is enforced", || gateway.text("status").contains("acc1"));
            far.reaches(near.address, &near);
            assert_eq!(packets(&gateway, "s", "downlink") - before, 21, "another link has come");
        }
    }
}
