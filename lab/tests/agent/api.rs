//! The control socket, metrics and health, as other programs use them.

use std::{
    fs,
    os::unix::fs::{MetadataExt, PermissionsExt},
};

use rwgate_dataplane::layout::Verdict;
use rwgate_lab::{
    Gateway, Ip, Mode, output,
    steps::{Ends, install},
    until,
};
use serde_json::Value;

fn curl(gateway: &Gateway, arguments: &[&str]) -> (u16, String) {
    let mut curl = gateway.lab.gateway.command("curl");
    let text = output(
        curl.args([
            "--silent",
            "--noproxy",
            "*",
            "--max-time",
            "30",
            "--write-out",
            "\n%{http_code}",
        ])
        .args(arguments),
        "",
    );
    let (body, status) = text.rsplit_once('\n').unwrap();
    (status.parse().unwrap(), body.into())
}

fn call(gateway: &Gateway, method: &str, route: &str, body: &str) -> (u16, String) {
    let socket = gateway.path("control.sock");
    curl(
        gateway,
        &[
            "--unix-socket",
            socket.to_str().unwrap(),
            "--request",
            method,
            "--data",
            body,
            &format!("http://localhost{route}"),
        ],
    )
}

pub(crate) fn get(gateway: &Gateway, route: &str) -> (u16, String) {
    call(gateway, "GET", route, "")
}

#[test]
fn curl_drives_a_session_and_bad_requests_say_what_is_wrong() {
    let gateway = Gateway::start(Mode::TC_KERNEL);
    gateway.server().set_policy("[[subscriber]]\n[[subscriber.rule]]\nname = 'r'\nfilters = ['permit both ip from any to any']".parse().unwrap());
    until("the agent is ready", || get(&gateway, "/readyz").0 == 200);
    let (status, body) = call(
        &gateway,
        "POST",
        "/v1/sessions",
        r#"{"access": {"addresses": ["198.18.0.2"], "nai": "a@b"}}"#,
    );
    assert_eq!(
        (status, &serde_json::from_str::<Value>(&body).unwrap()["result"]),
        (200, &"granted".into())
    );
    Ends::new(&gateway, Ip::V4, 5000).up();
    assert!(get(&gateway, "/v1/sessions/198.18.0.2").1.contains(r#""packets":1"#));
    let huge = format!("{{\"events\": [{}]}}", "\"rat_change\",".repeat(6000));
    for (method, route, body, status, cause) in [
        ("POST", "/v1/sessions", "{", 400, "EOF"),
        ("POST", "/v1/sessions", r#"{"adress": 1}"#, 400, "unknown field `adress`"),
        ("POST", "/v1/sessions", "{}", 400, "address"),
        ("POST", "/v1/sessions", &huge, 413, "limit"),
        ("GET", "/v1/sessions?cursor=x", "", 400, "invalid digit"),
        ("DELETE", "/v1/sessions/198.18.0.2?cause=boredom", "", 400, "boredom"),
        ("GET", "/v2/status", "", 404, "/v1/"),
        ("DELETE", "/v1/sessions/198.18.0.2", "", 200, "closed"),
    ] {
        let answer = call(&gateway, method, route, body);
        assert!(answer.0 == status && answer.1.contains(cause), "{method} {route}: {answer:?}");
    }
}

#[test]
fn the_socket_is_for_root_and_one_group() {
    let gateway = Gateway::with(Mode::TC_KERNEL, "[control]\ngroup = 'daemon'");
    let socket = fs::metadata(gateway.path("control.sock")).unwrap();
    assert_eq!((socket.mode() & 0o777, socket.gid()), (0o660, 1));
    fs::set_permissions(gateway.path(""), fs::Permissions::from_mode(0o755)).unwrap();
    gateway.copy_program("rwgate");
    for (group, status) in [("1", 0), ("65534", 3)] {
        let mut command = std::process::Command::new("setpriv");
        command
            .args(["--reuid", "65534", "--regid", group, "--clear-groups"])
            .arg(gateway.path("rwgate"));
        assert_eq!(
            command
                .arg("--config")
                .arg(gateway.path("rwgate.toml"))
                .arg("status")
                .output()
                .unwrap()
                .status
                .code(),
            Some(status)
        );
    }
}

#[test]
fn metrics_count_by_reason_whatever_the_sessions_and_readiness_follows_the_peer() {
    let mut gateway = Gateway::with(Mode::XDP_DIRECT, "[control]\nmetrics = '127.0.0.1:9868'");
    let fetch =
        |gateway: &Gateway, route: &str| curl(gateway, &[&format!("http://127.0.0.1:9868{route}")]);
    assert_eq!(
        [
            fetch(&gateway, "/healthz").0,
            fetch(&gateway, "/readyz").0,
            fetch(&gateway, "/v1/status").0
        ],
        [200, 503, 404]
    );
    let series = fetch(&gateway, "/metrics").1.lines().count();
    let ends = Ends::new(&gateway, Ip::V4, 5000);
    gateway.drops(Verdict::Unmatched, &ends.near, ends.far.address);
    gateway
        .server()
        .pipeline((0..50).map(|index| install(&index.to_string(), &ends.filter())), 10)
        .unwrap();
    ends.up();
    let metrics = fetch(&gateway, "/metrics").1;
    assert_eq!((metrics.lines().count(), fetch(&gateway, "/readyz").0), (series, 200));
    assert!(metrics.lines().all(|line| line.starts_with('#') || line.starts_with("rwgate_")));
    for sample in [
        "rwgate_dropped_packets_total{reason=\"unmatched\"} 1",
        "rwgate_passed_bytes_total{verdict=\"forwarded\"} 48",
        "rwgate_sessions{state=\"open\"} 50",
        "rwgate_decisions_total{result=\"accepted\"} 50",
        "rwgate_peer_up{peer=\"pd.lab.example\"} 1",
    ] {
        assert!(metrics.lines().any(|line| line == sample), "{sample} is not in:\n{metrics}");
    }
    gateway.take_server().crash();
    until("it is not ready", || fetch(&gateway, "/readyz").1.contains("no policy server"));
}
