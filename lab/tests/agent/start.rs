//! Starts that must fail, `check` and `detach`.

use std::{fs, process::Command};

use rwgate_dataplane::layout::Verdict;
use rwgate_lab::{
    Gateway, Ip, Mode, output,
    steps::{Ends, install},
};

use crate::refusal;

#[track_caller]
fn assert_untouched(gateway: &Gateway) {
    for left in [gateway.pinned.0.clone(), gateway.path("state"), gateway.path("control.sock")] {
        assert!(!left.exists(), "{} was left behind", left.display());
    }
    assert!(!gateway.lab.gateway.ip("link show").contains("xdp"));
    Ends::new(gateway, Ip::V4, 5000).up();
}

#[test]
fn a_start_that_fails_says_why_in_one_line_and_leaves_the_host_as_it_was() {
    let gateway = Gateway::prepare(Mode::XDP_DIRECT, "");
    gateway.lab.gateway.ip("tuntap add mode tun name bare");
    let _taken = gateway.lab.gateway.run(|| std::net::TcpListener::bind("127.0.0.1:9")).unwrap();
    for (settings, status, cause) in [
        ("[dataplane]\nmax_rule = 5", 2, "unknown field `max_rule`"),
        ("[dataplane]\nmax_rules = 0", 2, "dataplane.max_rules"),
        ("[dataplane]\nforward = 'fast'", 2, "`kernel` or `direct`"),
        ("[dataplane]\ncore = ['core0', 'acc*']", 2, "both access and core"),
        ("[firewall]\ndeny = ['deny in tcp from any to anywhere']", 2, "anywhere"),
        ("[napt]\ncore = ['198.19.0.1']\nports = '1024-65535'", 2, "leaves the host 0 ports"),
        ("[diameter]\npeer = []", 2, "at least one peer"),
        ("[dataplane]\npin_dir = 'pins'", 1, "not on a BPF file system"),
        ("[diameter]\nlisten = ['tcp://127.0.0.1:9']", 1, "cannot listen on tcp://127.0.0.1:9"),
        ("[control]\nmetrics = '127.0.0.1:9'", 1, "cannot serve metrics"),
        ("[control]\ngroup = 'no-such-group'", 1, "no-such-group"),
        // This one fails only after two interfaces have their programs.
        ("[dataplane]\ncore = ['core0', 'bare']", 1, "cannot attach XDP to \"bare\""),
    ] {
        gateway.configure(settings);
        let error = refusal(&gateway, "run", status);
        assert!(error.contains(cause), "{error}");
        assert_untouched(&gateway);
    }
}

#[test]
fn a_start_without_privileges_names_them() {
    let gateway = Gateway::prepare(Mode::TC_KERNEL, "");
    let mut command = gateway.lab.gateway.command("setpriv");
    command.args(["--bounding-set", "-all", "--inh-caps", "-all"]).arg(&gateway.program);
    let output =
        command.arg("--config").arg(gateway.path("rwgate.toml")).arg("run").output().unwrap();
    let error = String::from_utf8(output.stderr).unwrap();
    assert!(error.contains("lacks CAP_BPF, CAP_PERFMON, CAP_NET_ADMIN"), "{error}");
    assert_untouched(&gateway);
}

#[test]
fn the_configuration_reads_the_same_however_it_was_saved_and_an_error_names_its_line() {
    let gateway = Gateway::prepare(Mode::TC_KERNEL, "");
    let file = gateway.path("rwgate.toml");
    let plain = gateway.text("check");
    let text = fs::read_to_string(&file).unwrap();
    let utf16 = |order: fn(u16) -> [u8; 2]| {
        format!("\u{feff}{text}").encode_utf16().flat_map(order).collect::<Vec<_>>()
    };
    for saved in [
        format!("\u{feff}{text}").into(),
        text.replace('\n', "\r\n").into(),
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
    ] {
        fs::write(&file, saved).unwrap();
        assert_eq!(gateway.text("check"), plain);
    }
    fs::write(&file, format!("\n\ncolour = 'blue'\n{text}")).unwrap();
    let error = refusal(&gateway, "check", 2);
    assert!(error.contains("line 3") && error.contains("colour"), "{error}");
}

#[test]
fn check_examines_the_host_gives_remedies_and_changes_nothing() {
    let gateway = Gateway::prepare(Mode::TC_KERNEL, "[dataplane]\nattach = 'auto'");
    let findings = gateway.json("check");
    assert!(
        findings.as_array().unwrap().iter().all(|finding| finding["level"] == "ok"),
        "{findings:#}"
    );
    for expected in [
        "kernel",
        "privileges",
        "bpffs",
        "access side, veth: TC",
        "offloads: GRO off",
        "IPv6 forwarding is on",
        "SCTP",
    ] {
        assert!(gateway.text("check").contains(expected), "{expected}");
    }
    assert_untouched(&gateway);

    gateway.lab.gateway.sysctl("ipv4/ip_forward", "0");
    gateway.configure("[dataplane]\nattach = 'xdp'\npin_dir = 'pins'\n[napt]\ncore = ['198.19.9.9']\n[diameter]\nlisten = ['tcp://198.19.0.1:3868']");
    let output = gateway.run("check");
    let text = String::from_utf8(output.stdout).unwrap();
    assert_eq!(output.status.code(), Some(1));
    for remedy in [
        "sysctl -w net.ipv4.ip_forward=1",
        "mount -t bpf",
        "ethtool -K",
        "route it here",
        "`allow` or `require_tls`",
    ] {
        assert!(text.contains(remedy), "{remedy} is not in:\n{text}");
    }
}

#[test]
fn a_second_agent_is_refused_and_detach_waits_for_the_first_to_stop() {
    for mode in [Mode::TC_KERNEL, Mode::XDP_DIRECT] {
        let mut gateway = Gateway::start(mode);
        let permitted = Ends::new(&gateway, Ip::V4, 5000);
        let other = Ends::new(&gateway, Ip::V4, 5002);
        gateway.push(install("s", &permitted.filter()));
        assert!(refusal(&gateway, "run", 1).contains("another rwgate"));
        assert!(refusal(&gateway, "detach", 1).contains("another rwgate"));
        gateway.configure("[state]\ndir = 'other'");
        assert!(refusal(&gateway, "run", 1).contains("another rwgate is using"));
        gateway.configure("");
        assert_eq!(gateway.json("status")["sessions"]["open"], 1);

        gateway.stop();
        assert!(refusal(&gateway, "status", 3).contains("cannot reach the agent"));
        permitted.up();
        gateway.drops(Verdict::Unmatched, &other.near, other.far.address);
        assert_eq!(gateway.json("detach")["detached"], true);
        other.up();
        assert!(!gateway.pinned.0.exists() && !gateway.lab.gateway.ip("link show").contains("xdp"));
        assert_eq!(gateway.json("detach")["detached"], false);
    }
}

#[test]
fn the_programs_diagnostics_reach_the_log_and_are_not_even_loaded_when_off() {
    let sizes = [false, true].map(|on| {
        let mut gateway =
            Gateway::with(Mode::XDP_DIRECT, &format!("[dataplane]\ndiagnostics = {on}"));
        let ends = Ends::new(&gateway, Ip::V4, 5000);
        gateway.drops(Verdict::Unmatched, &ends.near, ends.far.address);
        if on {
            gateway.agent().wait_for(&format!("for reason {}", Verdict::Unmatched as u32));
        }
        let shown = output(
            Command::new("bpftool")
                .args(["--json", "prog", "show", "pinned"])
                .arg(gateway.pinned.0.join("rwgate_xdp_up")),
            "",
        );
        serde_json::from_str::<serde_json::Value>(&shown).unwrap()["bytes_xlated"].as_u64().unwrap()
    });
    assert!(sizes[0] + 1000 < sizes[1], "{sizes:?}");
}
