//! The transport that Rw requires.

use std::{io, mem::offset_of, os::unix::process::CommandExt};

use rwgate_dataplane::layout::Verdict;
use rwgate_lab::{Gateway, Ip, Mode, Namespace, Process};
use rwgate_pdpe::Options;
use serde_json::json;

use crate::{
    call::{AF41, Call, EF, gate},
    network::{join, listening, open, serve, wait_for_peers},
};

/// Has the kernel answer this process's requests for SCTP sockets as one without SCTP does.
#[expect(clippy::cast_possible_truncation, reason = "the constants are small")]
fn hide_sctp() -> io::Result<()> {
    use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET, BPF_W, seccomp_data, sock_filter};
    let step = |code: u32, k, jf| sock_filter { code: code as u16, jt: 0, jf, k };
    let load = |offset: usize| step(BPF_LD | BPF_W | BPF_ABS, offset as u32, 0);
    let mut steps = [
        load(offset_of!(seccomp_data, nr)),
        step(BPF_JMP | BPF_JEQ, libc::SYS_socket as u32, 3),
        load(offset_of!(seccomp_data, args) + 16),
        step(BPF_JMP | BPF_JEQ, libc::IPPROTO_SCTP as u32, 1),
        step(BPF_RET, libc::SECCOMP_RET_ERRNO | libc::EPROTONOSUPPORT as u32, 0),
        step(BPF_RET, libc::SECCOMP_RET_ALLOW, 0),
    ];
    let filter = libc::sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };
    // SAFETY: the filter and its steps outlive the call.
    match unsafe { libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &raw const filter) }
    {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

#[test]
fn where_the_kernel_has_no_sctp_the_error_names_tcp() {
    let gateway = Gateway::prepare(Mode::TC_KERNEL, "");
    for settings in [
        "diameter.listen = ['sctp://127.0.0.1:3868']",
        "diameter.peer = [{ host = 'pd.lab.example', connect = 'sctp://127.0.0.1:3869' }]",
    ] {
        gateway.configure(settings);
        for action in ["check", "run"] {
            let mut command = gateway.command([action]);
            // SAFETY: the function allocates nothing, and makes one system call.
            let mut agent =
                Process::spawn(unsafe { command.pre_exec(hide_sctp) }, &gateway.path("agent.log"));
            assert!(!agent.wait().success());
            let said = agent.log();
            assert!(said.contains("no SCTP") && said.contains("use tcp://"), "{said}");
        }
    }
}

/// Loses all that arrives on the first path, with no sign to the sender.
fn cut(namespace: &Namespace) {
    namespace.nft(
        "table inet cut {
            counter data {}
            chain in {
                type filter hook input priority 0
                iifname path0 sctp chunk data exists counter name data
                iifname path0 drop
            }
         }",
    );
}

/// `hosts` has the gateway's and the server's address on each path.
fn cut_the_primary_path(hosts: [[&str; 2]; 2], url: &str) {
    const EACH_SIDE_OF_THE_CUT: usize = 25;
    let mut gateway = Gateway::prepare(
        Mode::TC_KERNEL,
        &format!(
            "diameter.request_timeout = '60s'
             diameter.peer = [{{ host = 'pd.lab.example', connect = '{url}' }}]"
        ),
    );
    let far = Namespace::new();
    for (path, [near_host, far_host]) in hosts.into_iter().enumerate() {
        join(&format!("path{path}"), [(&gateway.lab.gateway, near_host), (&far, far_host)]);
    }
    let peers = vec!["pe.lab.example".parse().unwrap()];
    let server = serve(&far, Options { peers, ..listening("pd.lab.example", url) });
    gateway.launch();
    wait_for_peers(&gateway);
    let call = Call::new(&gateway, Ip::V4, 2);
    assert!(server.send(call.pir()).unwrap().is_success());
    call.passes(EF);

    let mut pending = Vec::new();
    for number in 0..2 * EACH_SIDE_OF_THE_CUT {
        if number == EACH_SIDE_OF_THE_CUT {
            cut(&gateway.lab.gateway);
            cut(&far);
        }
        let step = format!(
            "send = 'pir'
             session = '{number}'
             rule = [{{ name = 'web', filters = ['permit in 6 from 198.18.1.{number} to any'] }}]"
        );
        pending.push(server.submit(server.build(step).unwrap().finish()).unwrap());
    }
    open(&gateway, "--address 198.18.0.3");
    for request in pending {
        assert!(request.wait().unwrap().is_success());
    }
    assert!(server.send(gate("disabled")).unwrap().is_success());
    call.is_dropped(Verdict::GateClosed);
    Call::new(&gateway, Ip::V4, 3).passes(AF41);

    let lost = gateway.lab.gateway.exec("nft list counter inet cut data");
    assert!(lost.contains("packets") && !lost.contains("packets 0 "), "it was not in use: {lost}");
    // SCTP did it alone: Diameter saw no new connection, and repeated nothing.
    let status = gateway.json("status");
    let theirs = server.status().peers[0].counters;
    let ours = &status["peers"][0]["counters"];
    assert_eq!([&ours["connections"], &ours["retransmissions"]], [&json!(1), &json!(0)]);
    assert_eq!((theirs.connections, theirs.retransmissions), (1, 0));
    assert_eq!(status["sessions"]["open"], 2 * EACH_SIDE_OF_THE_CUT + 2);
}

#[test]
#[ignore = "needs a kernel with SCTP: `cargo xtask vm`"]
fn cutting_the_primary_ipv4_path_in_mid_session_loses_no_request() {
    cut_the_primary_path(
        [["198.19.1.1/24", "198.19.1.2/24"], ["198.19.2.1/24", "198.19.2.2/24"]],
        "sctp://198.19.1.2,198.19.2.2:3868",
    );
}

#[test]
#[ignore = "needs a kernel with SCTP: `cargo xtask vm`"]
fn cutting_the_primary_ipv6_path_in_mid_session_loses_no_request() {
    cut_the_primary_path(
        [["2001:db8:1::1/64", "2001:db8:1::2/64"], ["2001:db8:2::1/64", "2001:db8:2::2/64"]],
        "sctp://[2001:db8:1::2],[2001:db8:2::2]:3868",
    );
}
