//! The sum that a driver takes of a whole packet stays right, and runs do not share their scratch.

use std::{
    io::Write,
    os::fd::{AsFd, AsRawFd},
};

use aya::programs::SchedClassifier;
use rwgate_lab::{
    Gateway, Ip, Mode, NAPT,
    chaos::{Stream, under_traffic},
    packet::Packet,
    steps::{Ends, FAMILY_PAIRS, bind, install},
};

/// Runs the program as if a driver had summed the frame. From Linux 6.11 on, the kernel then checks
/// that sum afterwards. Aya's test run has no way to ask for this.
fn run_with_packet_sum(
    program: &SchedClassifier,
    ifindex: u32,
    frame: &[u8],
) -> std::io::Result<Vec<u8>> {
    const TEST_RUN: u32 = 10;
    const CHECKSUM_COMPLETE: u32 = 4;
    let context = [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, ifindex];
    let mut out = vec![0_u8; frame.len() + 256];
    // SAFETY: all zeros is a valid request, and its buffers outlive the call, with their sizes given.
    let (result, length) = unsafe {
        let mut request: aya_obj::generated::bpf_attr = std::mem::zeroed();
        request.test.prog_fd = program.fd().unwrap().as_fd().as_raw_fd().cast_unsigned();
        request.test.data_in = frame.as_ptr() as u64;
        request.test.data_size_in = frame.len().try_into().unwrap();
        request.test.data_out = out.as_mut_ptr() as u64;
        request.test.data_size_out = out.len().try_into().unwrap();
        request.test.ctx_in = context.as_ptr() as u64;
        request.test.ctx_size_in = size_of_val(&context).try_into().unwrap();
        request.test.flags = CHECKSUM_COMPLETE;
        let result =
            libc::syscall(libc::SYS_bpf, TEST_RUN, &raw mut request, size_of_val(&request));
        (result, request.test.data_size_out)
    };
    out.truncate(length as usize);
    if result == 0 { Ok(out) } else { Err(std::io::Error::last_os_error()) }
}

#[test]
fn a_drivers_sum_of_the_packet_is_right_after_marking_and_translation() {
    if rwgate_lab::is_kernel_before([6, 11]) {
        const REASON: &str = "CANNOT RUN: only Linux 6.11 and later check this sum in a test run";
        assert!(std::env::var_os("CI").is_none(), "{REASON}");
        // The test harness would hide `eprintln!`.
        return writeln!(std::io::stderr(), "{REASON}").unwrap();
    }
    for mode in Mode::each().filter(|mode| !mode.is_xdp()) {
        let gateway = Gateway::with(mode, NAPT);
        let program = SchedClassifier::from_pin(gateway.pinned.0.join("rwgate_tc_up")).unwrap();
        let ifindex = gateway.lab.gateway.ifindex("acc0");
        gateway.push(install(
            "plain",
            "filters = ['permit in 17 from any to any 6000-6003']\nqos = { dscp = 46 }",
        ));
        for (port, (near, far)) in (5000..).zip(FAMILY_PAIRS) {
            let ends = Ends::across(&gateway, near, far, port);
            let ports = bind(
                &gateway,
                &port.to_string(),
                ends.near.address,
                ends.far.address,
                "qos = { dscp = 46 }",
            );
            ends.near.reaches(ports.access, &ends.far);
            for to in [ports.access, near.core(2, 6000)] {
                let whole = Packet::udp(ends.near.address, to, &[7; 100]);
                for packet in whole.fragments(48).into_iter().chain([whole.clone(), whole]) {
                    let run = gateway
                        .lab
                        .gateway
                        .run(|| run_with_packet_sum(&program, ifindex, &packet.uplink()));
                    let left =
                        run.unwrap_or_else(|error| panic!("{near:?} to {to} for {far:?}: {error}"));
                    assert_ne!(left[14..16], packet.uplink()[14..16], "it was not marked");
                }
            }
        }
    }
}

/// On Linux 6.1 a packet can interrupt the run of `explain`.
#[test]
fn explaining_under_traffic_disturbs_neither_the_answers_nor_the_packets() {
    let gateway = Gateway::start(Mode::TC_KERNEL);
    let ends = Ends::new(&gateway, Ip::V4, 5000);
    gateway.push(install("s", &format!("{}\nfirewall = 'stateful'", ends.filter())));
    let streams = [Stream { from: &ends.near, to: ends.far.address, receiver: &ends.far }];
    let (sent, arrived) = under_traffic(&streams, || {
        for _ in 0..20 {
            assert_eq!(
                gateway.json("explain uplink udp 198.18.0.3:1 198.19.0.2:9")["verdict"],
                "unmatched"
            );
        }
    });
    assert_eq!(arrived, [sent]);

    // A run that finds the first context claimed takes another, and leaves the first alone.
    let name = |shown: &serde_json::Value| shown["name"] == "contexts";
    let show = |line: String| {
        serde_json::from_str::<serde_json::Value>(&gateway.lab.gateway.exec(&line)).unwrap()
    };
    let program = show(format!(
        "bpftool --json prog show pinned {}",
        gateway.pinned.0.join("rwgate_tc_up").display()
    ));
    let maps = program["map_ids"]
        .as_array()
        .unwrap()
        .iter()
        .map(|id| show(format!("bpftool --json map show id {id}")));
    let contexts = maps.into_iter().find(name).unwrap();
    let claimed = "1 ".repeat(contexts["bytes_value"].as_u64().unwrap().try_into().unwrap());
    gateway
        .lab
        .gateway
        .exec(&format!("bpftool map update id {} key 0 0 0 0 value {claimed}", contexts["id"]));
    let first = || show(format!("bpftool --json map lookup id {} key 0 0 0 0", contexts["id"]));
    let before = first();
    ends.up();
    assert_eq!(
        gateway.json("explain uplink udp 198.18.0.2:5000 198.19.0.2:6000")["verdict"],
        "forwarded"
    );
    assert!(first() == before);
}
