//! Offloads, qdiscs and routing that keep the policy from holding in full.

use rwgate_lab::{Gateway, Mode, NAPT};

use crate::reports::{self, Level};

/// Makes a change and undoes it, while the agent runs.
#[track_caller]
fn comes_and_goes(gateway: &Gateway, kind: &str, words: &str, change: &str, undo: &str) {
    assert_eq!(reports::checked(gateway, words), None);
    gateway.lab.gateway.exec(change);
    assert_eq!(reports::checked(gateway, words).unwrap(), "warning");
    reports::begins(gateway, Level::Warning, kind, words);
    gateway.lab.gateway.exec(undo);
    reports::ends(gateway, Level::Warning, kind);
}

#[test]
fn rx_gro_list_is_reported_while_it_is_on_also_below_a_listed_device() {
    for access in ["acc0", "upper"] {
        let mut gateway =
            Gateway::prepare(Mode::TC_KERNEL, &format!("dataplane.access = ['{access}']"));
        gateway.lab.gateway.ip("link add upper link acc0 type macvlan");
        gateway.launch();
        let undo = "ethtool -K acc0 rx-gro-list off";
        comes_and_goes(&gateway, "gro_list", undo, "ethtool -K acc0 gro on rx-gro-list on", undo);
    }
}

#[test]
fn stripped_tags_and_bypassed_qdiscs_are_reported_only_where_xdp_redirects() {
    let htb = "tc qdisc add dev core0 root handle 1: htb";
    for (mode, settings, redirects) in [
        (Mode::XDP_DIRECT, "", true),
        (Mode::XDP_KERNEL, NAPT, true),
        (Mode::XDP_KERNEL, "", false),
        (Mode::TC_DIRECT, NAPT, false),
    ] {
        let mut gateway = Gateway::prepare(mode, settings);
        for link in ["acc0", "core0"] {
            let tags = format!("ethtool -K {link} rxvlan off rx-vlan-stag-hw-parse off");
            gateway.lab.gateway.exec(&tags);
        }
        if redirects {
            gateway.launch();
            let undo = "ethtool -K acc0 rxvlan off";
            comes_and_goes(&gateway, "vlan_offload", undo, "ethtool -K acc0 rxvlan on", undo);
            let undo = "tc qdisc del dev core0 root";
            comes_and_goes(&gateway, "qdisc_bypassed", "egress qdisc htb", htb, undo);
        } else {
            gateway.lab.gateway.exec("ethtool -K acc0 rxvlan on");
            gateway.lab.gateway.exec(htb);
            gateway.launch();
            assert_eq!(gateway.json("status")["warnings"], serde_json::json!([]));
        }
    }
}

#[test]
fn a_reload_that_makes_xdp_redirect_brings_the_warnings_with_it() {
    let mut gateway = Gateway::prepare(Mode::XDP_KERNEL, "");
    gateway.lab.gateway.exec("tc qdisc add dev core0 root tbf rate 1mbit burst 9k latency 50ms");
    gateway.launch();
    gateway.reload("dataplane.forward = 'direct'");
    reports::begins(&gateway, Level::Warning, "qdisc_bypassed", "egress qdisc tbf");
    gateway.reload("");
    reports::ends(&gateway, Level::Warning, "qdisc_bypassed");
}

#[test]
fn routing_that_direct_or_translated_packets_cannot_follow_is_reported() {
    let gateway = Gateway::with(Mode::TC_DIRECT, NAPT);
    let [add, delete] = ["add", "del"].map(|verb| format!("ip rule {verb} fwmark 7 lookup 100"));
    comes_and_goes(&gateway, "not_direct", "although `forward`", &add, &delete);
    comes_and_goes(&gateway, "unmarked_bindings", "get no firewall mark", &add, &delete);
    gateway.lab.gateway.ip("xfrm policy add dst 198.19.9.0/24 dir out tmpl proto esp");
    let [add, delete] = ["add", "del"].map(|verb| format!("ip rule {verb} iif acc0 lookup 100"));
    comes_and_goes(&gateway, "rules_by_interface", "as arriving on lo", &add, &delete);
}

#[test]
fn ipsec_policies_that_do_not_fit_are_a_problem_until_they_go() {
    let gateway = Gateway::start(Mode::TC_KERNEL);
    let policy = |n: u32| {
        format!("xfrm policy add dst 10.{}.{}.0/24 dir out tmpl proto esp\n", n / 256, n % 256)
    };
    gateway.lab.gateway.ip(&(0..5000).map(policy).collect::<String>());
    reports::begins(&gateway, Level::Problem, "ipsec_policies", "do not fit");
    gateway.lab.gateway.ip("xfrm policy flush");
    reports::ends(&gateway, Level::Problem, "ipsec_policies");
}
