//! Run these with `--ignored`, as root, on a kernel with SCTP and veth.
//!
//! Each test moves its thread into network namespaces of its own, and needs only `ip` there.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::process::Command;
use std::time::Duration;

use rwgate_diameter::{
    Builder, Config, Event, Events, Message, Node, Origin, PeerConfig, ResultCode, application,
    avp, command,
};
use tokio::time::timeout;
use tokio_sctp::SctpListener;

const PATIENCE: Duration = Duration::from_mins(1);

fn ip(arguments: &str) {
    assert!(
        Command::new("ip").args(arguments.split(' ')).status().unwrap().success(),
        "{arguments}"
    );
}

/// Moves this thread, and the programs that it starts, into a new network namespace.
fn isolate() -> File {
    // SAFETY: unshare takes no pointer, and this flag affects only the calling thread.
    assert_eq!(unsafe { libc::unshare(libc::CLONE_NEWNET) }, 0, "these tests need root");
    std::fs::write("/proc/sys/net/ipv6/conf/default/accept_dad", "0").unwrap();
    std::fs::write("/proc/sys/net/ipv6/conf/default/keep_addr_on_down", "1").unwrap();
    ip("link set lo up");
    File::open("/proc/thread-self/ns/net").unwrap()
}

fn enter(namespace: &File) {
    // SAFETY: the descriptor is open, and this flag affects only the calling thread.
    assert_eq!(unsafe { libc::setns(namespace.as_raw_fd(), libc::CLONE_NEWNET) }, 0);
}

fn origin(host: &str) -> Origin {
    Origin::new(host, "lab.example").unwrap()
}

fn start(host: &str, peer: &str, listen: Option<&str>, connect: Option<&str>) -> (Node, Events) {
    let Origin { host: peer, realm } = origin(peer);
    let connect = connect.map(|url| url.parse().unwrap());
    let mut config = Config::new(origin(host));
    config.peers = vec![PeerConfig { connect, ..PeerConfig::new(peer, realm, application::RW) }];
    config.listen.extend(listen.map(|url| url.parse().unwrap()));
    config.timers.request = PATIENCE;
    Node::bind(config).unwrap().start().unwrap()
}

async fn next(events: &mut Events) -> Event {
    timeout(PATIENCE, events.recv()).await.unwrap().unwrap()
}

/// A server that has connected to a gateway.
struct Pair {
    pd: (Node, Events),
    pe: (Node, Events),
}

impl Pair {
    async fn new(mut pe: (Node, Events), url: &str) -> Self {
        let mut pd = start("pd", "pe", None, Some(url));
        assert!(matches!(next(&mut pd.1).await, Event::PeerUp(_)));
        assert!(matches!(next(&mut pe.1).await, Event::PeerUp(_)));
        Self { pd, pe }
    }

    /// Pipelines requests of these sizes. Any event but the requests and their answers fails it.
    async fn exchange(&mut self, sizes: &[usize]) {
        for &size in sizes {
            let mut rar = Builder::request(command::RE_AUTH, application::RW);
            rar.origin(&origin("pd")).octets(avp::CLASS, vec![7; size]);
            self.pd.0.send(size as u64, rar.finish()).unwrap();
        }
        for &size in sizes {
            let Event::Request { request, reply, .. } = next(&mut self.pe.1).await else {
                panic!()
            };
            assert_eq!(request.get(avp::CLASS).unwrap().data(), vec![7; size]);
            let mut raa = Builder::answer(&request, &origin("pe"));
            raa.result(ResultCode::SUCCESS);
            reply.send(raa.finish());
        }
        for &size in sizes {
            let event = next(&mut self.pd.1).await;
            assert!(
                matches!(event, Event::Answer { token, .. } if token == size as u64),
                "{event:?}"
            );
        }
    }
}

#[tokio::test]
#[ignore = "needs a kernel with SCTP"]
async fn small_and_large_messages_pass_and_shutdown_is_orderly() {
    isolate();
    for url in ["sctp://127.0.0.1:3868", "sctp://[::1]:3869"] {
        let mut pair = Pair::new(start("pe", "pd", Some(url), None), url).await;
        pair.exchange(&[1, 3000, 1_000_000, 2]).await;
        pair.pe.0.shutdown().await;
        let Event::PeerDown { reason, .. } = next(&mut pair.pd.1).await else { panic!() };
        assert!(reason.contains("REBOOTING"), "{reason}");
    }
}

#[tokio::test]
#[ignore = "needs a kernel with SCTP"]
async fn each_message_is_one_sctp_message_with_payload_protocol_id_46() {
    isolate();
    let listener = SctpListener::bind("127.0.0.1:3868".parse().unwrap()).unwrap();
    let _pe = start("pe", "pd", None, Some("sctp://127.0.0.1:3868"));
    let (stream, _) = timeout(PATIENCE, listener.accept()).await.unwrap().unwrap();
    let mut frame = Vec::with_capacity(4096);
    let (_, info, _) = stream.recvmsg_eor_buf(&mut frame).await.unwrap();
    assert_eq!(u32::from_be(info.ppid), 46);
    assert_eq!(Message::decode(frame).unwrap().command(), command::CAPABILITIES_EXCHANGE);
}

/// Joins two namespaces by two links, whose addresses are these prefixes followed by 1 or 2.
async fn lose_each_path_in_turn(networks: [&str; 2], length: u8, url: &str) {
    let bring_up = |name: &str, host: u8| {
        for (path, network) in networks.iter().enumerate() {
            ip(&format!("addr add {network}{host}/{length} dev {name}{path}"));
            ip(&format!("link set {name}{path} up"));
        }
    };
    // A thread that stays in the server's namespace gives `ip` a process id to name it by.
    let (report, reported) = std::sync::mpsc::channel();
    let (_release, released) = std::sync::mpsc::channel::<()>();
    std::thread::spawn(move || {
        // SAFETY: gettid takes no argument and cannot fail.
        report.send((isolate(), unsafe { libc::gettid() })).unwrap();
        released.recv()
    });
    let (server, thread) = reported.recv().unwrap();
    let gateway = isolate();
    for path in 0..2 {
        // BusyBox cannot name the far end, so both ends are renamed.
        ip("link add type veth");
        ip(&format!("link set veth0 name pe{path}"));
        ip(&format!("link set veth1 name pd{path}"));
        ip(&format!("link set pd{path} netns {thread}"));
    }
    bring_up("pe", 1);
    enter(&server);
    bring_up("pd", 2);
    enter(&gateway);
    let pe = start("pe", "pd", Some(url), None);
    enter(&server);
    let mut pair = Pair::new(pe, url).await;
    pair.exchange(&[1]).await;

    // A path carries data only once a heartbeat has confirmed it.
    tokio::time::sleep(Duration::from_secs(3)).await;
    for path in 0..2 {
        // The gateway's end goes down, so the server keeps its route and learns only by timeout.
        enter(&gateway);
        ip(&format!("link set pe{path} down"));
        pair.exchange(&[100; 50]).await;
        ip(&format!("link set pe{path} up"));
    }
    let counters = pair.pd.0.status().peers[0].counters;
    assert_eq!((counters.connections, counters.retransmissions), (1, 0));
}

#[tokio::test]
#[ignore = "needs a kernel with SCTP"]
async fn cutting_an_ipv4_path_loses_no_request() {
    lose_each_path_in_turn(["198.18.0.", "198.19.0."], 24, "sctp://198.18.0.1,198.19.0.1").await;
}

#[tokio::test]
#[ignore = "needs a kernel with SCTP"]
async fn cutting_an_ipv6_path_loses_no_request() {
    let url = "sctp://[2001:db8:a::1],[2001:db8:c::1]";
    lose_each_path_in_turn(["2001:db8:a::", "2001:db8:c::"], 64, url).await;
}
