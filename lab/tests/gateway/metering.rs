//! Usage records.

use std::fs;

use nix::sys::socket::{setsockopt, sockopt};
use rwgate_lab::{Gateway, Ip, Mode, eventually, until};
use serde_json::Value;

use crate::{
    steps::{Ends, abort, install, modify},
    streams,
};

fn records(gateway: &Gateway, file: &str) -> Vec<Value> {
    let text = fs::read_to_string(gateway.path(file)).unwrap_or_default();
    text.split_inclusive('\n')
        .filter(|line| line.ends_with('\n'))
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}

fn sum(records: &[Value], field: &str) -> usize {
    records.iter().map(|record| usize::try_from(record[field].as_u64().unwrap()).unwrap()).sum()
}

#[test]
fn metered_octets_equal_the_payload_received_across_a_modification_a_rotation_and_a_restart() {
    for mode in Mode::each() {
        let mut gateway =
            Gateway::with(mode, "[metering]\ninterval = '200ms'\nfile = 'usage.jsonl'");
        let ends = Ends::new(&gateway, Ip::V6, 5000);
        let charging = "metering = 'both'\nrating_group = 7\nservice = 8\ncharging_id = 'icid'";
        gateway.push(
            install("s", &format!("{}\n{charging}", ends.filter()))
                .replace("\n\n[[rule]]", "\nuser = 'alice'\n[[rule]]"),
        );
        let mut up = 0;
        let mut down = 0;
        let mut talk = || {
            for length in [0, 1, 160, 1400, 5000] {
                ends.near.send(ends.far.address, &vec![0; length]);
                up += ends.far.receive().payload.len();
                down += ends.down().payload.len();
            }
            // One frame that stands for eleven datagrams.
            // Older kernels make none for a link that finishes no checksums, as XDP's does not.
            let (segment, each) = if mode.is_xdp() { (0, 1000) } else { (1000, 10_500) };
            setsockopt(&ends.near.socket, sockopt::UdpGsoSegment, &segment).unwrap();
            [0; 10_500].chunks(each).for_each(|frame| ends.near.send(ends.far.address, frame));
            setsockopt(&ends.near.socket, sockopt::UdpGsoSegment, &0).unwrap();
            up += (0..11).map(|_| ends.far.receive().payload.len()).sum::<usize>();
            up
        };
        let so_far = talk();
        assert_eq!(
            gateway.session("s")["rules"][0]["usage"]["traffic"]["uplink"]["payload_octets"],
            so_far
        );
        until("an interval's record is written", || {
            sum(&records(&gateway, "usage.jsonl"), "uplink_octets") == so_far
        });
        fs::rename(gateway.path("usage.jsonl"), gateway.path("usage.1")).unwrap();
        gateway.push(modify("s", "status = 'disabled'"));
        gateway.drops(rwgate_dataplane::layout::Verdict::GateClosed, &ends.near, ends.far.address);
        gateway.push(modify("s", "status = 'enabled'\nqos = { max = '1 Gbit/s' }"));
        gateway.stop();
        talk();
        gateway.launch();
        talk();
        gateway.push(abort("s"));
        let last = eventually("the last record is written", || {
            records(&gateway, "usage.jsonl").pop().filter(|last| last["reason"] == "end")
        });
        let all = [records(&gateway, "usage.1"), records(&gateway, "usage.jsonl")].concat();
        assert_eq!((sum(&all, "uplink_octets"), sum(&all, "downlink_octets")), (up, down));
        assert!(sum(&all, "duration_ms") > 0);
        let named = ["session", "subscriber", "rating_group", "service", "af_charging_ids"]
            .map(|field| last[field].to_string());
        assert_eq!(named, ["\"pd.lab.example;s\"", "\"alice\"", "7", "8", "[\"icid\"]"]);
    }
}

#[test]
fn merged_tcp_is_metered_as_its_payload_and_counted_as_its_packets() {
    const OCTETS: usize = 3_000_000;
    for mode in Mode::each() {
        let gateway = Gateway::start(mode);
        let lab = &gateway.lab;
        let ip = Ip::V4;
        streams::verify_checksums_and_merge(lab);
        gateway.push(install(
            "s",
            "filters = ['permit both 6 from any to any 80']\nmetering = 'volume'",
        ));
        let listener = streams::listen(&lab.core, ip.core(2, 80));
        // What the receiver got, retransmissions included, as its own link saw it.
        let arrivals = lab.core.wire("eth0");
        setsockopt(&arrivals.0, sockopt::RcvBufForce, &(64 << 20)).unwrap();
        let ends = streams::connect(&lab.subscriber, ip.access(2, 0), ip.core(2, 80), &listener);
        // Pieces that fit any queue on the way, so that none is lost after it was counted.
        streams::noise(OCTETS)
            .chunks(60_000)
            .for_each(|piece| streams::pour(&ends[0], &ends[1], piece));
        streams::close(&ends);
        let payload =
            |frame: &[u8]| match etherparse::SlicedPacket::from_ethernet(frame).ok()?.transport? {
                etherparse::TransportSlice::Tcp(tcp) => Some(tcp.payload().len()),
                _ => None,
            };
        let received: usize = arrivals.drain().iter().filter_map(|(frame, _)| payload(frame)).sum();
        let counted = &gateway.session("s")["rules"][0]["usage"]["traffic"]["uplink"];
        assert!(received >= OCTETS);
        assert_eq!(counted["payload_octets"], received);
        let packets = usize::try_from(counted["packets"].as_u64().unwrap()).unwrap();
        assert!(packets >= OCTETS / 1448, "{packets} packets");
        assert_eq!(
            counted["octets"],
            received + packets * 52 + 8,
            "each has its headers, and the SYN 8 octets more"
        );
    }
}
