//! A call beside a download, under one session limit.

use std::{
    thread,
    time::{Duration, Instant},
};

use rwgate_lab::{
    Gateway, Ip, Mode,
    steps::{EVERYTHING, rule, step},
};

use crate::{
    traffic::{Stream, VOICE_INTERVAL, VOICE_PAYLOAD, pace},
    transfer::Transfer,
};

const LIMIT: f64 = 2e6;
const LENGTH: Duration = Duration::from_millis(1500);

/// `download` returns the bits that it got. `burst` is the most that the session may owe.
fn assert_voice_is_kept(burst: f64, download: impl Fn(&Gateway) -> f64) {
    for mode in Mode::each() {
        let gateway = Gateway::start(mode);
        let voice = Stream::new(&gateway, 5000);
        let call =
            format!("{}\nprecedence = 1\nqos = {{ guaranteed = '80 kbit/s' }}", voice.filter());
        let rules = rule("voice", &call) + &rule("data", &format!("{EVERYTHING}\nprecedence = 2"));
        gateway.push(step("pir", "s", &format!("qos = {{ max = '2 Mbit/s' }}{rules}")));
        let start = Instant::now();
        let (sent, downloaded) = thread::scope(|scope| {
            let talk = scope.spawn(|| pace(VOICE_INTERVAL, LENGTH, || voice.send(VOICE_PAYLOAD)));
            let downloaded = download(&gateway);
            (talk.join().unwrap(), downloaded)
        });
        let most = LIMIT * start.elapsed().as_secs_f64() + burst;
        assert_eq!(voice.arrived().len(), sent as usize);
        let total = downloaded + f64::from(sent) * 1600.0;
        let least = 0.8 * LIMIT * LENGTH.as_secs_f64();
        assert!((least..most).contains(&total), "{total} bits passed, of {most}");
        assert!(!gateway.pinned.drops().is_empty(), "the session was never at its limit");
    }
}

#[test]
fn guaranteed_voice_loses_nothing_beside_a_tcp_download_and_the_session_keeps_its_limit() {
    assert_voice_is_kept(0.4 * LIMIT + 65_536.0 * 8.0, |gateway| {
        let lab = &gateway.lab;
        let transfer = Transfer::connect(&lab.core, &lab.subscriber, Ip::V4.access(2, 80), "cubic");
        transfer.run(LENGTH) * LENGTH.as_secs_f64()
    });
}

#[test]
fn guaranteed_voice_loses_nothing_beside_a_udp_flood_and_the_session_keeps_its_limit() {
    assert_voice_is_kept(0.1 * LIMIT, |gateway| {
        let flood = Stream::new(gateway, 5002);
        // Packets smaller than the voice's leave no room in the bucket for it.
        pace(Duration::from_millis(1), LENGTH, || (0..5).for_each(|_| flood.send(100)));
        flood.bits_arrived()
    });
}
