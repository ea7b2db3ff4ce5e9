//! Checks that `status`, `/readyz`, the metrics and the log agree.

use std::{
    io::{Read, Write},
    os::unix::net::UnixStream,
};

use rwgate_lab::{Gateway, until};

#[derive(Clone, Copy)]
pub(crate) enum Level {
    Problem,
    Warning,
}

pub(crate) fn get(mut stream: impl Read + Write, route: &str) -> String {
    write!(stream, "GET {route} HTTP/1.0\r\n\r\n").unwrap();
    let mut answer = String::new();
    stream.read_to_string(&mut answer).unwrap();
    answer
}

pub(crate) fn ask(gateway: &Gateway, route: &str) -> String {
    get(UnixStream::connect(gateway.path("control.sock")).unwrap(), route)
}

fn count(gateway: &Gateway, level: Level, kind: &str) -> u64 {
    let name = if matches!(level, Level::Problem) { "problems" } else { "warnings" };
    let series = format!("rwgate_{name}{{kind=\"{kind}\"}} ");
    let metrics = ask(gateway, "/metrics");
    metrics.lines().find_map(|line| line.strip_prefix(&series)).unwrap().parse().unwrap()
}

pub(crate) fn log(gateway: &Gateway) -> String {
    gateway.agent.as_ref().unwrap().log()
}

/// Waits until a finding of this kind is reported everywhere, with `words` in it.
#[track_caller]
pub(crate) fn begins(gateway: &Gateway, level: Level, kind: &str, words: &str) {
    gateway.server();
    until("the policy server is connected", || count(gateway, Level::Problem, "no_peer") == 0);
    until(&format!("{kind} is counted"), || count(gateway, level, kind) != 0);
    let (field, code) = match level {
        Level::Problem => ("problems", " 503 "),
        Level::Warning => ("warnings", " 200 "),
    };
    let status = gateway.json("status");
    let lines = status[field].as_array().unwrap();
    assert!(lines.iter().any(|line| line.as_str().unwrap().contains(words)), "{lines:?}");
    assert!(gateway.text("status").contains(words));
    let readiness = ask(gateway, "/readyz");
    assert!(readiness.contains(code) && readiness.contains(words), "{readiness}");
    assert!(log(gateway).contains(words));
}

#[track_caller]
pub(crate) fn ends(gateway: &Gateway, level: Level, kind: &str) {
    until(&format!("{kind} is counted no more"), || count(gateway, level, kind) == 0);
    assert!(log(gateway).lines().any(|line| line.contains("cleared: ") && line.contains(kind)));
}

/// The level of the finding of `check` whose detail or remedy has `words` in it.
pub(crate) fn checked(gateway: &Gateway, words: &str) -> Option<String> {
    let findings = gateway.json("check");
    let has = |text: &serde_json::Value| text.as_str().is_some_and(|text| text.contains(words));
    let mut findings = findings.as_array().unwrap().iter();
    let found = findings.find(|finding| has(&finding["detail"]) || has(&finding["remedy"]))?;
    found["level"].as_str().map(Into::into)
}

/// The hook that `status` shows for an interface.
pub(crate) fn hook(gateway: &Gateway, name: &str) -> Option<String> {
    let status = gateway.json("status");
    let found =
        status["interfaces"].as_array().unwrap().iter().find(|link| link["name"] == name)?;
    found["hook"].as_str().map(Into::into)
}
