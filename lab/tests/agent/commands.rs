//! The command line.

use std::{fs, process::Command};

use rwgate_dataplane::layout::Verdict;
use rwgate_diameter::avp;
use rwgate_lab::{
    Gateway, Ip, Mode, NAPT, Process, binary,
    chaos::{Stream, under_traffic},
    output,
    steps::{EVERYTHING, Ends, abort, bind, install, step},
    until,
};

use crate::refusal;

#[test]
fn explain_names_rule_gate_mark_translation_or_reason_and_changes_nothing() {
    let gateway =
        Gateway::with(Mode::XDP_DIRECT, &format!("{NAPT}[pull]\nprefixes = ['198.18.0.0/24']"));
    let plain = Ends::new(&gateway, Ip::V4, 5000);
    let call = Ends::across(&gateway, Ip::V4, Ip::V6, 7000);
    let keys =
        "status = 'uplink'\nfirewall = 'stateful'\nqos = { max = '8 bit/s', burst = 1, dscp = 46 }";
    gateway.push(install("plain", &format!("{}\n{keys}", plain.filter())));
    let ports = bind(&gateway, "call", call.near.address, call.far.address, "latch = 'latch'");
    let state = || {
        (
            gateway.pinned.counters(),
            gateway.pinned.drops(),
            gateway.pinned.lookup("latches", 1),
            gateway.pinned.dump("connections"),
        )
    };
    let before = state();

    let up = "explain uplink udp 198.18.0.2:5000 198.19.0.2:6000";
    let text = gateway.text(up);
    for told in
        ["passes", "r of session pd.lab.example;plain", "uplink open, up to 8 bit/s", "DSCP 46"]
    {
        assert!(text.contains(told), "{told} is not in:\n{text}");
    }
    let bound = gateway.json(&format!("explain uplink udp 198.18.0.3:9 {}", ports.access));
    assert_eq!(
        (&bound["translated"]["source"], &bound["would_latch"]),
        (&ports.core.to_string().into(), &true.into())
    );
    for (question, verdict, status) in [
        ("downlink udp 198.19.0.2:6000 198.18.0.2:5000", "gate_closed", 5),
        ("uplink 47 198.18.0.3 198.19.0.2", "unmatched", 5),
        (&format!("downlink udp [2001:db8:c::3]:1 {}", ports.core), "wrong_source", 5),
        ("uplink tcp 198.18.0.2:1 198.18.0.1:22", "host", 0),
    ] {
        let line = format!("explain {question}");
        assert_eq!(
            (&gateway.json(&line)["verdict"], gateway.run(&line).status.code()),
            (&verdict.into(), Some(status))
        );
    }
    assert!(
        refusal(&gateway, "explain uplink udp 198.18.0.2:1 [2001:db8::1]:1", 2)
            .contains("families")
    );
    assert!(state() == before && gateway.json("status")["sessions"]["pending"] == 0);
    plain.up();
}

#[test]
fn sessions_are_listed_across_pages_and_filtered() {
    let gateway = Gateway::start(Mode::TC_KERNEL);
    assert_eq!(gateway.json("sessions"), serde_json::json!([]));
    let steps = (0..1200)
        .map(|index| step("pir", &index.to_string(), &format!("user = 'user{}'", index % 400)));
    gateway.server().pipeline(steps, 100).unwrap();
    let all = gateway.json("sessions");
    assert_eq!(
        (all.as_array().unwrap().len(), &all[1199]["id"]),
        (1200, &"pd.lab.example;1199".into())
    );
    assert_eq!(gateway.text("sessions").lines().count(), 1201);
    assert_eq!(
        gateway.text("sessions --subscriber user7 --peer PD.lab.example").lines().count(),
        4
    );
    assert_eq!(gateway.text("sessions --address 198.18.0.2").lines().count(), 1);
    assert!(refusal(&gateway, "session show nothing", 4).contains("no session nothing"));
}

#[test]
fn top_and_trace_show_what_is_happening_now() {
    let gateway = Gateway::start(Mode::XDP_DIRECT);
    let open = Ends::new(&gateway, Ip::V4, 5000);
    let shut = Ends::new(&gateway, Ip::V6, 5002);
    gateway.push(install("talking", &open.filter()));
    gateway.push(install("held", &format!("{}\nstatus = 'disabled'", shut.filter())));
    gateway.push(install("idle", "filters = ['permit in 6 from any to any']"));
    let streams = [&open, &shut].map(|ends| Stream {
        from: &ends.near,
        to: ends.far.address,
        receiver: &ends.far,
    });
    under_traffic(&streams, || {
        let top = gateway.json("top");
        assert!(
            top["forwarded_bps"].as_u64().unwrap() > 0
                && top["drops_per_second"]["gate_closed"].as_u64().unwrap() > 0,
            "{top}"
        );
        assert_eq!(top["rules"].as_array().unwrap().len(), 2);
        let trace = gateway.text("trace --count 2 --reason gate_closed --address 2001:db8:a::2");
        assert_eq!(trace.matches("acc0 uplink udp [2001:db8:a::2]:5002 > [2001:db8:c::2]:6002, 72 octets, rule r of pd.lab.example;held").count(), 2, "{trace}");

        let screen = Screen::showing(&gateway, "top");
        until("the view is drawn", || {
            ["Busiest rules", "pd.lab.example;talking", "gate_closed"]
                .iter()
                .all(|text| screen.read().contains(text))
        });
        screen.tmux(&["send-keys", "q"]);
        until("q ends it", || screen.read().contains("status 0"));
    });
}

/// A terminal of its own tmux server.
struct Screen<'a>(&'a Gateway);

impl<'a> Screen<'a> {
    fn showing(gateway: &'a Gateway, arguments: &str) -> Self {
        let line = format!(
            "{} --config {} {arguments}; echo status $?; sleep 60",
            gateway.program.display(),
            gateway.path("rwgate.toml").display()
        );
        let screen = Self(gateway);
        screen.tmux(&["new-session", "-d", "-x", "160", "-y", "30", &line]);
        screen
    }

    fn tmux(&self, arguments: &[&str]) -> String {
        output(
            Command::new("tmux")
                .args(["-f", "/dev/null", "-S"])
                .arg(self.0.path("tmux"))
                .args(arguments),
            "",
        )
    }

    fn read(&self) -> String {
        self.tmux(&["capture-pane", "-p"])
    }
}

impl Drop for Screen<'_> {
    fn drop(&mut self) {
        self.tmux(&["kill-server"]);
    }
}

#[test]
fn hostile_names_stay_inert_in_every_output() {
    const NAME: &[u8] = b"r\x1b[2J\"'\\\n\xff\xc2\x9b{}";
    for format in ["text", "json"] {
        let mut gateway = Gateway::with(
            Mode::TC_DIRECT,
            &format!("{NAPT}[log]\nlevel = 'debug'\nformat = '{format}'"),
        );
        let ends = Ends::new(&gateway, Ip::V4, 5000);
        let keys = "send = 'pir'\nsession = \"s;\\u001b]0;x\\u0007\\\"\\r\\n\\u202e/..\"\nuser = \"\\u001b[31m\\n\"";
        let mut pir = gateway.server().build(keys).unwrap();
        pir.group(avp::CHARGING_RULE_INSTALL, |install| {
            install.group(avp::CHARGING_RULE_DEFINITION, |rule| {
                rule.octets(avp::CHARGING_RULE_NAME, NAME)
                    .text(avp::FLOW_DESCRIPTION, "permit both 17 from any to any 6000");
                rule.u32(avp::FLOW_STATUS, 0)
                    .u32(avp::METERING_METHOD, 2)
                    .octets(avp::AF_CHARGING_IDENTIFIER, NAME);
            });
        });
        assert!(gateway.server().send_raw(pir.finish()).unwrap().is_success());
        let mut unknown = gateway.server().build(step("pir", "other", "")).unwrap();
        unknown.group(avp::CHARGING_RULE_INSTALL, |install| {
            _ = install.octets(avp::CHARGING_RULE_NAME, NAME);
        });
        let mut outputs = vec![gateway.server().send_raw(unknown.finish()).unwrap().to_string()];

        // The id as it is shown names the session.
        let id = gateway.json("sessions")[0]["id"].as_str().unwrap().to_owned();
        let streams = [(&ends.near, &ends.far), (&ends.far, &ends.near)].map(|(from, to)| Stream {
            from,
            to: to.address,
            receiver: to,
        });
        under_traffic(&streams, || {
            for line in [
                "sessions",
                &format!("session show {id}"),
                "explain uplink udp 198.18.0.2:1 198.19.0.2:6000",
                "top",
                "trace --count 1",
            ] {
                outputs.extend([gateway.text(line), gateway.json(line).to_string()]);
                assert!(outputs[outputs.len() - 2].contains(r"s;\x1b]0;x"), "{line}");
            }
            let screen = Screen::showing(&gateway, "top");
            until("the name is drawn as text", || screen.read().contains(r"s;\x1b]0;x"));
        });
        outputs.extend([
            gateway.text("status"),
            crate::api::get(&gateway, "/metrics").1,
            serde_json::to_string(&gateway.pinned.dump("rules")).unwrap(),
        ]);
        outputs.push(gateway.text(&format!("session close {id}")));
        gateway.stop();
        outputs.extend(
            ["state/usage.jsonl", "agent.log"]
                .map(|file| fs::read_to_string(gateway.path(file)).unwrap()),
        );
        for text in &outputs {
            assert!(
                !text.is_empty() && text.bytes().all(|octet| matches!(octet, b' '..=b'~' | b'\n')),
                "{text:?}"
            );
        }
        let [.., usage, log] = &outputs[..] else { unreachable!() };
        assert_eq!(
            serde_json::from_str::<serde_json::Value>(usage).unwrap()["rules"][0],
            r#"r\x1b[2J"'\\\x0a\xff\xc2\x9b{}"#
        );
        let is_whole = |line: &str| {
            if format == "json" {
                serde_json::from_str::<serde_json::Value>(line).is_ok()
            } else {
                line.starts_with("20")
            }
        };
        assert!(
            log.lines().all(is_whole)
                && log.lines().any(|line| line.contains("PIR") && line.contains("x1b]0")),
            "{log}"
        );
    }
}

#[test]
fn the_policy_servers_example_scenario_plays_against_the_agent() {
    let gateway = Gateway::start(Mode::TC_KERNEL);
    let ends = Ends::new(&gateway, Ip::V4, 5004);
    let mut play = gateway.lab.gateway.command(binary("rwgate-pdpe"));
    play.args([
        "play",
        concat!(env!("CARGO_MANIFEST_DIR"), "/../pdpe/examples/call.toml"),
        "--connect",
        "tcp://127.0.0.1:3868",
    ]);
    let mut server =
        Process::spawn(play.stdin(std::process::Stdio::piped()), &gateway.path("pdpe.log"));
    server.wait_for("The call is up");
    assert_eq!(ends.up().dscp(), 46);
    drop(server.child.stdin.take());
    assert!(
        server.wait().success() && server.log().matches("2001").count() == 4,
        "{}",
        server.log()
    );
    gateway.drops(Verdict::Unmatched, &ends.near, ends.far.address);
    drop(server);
    gateway.push(install("next", EVERYTHING));
    gateway.push(abort("next"));
}
