//! The manual's HTB set-up, on a link that is offered twice what it carries.

use std::{thread, time::Duration};

use rwgate_lab::{Gateway, Ip, Mode, output, steps::install};

use crate::traffic::{Stream, VOICE_INTERVAL, VOICE_PAYLOAD, pace};

fn commands_of_the_manual() -> &'static str {
    let page = include_str!("../../../docs/rates.md");
    let section = page.split_once("## Scheduling by our marks").unwrap().1;
    section.split_once("```sh\n").unwrap().1.split_once("```").unwrap().0
}

#[test]
fn the_manuals_htb_keeps_marked_voice_under_overload_unless_xdp_redirects_past_it() {
    for mode in Mode::each() {
        let gateway = Gateway::start(mode);
        let mut shell = gateway.lab.gateway.command("sh");
        output(shell.args(["-ec", commands_of_the_manual()]), "");
        let stream = |ip, port: u16, class: u32| {
            let stream = Stream::in_family(&gateway, ip, port);
            let keys = format!("{}\nqos = {{ class = {class} }}", stream.filter());
            gateway.push(install(&port.to_string(), &keys));
            stream
        };
        let marked = [stream(Ip::V4, 5000, 1), stream(Ip::V6, 5002, 1)];
        let video = [stream(Ip::V4, 5004, 2), stream(Ip::V6, 5006, 2)];
        let unmarked = stream(Ip::V4, 5008, 9);
        let flood = stream(Ip::V4, 5010, 9);
        // Each call's packet comes when the flood has just filled its queue.
        let sent = pace(VOICE_INTERVAL, Duration::from_secs(1), || {
            (0..80).for_each(|_| flood.send(1222));
            for call in [&unmarked].into_iter().chain(&marked).chain(&video) {
                call.send(VOICE_PAYLOAD);
            }
        }) as usize;
        let bypassed = mode == Mode::XDP_DIRECT;
        let arrived = thread::scope(|scope| {
            let streams = [&flood, &unmarked].into_iter().chain(&marked).chain(&video);
            let counting: Vec<_> = streams.map(|one| scope.spawn(|| one.arrived().len())).collect();
            counting.into_iter().map(|thread| thread.join().unwrap()).collect::<Vec<_>>()
        });
        assert_eq!(arrived[0] > sent * 80 * 9 / 10, bypassed, "the flood, of {arrived:?}");
        assert_eq!(arrived[1] == sent, bypassed, "the unmarked call, of {arrived:?}");
        assert_eq!(arrived[2..], [sent; 4]);
    }
}
