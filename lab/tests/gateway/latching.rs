//! Hosted NAT traversal.

use std::{net::SocketAddr, sync::Barrier, thread};

use rwgate_dataplane::layout::Verdict;
use rwgate_lab::{Gateway, HOME, Ip, Mode, NAPT, until};

use crate::steps::{Bound, Ends, bind, install, modify};

const LATCH: &str = "latch = 'latch'";

#[test]
fn a_phone_behind_a_real_nat_has_two_way_media_from_its_first_packet() {
    for mode in Mode::each() {
        let mut gateway = Gateway::with(mode, NAPT);
        let home = gateway.lab.home_behind_nat();
        let phone = home.udp(SocketAddr::new(HOME, 5004));
        let far = gateway.lab.core.udp(Ip::V6.core(2, 6004));
        let filters =
            format!("filters = ['permit both 17 from {HOME} 5004 to {} 6004']", far.address.ip());
        let ports = bind(&gateway, "s", phone.address, far.address, &format!("{LATCH}\n{filters}"));
        ports.carries(&phone, &far);
        assert_eq!(gateway.pinned.drops(), []);

        let latched: SocketAddr =
            serde_json::from_value(gateway.session("s")["latches"][0]["endpoint"].clone()).unwrap();
        assert_eq!(latched.ip(), Ip::V4.access(2, 0).ip());
        assert!(
            gateway
                .text("session show pd.lab.example;s")
                .contains(&format!("latched to  {latched}"))
        );
        let in_kernel = &gateway.pinned.lookup("latches", 1);
        assert_eq!(
            (&in_kernel["state"]["latched"], &in_kernel["first"]["port"]),
            (&"ToFirst".into(), &latched.port().into())
        );
        gateway
            .agent()
            .wait_for(&format!("latched session=pd.lab.example;s rule=r endpoint={latched}"));

        // The same with a one-sided binding, where the phone sends to the far end itself.
        let phone = home.udp(SocketAddr::new(HOME, 5006));
        let far = gateway.lab.core.udp(Ip::V4.core(2, 6006));
        let keys = format!(
            "{LATCH}\nbinding = ['{}']\nfilters = ['permit both 17 from {HOME} 5006 to 198.19.0.2 6006']",
            phone.address
        );
        let public = gateway.push(install("single", &keys)).bindings[0].output[0];
        assert_eq!(phone.reaches(far.address, &far).from, public);
        far.reaches(public, &phone);
        gateway.drops(
            Verdict::WrongSource,
            &gateway.lab.subscriber.udp(Ip::V4.access(3, 5006)),
            far.address,
        );
    }
}

#[test]
fn a_stranger_can_neither_inject_nor_take_over_but_a_relatch_admits_a_new_source() {
    for mode in Mode::each() {
        let gateway = Gateway::with(mode, NAPT);
        for ip in Ip::BOTH {
            let Ends { near: signalled, far } = Ends::new(&gateway, ip, 5000);
            let id = format!("{ip:?}");
            let [first, same_host, other_host] = [(2, 7000), (2, 7001), (3, 7000)]
                .map(|(host, port)| gateway.lab.subscriber.udp(ip.access(host, port)));
            let ports = bind(
                &gateway,
                &id,
                signalled.address,
                far.address,
                &format!("{LATCH}\nstatus = 'downlink'"),
            );
            far.reaches(ports.core, &signalled);
            // It latches with the gate closed too.
            gateway.drops(Verdict::GateClosed, &first, ports.access);
            far.reaches(ports.core, &first);
            for change in
                ["status = 'enabled'", "qos = { max = '1 Mbit/s' }", LATCH, "precedence = 5"]
            {
                gateway.push(modify(&id, change));
                gateway.drops(Verdict::WrongSource, &same_host, ports.access);
                gateway.drops(Verdict::WrongSource, &other_host, ports.access);
                assert_eq!(far.reaches(ports.core, &first).from, ports.access, "after {change}");
            }
            assert_eq!(gateway.session(&id)["rules"][0]["usage"]["refused"], 8);

            gateway.push(modify(&id, "latch = 'relatch'"));
            ports.carries(&first, &far);
            ports.carries(&other_host, &far);
            gateway.drops(Verdict::WrongSource, &first, ports.access);
            // Only the signalled endpoint itself may take over unasked.
            ports.carries(&signalled, &far);
            gateway.drops(Verdict::WrongSource, &other_host, ports.access);
            assert!(
                [first, same_host, other_host, far].iter().all(|socket| socket.drain().is_empty())
            );
        }
    }
}

#[test]
fn a_source_prefix_limits_who_may_latch() {
    for mode in Mode::each() {
        let gateway = Gateway::with(mode, NAPT);
        let ends = Ends::new(&gateway, Ip::V4, 5000);
        let keys = format!("{LATCH}\nfilters = ['permit both 17 from 198.18.0.3/32 to any']");
        let ports = bind(&gateway, "s", "0.0.0.0:0".parse().unwrap(), ends.far.address, &keys);
        gateway.drops(Verdict::WrongSource, &ends.near, ports.access);
        gateway.drops(Verdict::EndpointUnknown, &ends.far, ports.core);
        ports.carries(&gateway.lab.subscriber.udp(Ip::V4.access(3, 9)), &ends.far);
    }
}

#[test]
fn of_two_sources_that_race_exactly_one_wins_and_one_source_on_two_cpus_loses_nothing() {
    for mode in Mode::each() {
        let gateway = Gateway::with(mode, NAPT);
        let far = gateway.lab.core.udp(Ip::V6.core(2, 6000));
        let rivals = [2, 3].map(|host| gateway.lab.subscriber.udp(Ip::V6.access(host, 7000)));
        for round in 0..100 {
            let ports =
                bind(&gateway, &round.to_string(), "[::]:0".parse().unwrap(), far.address, LATCH);
            let senders = [0, round % 2];
            let start = Barrier::new(2);
            thread::scope(|scope| {
                for who in senders {
                    let rival = &rivals[usize::from(who)];
                    let start = &start;
                    scope.spawn(move || {
                        start.wait();
                        (0..5).for_each(|_| rival.send(ports.access, &[who]));
                    });
                }
            });
            let heard: Vec<_> = (0..if round % 2 == 0 { 10 } else { 5 })
                .map(|_| far.receive().payload[0])
                .collect();
            assert!(heard.iter().all(|&who| who == heard[0]), "{heard:?}");
            far.reaches(ports.core, &rivals[usize::from(heard[0])]);
        }
        until("every loser's packet is counted", || {
            gateway.pinned.drops() == [(Verdict::WrongSource, 250)]
        });
    }
}

#[test]
fn each_pair_of_a_rule_has_its_own_latch_and_a_new_family_starts_unlatched() {
    for mode in Mode::each() {
        // One port number on each address, so that the pairs' ports are equal.
        let pools = "[napt]\naccess = ['198.18.0.1', '198.18.5.1', '2001:db8:a::1']\ncore = ['198.19.0.1', '198.19.5.1']\nports = '20000-20001'";
        let gateway = Gateway::with(mode, pools);
        let audio = Ends::new(&gateway, Ip::V4, 5000);
        let video = Ends::new(&gateway, Ip::V4, 5010);
        let pairs = |first| {
            format!(
                "{LATCH}\nbinding = ['{first}', '{}', '198.18.9.9:19', '{}']",
                audio.far.address, video.far.address
            )
        };
        let ports = |answer: rwgate_pdpe::Answer| {
            [0, 2].map(|at| Bound {
                access: answer.bindings[0].output[at],
                core: answer.bindings[0].output[at + 1],
            })
        };
        let [first, second] = ports(gateway.push(install("s", &pairs("198.18.9.9:9"))));
        first.carries(&audio.near, &audio.far);
        second.carries(&video.near, &video.far);
        let [first, second] = ports(gateway.push(modify("s", &pairs("[2001:db8:a::9]:9"))));
        first.carries(&gateway.lab.subscriber.udp(Ip::V6.access(2, 5000)), &audio.far);
        video.far.reaches(second.core, &video.near);
    }
}

#[test]
fn a_one_sided_latch_leaves_other_unmatched_traffic_alone() {
    let gateway =
        Gateway::with(Mode::XDP_DIRECT, &format!("{NAPT}[dataplane]\nunmatched = 'pass'"));
    let phone = Ends::new(&gateway, Ip::V4, 5000);
    let other = Ends::new(&gateway, Ip::V4, 5002);
    let public =
        gateway.push(install("s", &format!("{LATCH}\nbinding = ['198.18.9.9:9']"))).bindings[0]
            .output[0];
    assert_eq!((phone.up().from, other.up().from), (public, other.near.address));
}
