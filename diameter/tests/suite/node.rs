//! Whole nodes over TCP on loopback.

use std::time::Duration;

use rwgate_diameter::{
    Config, Endpoint, Event, Events, Failure, Message, Node, PeerConfig, ResultCode, SetupError,
    Status, application, avp, command,
};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

use crate::fixture::{answer, base_request, caller, cer, origin, request};

/// Only a hang takes this long.
const PATIENCE: Duration = Duration::from_mins(1);

pub(crate) fn listening(host: &str, peer: &str, url: &str) -> Config {
    let listen = vec![url.parse().unwrap()];
    Config { listen, peers: vec![caller(peer)], ..Config::new(origin(host)) }
}

pub(crate) fn connecting(host: &str, peer: &str, to: &Endpoint) -> Config {
    let peer = PeerConfig { connect: Some(to.clone()), ..caller(peer) };
    Config { peers: vec![peer], ..Config::new(origin(host)) }
}

pub(crate) fn serve(config: Config) -> (Node, Events, Endpoint) {
    let bound = Node::bind(config).unwrap();
    let endpoint = bound.listening()[0].clone();
    let (node, events) = bound.start().unwrap();
    (node, events, endpoint)
}

pub(crate) fn start(config: Config) -> (Node, Events) {
    Node::bind(config).unwrap().start().unwrap()
}

pub(crate) async fn next(events: &mut Events) -> Event {
    timeout(PATIENCE, events.recv()).await.unwrap().unwrap()
}

pub(crate) async fn status_shows<T>(node: &Node, find: impl Fn(Status) -> Option<T>) -> T {
    let poll = async {
        loop {
            match find(node.status()) {
                Some(found) => break found,
                None => sleep(Duration::from_millis(5)).await,
            }
        }
    };
    timeout(PATIENCE, poll).await.unwrap()
}

/// Sends `count` requests as fast as the node takes them, while answering as many of the peer's.
pub(crate) async fn pipeline(
    host: &str,
    node: &Node,
    events: &mut Events,
    count: u64,
    size: usize,
) {
    assert!(matches!(next(events).await, Event::PeerUp(_)));
    let rar = request(command::RE_AUTH, host, |b| b.octets(avp::CLASS, vec![0; size]));
    let mut sent = 0;
    let mut answered = 0;
    let mut served = 0;
    let mut batch = Vec::new();
    while answered < count || served < count {
        while sent < count {
            match node.send(sent, rar.clone()) {
                Err(Failure::Busy) => break,
                result => result.unwrap(),
            }
            sent += 1;
        }
        if answered == sent && sent < count {
            // Only our unwritten answers make the node busy, and no event says when they are gone.
            sleep(Duration::from_millis(1)).await;
            events.try_recv_many(&mut batch, 512);
        } else {
            timeout(PATIENCE, events.recv_many(&mut batch, 512)).await.unwrap();
        }
        for event in batch.drain(..) {
            match event {
                Event::Request { request, reply, .. } => {
                    let mut answer = answer(&request, host, ResultCode::SUCCESS);
                    answer.copy(&request.get(avp::CLASS).unwrap());
                    reply.send(answer.finish());
                    served += 1;
                }
                Event::Answer { token, answer, .. } => {
                    assert_eq!((token, answer.result()), (answered, Some(ResultCode::SUCCESS)));
                    answered += 1;
                }
                other => panic!("{other:?}"),
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn both_ends_pipeline_past_every_buffer_without_deadlock() {
    for (count, size) in [(20_000, 10), (60, 500_000)] {
        let patient = |mut config: Config| {
            config.timers.request = PATIENCE;
            config
        };
        let (pe, mut gateway_events, at) =
            serve(patient(listening("pe", "pd", "tcp://127.0.0.1:0")));
        let (pd, mut server_events) = start(patient(connecting("pd", "pe", &at)));
        tokio::join!(
            pipeline("pe", &pe, &mut gateway_events, count, size),
            pipeline("pd", &pd, &mut server_events, count, size),
        );
        assert_eq!(pe.status().peers[0].counters.answers_sent, count);
    }
}

#[tokio::test]
async fn shutdown_delivers_queued_answers_then_a_dpr_and_frees_the_port() {
    let (pe, mut gateway_events, at) = serve(listening("pe", "pd", "tcp://127.0.0.1:0"));
    let (pd, mut server_events) = start(connecting("pd", "pe", &at));
    next(&mut gateway_events).await;
    next(&mut server_events).await;
    pd.send(7, request(command::RE_AUTH, "pd", |b| b)).unwrap();
    let Event::Request { request, reply, .. } = next(&mut gateway_events).await else { panic!() };
    reply.send(answer(&request, "pe", ResultCode::SUCCESS).finish());
    pe.shutdown().await;
    assert!(matches!(next(&mut gateway_events).await, Event::PeerDown { .. }));
    assert!(gateway_events.recv().await.is_none());

    assert!(matches!(next(&mut server_events).await, Event::Answer { token: 7, .. }));
    let Event::PeerDown { reason, .. } = next(&mut server_events).await else { panic!() };
    assert!(reason.contains("REBOOTING"), "{reason}");
    let _again = serve(listening("pe", "pd", &at.to_string()));
    assert!(matches!(next(&mut server_events).await, Event::PeerUp(_)));
}

#[tokio::test]
async fn a_request_in_flight_survives_the_death_of_its_peer() {
    let (pe, mut gateway_events, at) = serve(listening("pe", "pd", "tcp://127.0.0.1:0"));
    let (pd, mut server_events) = start(connecting("pd", "pe", &at));
    next(&mut server_events).await;
    pd.send(7, request(command::RE_AUTH, "pd", |b| b)).unwrap();
    while !matches!(next(&mut gateway_events).await, Event::Request { .. }) {}
    drop((pe, gateway_events));
    assert!(matches!(next(&mut server_events).await, Event::PeerDown { .. }));

    let (_pe, mut gateway_events, _) = serve(listening("pe", "pd", &at.to_string()));
    next(&mut gateway_events).await;
    let Event::Request { request, .. } = next(&mut gateway_events).await else { panic!() };
    assert!(request.header().flags.contains(rwgate_diameter::Flags::RETRANSMITTED));
}

#[tokio::test]
async fn a_raw_peer_is_answered_octet_by_octet_until_it_breaks_the_framing() {
    let (_node, _events, at) = serve(listening("pe", "pd", "tcp://127.0.0.1:0"));
    let dwr = base_request(command::DEVICE_WATCHDOG, "pd").finish();
    let mut too_short = dwr.as_bytes().to_vec();
    too_short[3] = 4;

    let mut socket = TcpStream::connect(at.primary()).await.unwrap();
    socket.set_nodelay(true).unwrap();
    for octet in [cer("pd", application::RW, 0).as_bytes(), dwr.as_bytes(), &too_short].concat() {
        socket.write_u8(octet).await.unwrap();
        tokio::task::yield_now().await;
    }
    let mut received = Vec::new();
    timeout(PATIENCE, socket.read_to_end(&mut received)).await.unwrap().unwrap();
    let mut results = Vec::new();
    while let [_, 0, high, low, ..] = received[..] {
        let frame: Vec<_> =
            received.drain(..usize::from(u16::from_be_bytes([high, low]))).collect();
        results.push(Message::decode(frame).unwrap().result().unwrap().code);
    }
    assert_eq!(results, [2001, 2001, 5015]);
}

#[test]
fn a_start_up_fault_is_one_clear_error() {
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("tcp://{}", taken.local_addr().unwrap());
    let good = listening("pe", "pd", "tcp://127.0.0.1:0");
    for (config, words) in [
        (listening("pe", "pd", &url), format!("cannot listen on {url}").as_str()),
        (listening("pe", "pd", "tls://127.0.0.1:0"), "needs a TLS certificate"),
        (Config { listen: vec![], ..good.clone() }, "the peer pd cannot be reached"),
        (Config { peers: vec![caller("pd"), caller("PD")], ..good }, "PD is listed twice"),
    ] {
        let error = Node::bind(config).err().unwrap().to_string();
        assert!(error.contains(words), "{error}");
    }
}

#[test]
fn without_sctp_in_the_kernel_the_error_says_so_and_names_tcp() {
    match Node::check(&connecting("pe", "pd", &"sctp://127.0.0.1".parse().unwrap())) {
        Ok(()) => assert!(std::path::Path::new("/proc/net/sctp").exists()),
        Err(error) => {
            assert!(matches!(error, SetupError::NoSctp(_)));
            assert!(error.to_string().contains("no SCTP") && error.to_string().contains("tcp://"));
        }
    }
}
