//! A full disk, a damaged store, a lost store, and the stores of released versions.

use std::{
    fs,
    path::Path,
    time::{Duration, SystemTime},
};

use rwgate_dataplane::layout::Verdict;
use rwgate_lab::{
    Gateway, Ip, Mode, SmallDisk,
    steps::{Bound, Ends, abort, bind, install, modify, rule, step},
    until,
};

use crate::refusal;

#[test]
fn a_full_disk_refuses_new_decisions_and_leaves_the_old_ones_enforced() {
    let mut gateway = Gateway::prepare(Mode::XDP_DIRECT, "");
    let state = gateway.path("state");
    let _disk = SmallDisk::mount(state.clone());
    gateway.launch();
    let old = Ends::new(&gateway, Ip::V4, 5000);
    let new = Ends::new(&gateway, Ip::V4, 5002);
    gateway.push(install("old", &old.filter()));
    fs::write(state.join("filler"), vec![0; 2 << 20]).unwrap_err();

    for _ in 0..10 {
        for decision in
            [install("new", &new.filter()), modify("old", "status = 'disabled'"), abort("old")]
        {
            let answer = gateway.ask(decision);
            assert!(
                answer.result == 5012
                    && answer.error_message.as_ref().unwrap().contains("disk is full"),
                "{answer}"
            );
        }
    }
    old.up();
    gateway.drops(Verdict::Unmatched, &new.near, new.far.address);
    assert!(gateway.text("status").contains("NOT READY"));
    assert_eq!(
        gateway.agent().log().matches("decisions are refused").count(),
        10,
        "of 30 errors, 10 are logged"
    );
    gateway.kill();
    gateway.launch();
    old.up();
    assert_eq!(gateway.ask(install("new", &new.filter())).result, 5012);

    fs::remove_file(state.join("filler")).unwrap();
    until("the agent finds that the disk works", || {
        gateway.json("status")["store_error"].is_null()
    });
    gateway.push(install("new", &new.filter()));
    new.up();
}

#[test]
fn a_damaged_store_is_named_and_kept_while_the_kernel_goes_on_enforcing() {
    let mut gateway = Gateway::start(Mode::TC_KERNEL);
    let ends = Ends::new(&gateway, Ip::V4, 5000);
    gateway.push(install("precious", &ends.filter()));
    let state_id = gateway.json("status")["origin_state_id"].as_u64().unwrap();
    gateway.stop();
    let file = gateway.path("state/sessions.db");
    let sound = fs::read(&file).unwrap();
    let name = sound.windows(8).position(|bytes| bytes == b"precious").unwrap();
    let with = |at: usize, bytes: &[u8]| [&sound[..at], bytes, &sound[at + bytes.len()..]].concat();
    for (damaged, cause) in [
        (with(name, b"P"), "fails its checksum"),
        (with(4096, &[0; 4096]), "malformed"),
        (sound[..5000].to_vec(), "cannot be read"),
        (Vec::new(), "cut short"),
        (with(0, b"not a database"), "not an rwgate store"),
        (with(60, &3_u32.to_be_bytes()), "has format 3"),
    ] {
        fs::write(&file, &damaged).unwrap();
        let error = refusal(&gateway, "run", 1);
        assert!(error.contains(cause) && error.contains("sessions.db"), "{error}");
        assert!(fs::read(&file).unwrap() == damaged, "the store was changed");
        ends.up();
    }
    // Only when the operator moves it away is the state lost, and then the peers are told.
    fs::remove_file(&file).unwrap();
    until("the clock has moved on", || {
        SystemTime::UNIX_EPOCH.elapsed().unwrap() > Duration::from_secs(state_id + 1)
    });
    gateway.launch();
    assert!(gateway.json("status")["origin_state_id"].as_u64().unwrap() > state_id);
    gateway.drops(Verdict::Unmatched, &ends.near, ends.far.address);
}

#[test]
fn commits_that_a_damaged_or_missing_log_has_lost_are_noticed() {
    let mut gateway = Gateway::start(Mode::TC_KERNEL);
    let ends = Ends::new(&gateway, Ip::V4, 5000);
    for session in 0..20 {
        gateway.push(install(&session.to_string(), &ends.filter()));
    }
    gateway.kill();
    let log = gateway.path("state/sessions.db-wal");
    let sound = fs::read(&log).unwrap();
    let flipped = |at: usize| [&sound[..at], &[sound[at] ^ 1], &sound[at + 1..]].concat();
    for damaged in [
        flipped(16),
        flipped(100),
        flipped(sound.len() - 1),
        sound[..sound.len() / 2].into(),
        Vec::new(),
    ] {
        fs::write(&log, damaged).unwrap();
        let error = refusal(&gateway, "run", 1);
        assert!(error.contains("has lost its last"), "{error}");
        ends.up();
    }
    fs::write(&log, sound).unwrap();
    gateway.launch();
    assert_eq!(gateway.json("status")["sessions"]["open"], 20);
}

#[test]
fn usage_that_its_file_cannot_take_waits_in_the_store_through_a_crash() {
    let mut gateway = Gateway::with(Mode::TC_KERNEL, "metering.file = 'later/usage.jsonl'");
    let ends = Ends::new(&gateway, Ip::V4, 5000);
    gateway.push(install("s", &format!("{}\nmetering = 'volume'", ends.filter())));
    let octets = ends.up().payload.len();
    gateway.push(abort("s"));
    gateway.agent().wait_for("cannot write usage records");
    gateway.kill();
    fs::create_dir(gateway.path("later")).unwrap();
    for _ in 0..2 {
        gateway.launch();
        gateway.stop();
    }
    let record: serde_json::Value =
        serde_json::from_slice(&fs::read(gateway.path("later/usage.jsonl")).unwrap()).unwrap();
    assert_eq!(record["uplink_octets"], octets);
}

const FIXTURE_SETTINGS: &str = "
[napt]
access = ['198.18.0.1']
core = ['2001:db8:c::1']
ports = '20000-20001'
[[predefined]]
name = 'dns'
filters = ['permit both 17 from assigned to any 53']
dscp = 8
";

fn fixture(name: &str) -> std::path::PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures").join(name)
}

/// A release that changes the format adds a fixture. None is ever made again.
#[test]
#[ignore = "writes the fixture of a new store format"]
fn write_the_fixture_of_the_present_format() {
    let file = fixture("store-format-2.db");
    assert!(!file.exists(), "a released fixture must not change");
    let mut gateway = Gateway::with(Mode::TC_KERNEL, FIXTURE_SETTINGS);
    let voice = "filters = ['permit both 17 from 198.18.0.2 5000 to 198.19.0.2 6000']\nstatus = 'uplink'\nmetering = 'both'\nrating_group = 7";
    gateway.push(step(
        "pir",
        "pushed",
        &format!("user = 'alice'\nqos = {{ max = '1 Mbit/s', class = 1 }}{}", rule("r", voice)),
    ));
    bind(
        &gateway,
        "bound",
        Ip::V4.access(9, 9),
        Ip::V6.core(2, 8000),
        "latch = 'latch'\nqos = { dscp = 34 }",
    );
    gateway.push(format!(
        "send = 'pir'\nclass = 'stateless'{}",
        rule("r", "filters = ['permit in 17 from any to any 6002']\nfirewall = 'stateful'")
    ));
    gateway.server().set_policy("[[subscriber]]\nactivate = ['dns']".parse().unwrap());
    gateway.server().wait_for_peer().unwrap();
    gateway.text("session open --address 198.18.0.3 --imsi 001010000000001");
    gateway.stop();
    fs::copy(gateway.path("state/sessions.db"), file).unwrap();
}

#[test]
fn a_store_of_format_1_opens_whole() {
    opens_whole("store-format-1.db");
}

#[test]
fn a_store_of_format_2_opens_whole() {
    opens_whole("store-format-2.db");
}

fn opens_whole(name: &str) {
    let mut gateway = Gateway::prepare(Mode::TC_DIRECT, FIXTURE_SETTINGS);
    fs::create_dir(gateway.path("state")).unwrap();
    fs::copy(fixture(name), gateway.path("state/sessions.db")).unwrap();
    gateway.launch();
    // The first start migrates it.
    gateway.kill();
    gateway.launch();
    assert_eq!(gateway.json("sessions").as_array().unwrap().len(), 4);

    let pushed = Ends::new(&gateway, Ip::V4, 5000);
    assert_eq!(pushed.up().dscp(), 46);
    gateway.drops(Verdict::GateClosed, &pushed.far, pushed.near.address);
    let shown = gateway.session("pushed");
    assert_eq!(
        (&shown["subscriber"], &shown["max_bps"]["uplink"]),
        (&"alice".into(), &1_000_000.into())
    );
    assert_eq!(shown["rules"][0]["usage"]["traffic"]["uplink"]["payload_octets"], 20);
    let call = Ends::across(&gateway, Ip::V4, Ip::V6, 7000);
    Bound { access: Ip::V4.access(1, 20000), core: Ip::V6.core(1, 20000) }
        .carries(&call.near, &call.far);
    Ends::new(&gateway, Ip::V4, 5002).up();
    let pulled = gateway.lab.subscriber.udp(Ip::V4.access(3, 9));
    let dns = gateway.lab.core.udp(Ip::V4.core(2, 53));
    assert_eq!(pulled.reaches(dns.address, &dns).dscp(), 8);

    gateway.push(modify("pushed", "status = 'enabled'"));
    pushed.down();
    gateway.push("send = 'pir-termination'\nclass = 'stateless'\nnumber = 1");
    gateway.text("session close 198.18.0.3");
}
