//! Path selection.

use rwgate_dataplane::layout::Verdict;
use rwgate_lab::{Gateway, Ip, Mode, NAPT, eventually, prepare_for_xdp, until};

use crate::steps::{Ends, binding, bound, rule, step};

const PATHS: &str = "
[[path]]
logical_access_id = 'tagged'
interface = 'acc0'
vlan = 100
[[path]]
physical_access_id = 'second'
interface = 'acc1'
";

#[test]
fn a_rules_downlink_leaves_with_the_tag_of_its_access_line() {
    for mode in Mode::each() {
        let gateway = Gateway::with(mode, &format!("{NAPT}{PATHS}"));
        let wire = gateway.lab.subscriber.wire("eth0");
        let tag_of = |data: &[u8]| {
            eventually("the frame is on the wire", || {
                wire.drain().into_iter().find(|(frame, _)| frame.ends_with(data))
            })
            .1
        };
        for ip in Ip::BOTH {
            let [tagged, plain, translated] =
                [5000, 5002, 5004].map(|port| Ends::new(&gateway, ip, port));
            let on_line = |name: &str, keys: &str| {
                gateway.push(step(
                    "pir",
                    &format!("{name}{ip:?}"),
                    &format!("logical_access = 'tagged'{}", rule("r", keys)),
                ))
            };
            on_line("tagged", &tagged.filter());
            let ports =
                bound(&on_line("bound", &binding(translated.near.address, translated.far.address)));
            gateway.push(step("pir", &format!("plain{ip:?}"), &rule("r", &plain.filter())));
            for (ends, to, tag) in [
                (&tagged, tagged.near.address, Some(100)),
                (&plain, plain.near.address, None),
                (&translated, ports.core, Some(100)),
            ] {
                for data in
                    [b"the first, for an unknown neighbour", b"the second, for a neighbour we know"]
                {
                    ends.far.send(to, data);
                    assert_eq!(tag_of(data), tag);
                }
            }
            tagged.up();
        }
        let answer = gateway.ask(step(
            "pir",
            "lost",
            &format!("logical_access = 'nowhere'{}", rule("r", crate::steps::EVERYTHING)),
        ));
        assert!(
            answer.result == 5004 && answer.error_message.as_ref().unwrap().contains("nowhere"),
            "{answer}"
        );
    }
}

#[test]
fn a_path_overrides_the_route_and_follows_its_interface() {
    for mode in Mode::each() {
        let gateway = Gateway::with(mode, PATHS);
        let lab = &gateway.lab;
        let ends = Ends::new(&gateway, Ip::V4, 5000);
        gateway.push(step(
            "pir",
            "s",
            &format!("physical_access = 'second'{}", rule("r", &ends.filter())),
        ));
        gateway.drops(Verdict::NoRoute, &ends.far, ends.near.address);
        lab.gateway.ip(&format!(
            "link add acc1 type veth peer name eth1 netns {}\nlink set acc1 up",
            lab.subscriber.path()
        ));
        lab.subscriber.ip("link set eth1 up");
        prepare_for_xdp(&lab.subscriber, "eth1");
        let second = lab.subscriber.wire("eth1");
        until("the packet takes the new interface", || {
            ends.far.send(ends.near.address, b"second line");
            second.drain().iter().any(|(frame, _)| frame.ends_with(b"second line"))
        });
        assert_eq!(ends.near.receive().payload, b"second line");
    }
}
