//! The binary.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use rwgate_diameter::avp;
use serde_json::{Value, json};

use crate::client::refuse;
use crate::gateway::{Gateway, succeed};
use crate::pull::from_lab;

const CALL: &str = include_str!("../../examples/call.toml");

fn pdpe(gateway: &Gateway, arguments: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_rwgate-pdpe"));
    command.args(arguments).args(["--connect", &gateway.url]);
    command
}

/// The exit code, standard output and standard error.
fn run(mut command: Command) -> (i32, String, String) {
    let output = command.output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    (output.status.code().unwrap(), text(output.stdout), text(output.stderr))
}

fn play(gateway: &Gateway, scenario: &[u8], options: &[&str]) -> (i32, String, String) {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, scenario).unwrap();
    run(pdpe(gateway, &[&["play", file.path().to_str().unwrap()], options].concat()))
}

#[test]
fn the_example_plays_the_same_from_utf8_and_from_windows_utf16() {
    let gateway = Gateway::listen("tcp://127.0.0.1:0", succeed);
    let (code, printed, _) = play(&gateway, CALL.as_bytes(), &[]);
    assert_eq!((code, gateway.all().len()), (0, 4));
    assert!(printed.ends_with("# Hang up\nASR pd.lab.example;call: 2001 SUCCESS\n"), "{printed}");

    let windows = format!("\u{feff}{}", CALL.replace('\n', "\r\n"));
    let windows: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(play(&gateway, &windows, &[]).1, printed);
}

#[test]
fn an_unmet_expectation_stops_the_play_and_a_peers_text_stays_text() {
    let gateway = Gateway::listen("tcp://127.0.0.1:0", refuse);
    for options in [&[][..], &["--json"], &["--verbose"]] {
        let (code, printed, complaint) = play(&gateway, CALL.as_bytes(), options);
        assert_eq!((code, gateway.all().len()), (1, 1));
        assert!(
            complaint.contains("line 3: expected 2001 SUCCESS, but got 10415/5062"),
            "{complaint}"
        );
        assert!(printed.is_ascii() && !printed.contains('\x1b') && printed.contains("198.19.0.1"));
    }
}

#[test]
fn json_lines_report_answers_and_ccrs_while_a_step_waits_for_input() {
    let gateway = Gateway::listen("tcp://127.0.0.1:0", succeed);
    let examples = concat!(env!("CARGO_MANIFEST_DIR"), "/examples");
    let mut child = pdpe(&gateway, &["play", "call.toml", "--policy", "policy.toml", "--json"])
        .current_dir(examples)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let lines = BufReader::new(child.stdout.take().unwrap()).lines();
    let mut events = lines.map(|line| serde_json::from_str::<Value>(&line.unwrap()).unwrap());
    let before: Vec<_> = events.by_ref().take_while(|event| event["event"] != "wait").collect();
    assert_eq!((&before[1]["request"], &before[1]["result"]), (&json!("PIR"), &json!(2001)));

    gateway.send_ccr(1, from_lab);
    let ccr = events.next().unwrap();
    assert_eq!(
        (&ccr["type"], &ccr["subscriber"]["addresses"]),
        (&json!("initial"), &json!(["198.18.0.2/32"]))
    );
    drop(child.stdin.take());
    assert_eq!(events.filter(|event| event["event"] == "answer").count(), 2);
    assert!(child.wait().unwrap().success());
}

#[test]
fn load_prints_one_json_result_and_fails_if_a_request_does() {
    let arguments = "load --workload trunk --ipv6 --bindings --sessions 50 --churn 300 --duration 50ms --remove";
    let arguments: Vec<_> = arguments.split(' ').collect();
    let gateway = Gateway::listen("tcp://127.0.0.1:0", succeed);
    let (code, printed, _) = run(pdpe(&gateway, &arguments));
    let results: Value = serde_json::from_str(&printed).unwrap();
    let succeeded =
        ["watchdog", "install", "churn", "remove"].map(|run| results[run]["succeeded"].clone());
    assert_eq!((code, json!(succeeded)), (0, json!([1000, 50, 15, 50])));
    let rule = gateway.next().to_string();
    assert!(rule.contains(&avp::V6_TRANSPORT_ADDRESS.to_string()), "{rule}");

    let refusing = Gateway::listen("tcp://127.0.0.1:0", refuse);
    assert_eq!(run(pdpe(&refusing, &arguments)).0, 1);
}
