//! Pull mode and the other session procedures, each once with packets.

use rwgate_dataplane::layout::Verdict;
use rwgate_diameter::avp;
use rwgate_lab::{
    Gateway, Ip, Mode, NAPT,
    chaos::{Stream, under_traffic},
    steps::{EVERYTHING, Ends, abort, install, modify, rule, step},
    until,
};
use rwgate_pdpe::{CreditRequest, RequestType};

use crate::refusal;

const GRANT_ALL: &str = "[[subscriber]]\n[[subscriber.rule]]\nname = 'r'\nfilters = ['permit both ip from any to any']\nqos = { dscp = 10 }";

fn serving(mode: Mode, settings: &str, policy: &str) -> Gateway {
    let gateway = Gateway::with(mode, settings);
    gateway.server().set_policy(policy.parse().unwrap());
    until("the peer is up", || gateway.json("status")["peers"][0]["state"] == "open");
    gateway
}

#[track_caller]
fn next_ccr(gateway: &Gateway, kind: RequestType) -> CreditRequest {
    let ccr = gateway.server().next_ccr().unwrap();
    assert_eq!(ccr.kind, kind, "{}", ccr.message);
    ccr
}

#[test]
fn a_hook_opens_updates_and_closes_a_session_whose_rules_cover_only_its_address() {
    let policy = GRANT_ALL.replacen('\n', "\nuser = 'alice'\nevents = ['rat-change']\n", 1);
    let gateway = serving(Mode::XDP_DIRECT, "[metering]\ncharging_address = '198.19.0.1'", &policy);
    let v4 = Ends::new(&gateway, Ip::V4, 5000);
    let v6 = Ends::new(&gateway, Ip::V6, 5000);
    assert!(
        refusal(&gateway, "session open --address 198.18.0.2 --user mallory", 5)
            .contains("refused")
    );
    next_ccr(&gateway, RequestType::Initial);
    gateway.drops(Verdict::Unmatched, &v4.near, v4.far.address);

    let open = "session open --address 198.18.0.2 --address 2001:db8:a::2 --user alice --imsi 00101 --apn web --interface acc0 \
                --logical-access-id line7 --bearer b1 --qci 8 --max-uplink 2Mbit/s --rat-type 3";
    let id = gateway.text(open).trim().to_owned();
    let ccr = next_ccr(&gateway, RequestType::Initial);
    assert_eq!(
        (&ccr.session_id, ccr.subscriber.imsi.as_deref(), ccr.subscriber.apn.as_deref()),
        (&id, Some("00101"), Some("web"))
    );
    for told in ["line7", "b1", "2000000", "Access-Network-Charging-Address", "3GPP-RAT-Type"] {
        assert!(ccr.message.to_string().contains(told), "{told} is not in {}", ccr.message);
    }
    assert_eq!([v4.up(), v4.down(), v6.up(), v6.down()].map(|datagram| datagram.dscp()), [10; 4]);
    gateway.drops(
        Verdict::Unmatched,
        &gateway.lab.subscriber.udp(Ip::V4.access(3, 5000)),
        v4.far.address,
    );
    assert_eq!(gateway.json(open)["result"], "unchanged", "a renewal asks nothing");

    assert_eq!(
        gateway.json(&format!("session update {id} --event plmn_change"))["result"],
        "unchanged"
    );
    assert_eq!(
        gateway.json("session update 198.18.0.2 --event rat_change --rat-type 6")["result"],
        "granted"
    );
    assert_eq!(next_ccr(&gateway, RequestType::Update).events, [2]);
    gateway.text(&format!("session close {id}"));
    assert_eq!(next_ccr(&gateway, RequestType::Termination).termination_cause, Some(1));
    gateway.drops(Verdict::Unmatched, &v4.near, v4.far.address);
    refusal(&gateway, "session close nothing", 4);
}

#[test]
fn a_flood_of_first_packets_asks_once_a_refusal_is_remembered_and_an_idle_session_ends() {
    for mode in [Mode::XDP_DIRECT, Mode::TC_KERNEL] {
        let policy = GRANT_ALL.replacen('\n', "\nprefix = '198.18.0.2/32'\n", 1);
        let gateway =
            serving(mode, "[pull]\nprefixes = ['198.18.0.0/24']\nidle_timeout = '3s'", &policy);
        let welcome = Ends::new(&gateway, Ip::V4, 5000);
        let unwelcome = gateway.lab.subscriber.udp(Ip::V4.access(3, 5000));
        let outside = Ends::new(&gateway, Ip::V6, 5000);
        until("the gate opens", || {
            (0..100).for_each(|_| welcome.near.send(welcome.far.address, b""));
            !welcome.far.drain().is_empty()
        });
        assert_eq!(
            next_ccr(&gateway, RequestType::Initial).subscriber.addresses[0].ip(),
            welcome.near.address.ip()
        );
        until("the idle session ends", || {
            unwelcome.send(welcome.far.address, b"refused");
            outside.near.send(outside.far.address, b"");
            gateway.json("status")["sessions"]["open"] == 0
        });
        assert_eq!(
            next_ccr(&gateway, RequestType::Initial).subscriber.addresses[0].ip(),
            unwelcome.address.ip()
        );
        assert_eq!(next_ccr(&gateway, RequestType::Termination).termination_cause, Some(8));
        assert!(welcome.far.drain().iter().all(|datagram| datagram.payload != b"refused"));
    }
}

#[test]
fn without_an_answer_the_gate_stays_shut_and_the_request_is_repeated_also_after_a_restart() {
    let mut gateway =
        serving(Mode::TC_DIRECT, "[pull]\nanswer_timeout = '300ms'\nretry = '100ms'", "");
    let ends = Ends::new(&gateway, Ip::V4, 5000);
    gateway.server().hold_ccrs();
    assert!(refusal(&gateway, "session open --address 198.18.0.2", 6).contains("unanswered"));
    let [first, second] = [(); 2].map(|()| next_ccr(&gateway, RequestType::Initial));
    assert_eq!((&first.session_id, first.number), (&second.session_id, second.number));
    gateway.drops(Verdict::Unmatched, &ends.near, ends.far.address);
    gateway.kill();
    gateway.server().set_policy(GRANT_ALL.parse().unwrap());
    gateway.launch();
    until("the session opens", || gateway.json("sessions")[0]["state"] == "open");
    assert_eq!(gateway.json("sessions")[0]["id"], first.session_id);
    ends.up();
}

#[test]
fn a_ccas_good_rules_are_enforced_and_its_failures_and_bindings_reported() {
    let policy = "[[subscriber]]\nactivate = ['unknown']\n[[subscriber.rule]]\nname = 'bound'\nbinding = ['{address}:5000', '198.19.0.2:6000']";
    let gateway = serving(Mode::XDP_KERNEL, NAPT, policy);
    gateway.text("session open --address 198.18.0.2");
    next_ccr(&gateway, RequestType::Initial);
    let report = next_ccr(&gateway, RequestType::Update);
    assert!(
        report
            .reports
            .iter()
            .any(|report| report.names == ["unknown"] && report.failure == Some(1)),
        "{}",
        report.message
    );
    let ends = Ends::new(&gateway, Ip::V4, 5000);
    assert_eq!(
        ends.near.reaches(report.bindings[0].output[0], &ends.far).from,
        report.bindings[0].output[1]
    );
}

#[test]
fn an_empty_rar_makes_the_gateway_ask_and_synchronisation_reports_the_flows() {
    let gateway = serving(Mode::TC_KERNEL, "", GRANT_ALL);
    let ends = Ends::new(&gateway, Ip::V4, 5000);
    gateway.text("session open --address 198.18.0.2");
    next_ccr(&gateway, RequestType::Initial);
    gateway.server().set_policy(GRANT_ALL.replace("dscp = 10", "dscp = 20").parse().unwrap());
    gateway.push("send = 'rar'\nsubscriber = '198.18.0.2'");
    next_ccr(&gateway, RequestType::Update);
    until("the new decision is enforced", || ends.up().dscp() == 20);
    gateway.push("send = 'rar'\nsubscriber = '198.18.0.2'\nevents = ['synchronize']");
    let report = next_ccr(&gateway, RequestType::Update);
    let flows = report.message.get(avp::TRAFFIC_INFORMATION).unwrap().members();
    assert_eq!(
        (report.events, flows.get(avp::FLOW_DESCRIPTION).unwrap().text().unwrap()),
        (vec![10], "permit both ip from any to any")
    );
}

#[test]
fn a_stateless_session_is_changed_and_ended_by_its_class() {
    let gateway = Gateway::start(Mode::XDP_DIRECT);
    let ends = Ends::new(&gateway, Ip::V6, 5000);
    gateway.push(step("pir", "one", &format!("class = 'c'{}", rule("r", &ends.filter()))));
    ends.up();
    gateway.push(step(
        "pir-update",
        "two",
        &format!("class = 'c'{}", rule("r", "qos = { dscp = 9 }")),
    ));
    assert_eq!(ends.up().dscp(), 9);
    gateway.push(step("pir-termination", "three", "class = 'c'"));
    gateway.drops(Verdict::Unmatched, &ends.near, ends.far.address);
}

#[test]
fn the_bearer_is_lost_and_recovered_with_the_carrier_for_those_who_subscribed() {
    let gateway = serving(Mode::TC_KERNEL, "", "");
    let subscribed = |name| {
        step(
            "pir",
            name,
            &format!("events = ['loss-of-bearer', 'recovery-of-bearer']{}", rule("r", EVERYTHING)),
        )
    };
    gateway.push(install("deaf", EVERYTHING));
    gateway.push(subscribed("cleared"));
    gateway.push(step("rar", "cleared", "events = ['none']"));
    gateway.push(subscribed("listening"));
    for (state, event) in [("down", 5), ("up", 6)] {
        gateway.lab.subscriber.ip(&format!("link set eth0 {state}"));
        let ccr = next_ccr(&gateway, RequestType::Update);
        assert_eq!(
            (&*ccr.session_id, &ccr.events[..], &ccr.reports[0].names[..]),
            ("pd.lab.example;listening", &[event][..], &["r".to_owned()][..])
        );
    }
}

#[test]
fn the_bearer_is_lost_when_media_falls_silent_and_recovered_when_it_returns() {
    let gateway = serving(Mode::XDP_DIRECT, "[events]\nmedia_silence = '1s'", "");
    let ends = Ends::new(&gateway, Ip::V4, 5000);
    gateway.push(step(
        "pir",
        "s",
        &format!("events = ['loss-of-bearer', 'recovery-of-bearer']{}", rule("r", &ends.filter())),
    ));
    ends.up();
    assert_eq!(next_ccr(&gateway, RequestType::Update).events, [5]);
    let stream = Stream { from: &ends.near, to: ends.far.address, receiver: &ends.far };
    let (sent, arrived) = under_traffic(&[stream], || {
        assert_eq!(next_ccr(&gateway, RequestType::Update).events, [6]);
    });
    assert_eq!([sent], arrived);
}

#[test]
fn predefined_rules_are_reloaded_without_a_lost_packet_and_a_bad_file_changes_nothing() {
    let settings = |dscp: u8| {
        format!(
            "[[predefined]]\nname = 'web'\ndscp = {dscp}\nfilters = ['permit both 17 from any to any 6000']\n[[rule_base]]\nname = 'basic'\nrules = ['web']"
        )
    };
    for mode in [Mode::XDP_DIRECT, Mode::TC_KERNEL] {
        let mut gateway = Gateway::with(mode, &settings(1));
        let ends = Ends::new(&gateway, Ip::V4, 5000);
        gateway.push(step("pir", "s", "activate_bases = ['basic']"));
        assert_eq!(ends.up().dscp(), 1);
        let (sent, arrived) = under_traffic(
            &[Stream { from: &ends.near, to: ends.far.address, receiver: &ends.far }],
            || {
                (2..=20).for_each(|dscp| {
                    assert!(gateway.reload(&settings(dscp)).contains("rules_changed=1"));
                });
                for (bad, cause) in [
                    (settings(64), "DSCP from 0 to 63"),
                    (settings(9).replace("['web']", "['www']"), "www"),
                    (settings(9) + "\n[dataplane]\nmax_rules = 5", "[dataplane] has changed"),
                ] {
                    let report = gateway.reload(&bad);
                    assert!(
                        report.contains("keeping the old") && report.contains(cause),
                        "{report}"
                    );
                }
            },
        );
        assert_eq!(([sent], ends.up().dscp()), (arrived, 20));
        assert!(gateway.text("status").contains("the old configuration is in force"));
        gateway.configure(&settings(20));
        gateway.push(step("rar", "s", "remove_bases = ['basic']"));
        gateway.drops(Verdict::Unmatched, &ends.near, ends.far.address);
    }
}

#[test]
fn a_guaranteed_rate_that_does_not_fit_is_refused_downgraded_or_admitted_by_priority() {
    let settings = "[admission]\nuplink = '1 Mbit/s'\ndownlink = '1 Mbit/s'\npriority_percent = 40\n[metering]\ncharging_address = '198.19.0.1'";
    let gateway = Gateway::with(Mode::XDP_DIRECT, settings);
    let [first, second, urgent] = [5000, 5002, 5004].map(|port| Ends::new(&gateway, Ip::V4, port));
    let call = |ends: &Ends| {
        format!("{}\nqos = {{ guaranteed = '400 kbit/s', class = 1 }}", ends.filter())
    };
    let answer = gateway.push(install("first", &call(&first))).message;
    assert!(
        answer.get(avp::ACCESS_NETWORK_CHARGING_ADDRESS).is_some()
            && answer.get(avp::ACCESS_NETWORK_CHARGING_IDENTIFIER_GX).is_some()
    );
    assert_eq!(gateway.ask(install("second", &call(&second))).result, 4041);
    gateway.drops(Verdict::Unmatched, &second.near, second.far.address);
    gateway.push(install("second", &format!("{}\ndowngradable = true", call(&second))));
    gateway.push(install("urgent", &format!("{}\npriority = 15", call(&urgent))));
    assert_eq!([first.up(), second.up(), urgent.up()].map(|datagram| datagram.dscp()), [46, 0, 46]);
    gateway.push(abort("first"));
    gateway.push(abort("urgent"));
    gateway.push(modify("second", &call(&second)));
    assert_eq!(second.up().dscp(), 46);
}
