//! The decoder, and the router behind it. The input is what a peer writes to its connection.

use std::time::{Duration, Instant};

use bytes::BytesMut;
use rwgate_diameter::codec::{Frame, Framer, MAX_NESTING};
use rwgate_diameter::router::{Connection, LinkId, Router};
use rwgate_diameter::{
    Avps, Builder, Config, Endpoint, Event, Header, Message, Origin, PeerConfig, ResultCode,
    application, avp, command,
};

pub fn origin(host: &str) -> Origin {
    Origin::new(host, "example").expect("a host name")
}

pub fn capabilities() -> Message {
    let mut request = Builder::request(command::CAPABILITIES_EXCHANGE, application::BASE);
    request.origin(&origin("pd.example")).u32(avp::ORIGIN_STATE_ID, 1);
    request.group(avp::VENDOR_SPECIFIC_APPLICATION_ID, |group| {
        group.u32(avp::VENDOR_ID, 11502).u32(avp::AUTH_APPLICATION_ID, application::RW);
    });
    request.finish()
}

pub fn check(stream: &[u8]) {
    let mut frames = cut(stream, usize::MAX);
    for size in [1, usize::from(stream.last().copied().unwrap_or(0)) + 2] {
        assert_eq!(cut(stream, size), frames, "reads of {size} octets give the same frames");
    }
    // Few mutations keep the length field right, so the whole input is also one message.
    if let Some([0, length @ ..]) = u32::try_from(stream.len()).ok().map(u32::to_be_bytes)
        && stream.len() >= Header::SIZE
        && stream[1..4] != length
    {
        let mended = [&stream[..1], &length, &stream[4..]].concat();
        frames.insert(0, Frame::Message(Message::decode(mended).expect("its length agrees")));
    }
    for frame in &frames {
        match frame {
            Frame::Message(message) => check_message(message),
            Frame::Skipped(_, fault) | Frame::Lost(_, fault) => {
                assert_eq!(fault.result, ResultCode::INVALID_MESSAGE_LENGTH);
            }
        }
    }
    route(frames.iter().cloned());
    route(std::iter::once(Frame::Message(capabilities())).chain(frames));
}

fn cut(stream: &[u8], size: usize) -> Vec<Frame> {
    let mut framer = Framer::default();
    let mut buffer = BytesMut::new();
    let mut found = Vec::new();
    for read in stream.chunks(size) {
        buffer.extend_from_slice(read);
        found.extend(std::iter::from_fn(|| framer.next_frame(&mut buffer)));
    }
    found
}

fn check_message(message: &Message) {
    assert_eq!(Message::decode(message.as_bytes().to_vec()).as_ref(), Ok(message));
    let shown = message.to_string();
    assert!(!shown.contains(|c: char| c.is_control() && c != '\n'), "unescaped: {shown:?}");
    read_all(message.avps(), 0);

    let mut answer = Builder::answer(message, &origin("pe.example"));
    match message.validate() {
        Ok(()) => {
            let mut copy = Builder::new(*message.header());
            for avp in message.avps() {
                copy.copy(&avp);
            }
            let copy = copy.finish();
            assert_eq!(copy.validate(), Ok(()));
            assert_eq!(copy.to_string(), shown, "a copy reads the same");
            assert_eq!(copy.result(), message.result());
            assert_eq!(answer.finish().validate(), Ok(()), "the answer to {shown}");
        }
        Err(fault) => {
            assert!(!fault.message.is_empty() && !fault.message.contains(char::is_control));
            answer.fault(&fault);
            let answer = answer.finish();
            assert_eq!(answer.result(), Some(fault.result));
            assert_eq!(answer.validate(), Ok(()), "the refusal of {shown}");
        }
    }
}

/// Reads every AVP as every type, as an application that expects another one would.
fn read_all(avps: Avps<'_>, depth: usize) {
    for avp in avps {
        let size = avp.data().len();
        assert_eq!((avp.u32().is_ok(), avp.u64().is_ok()), (size == 4, size == 8));
        assert_eq!(avp.text().ok(), str::from_utf8(avp.data()).ok());
        assert!(avp.identity().is_err() || avp.data().is_ascii());
        assert!(avp.address().is_err() || size >= 4);
        assert!(avp.ipv4().is_err() || avp.address().is_ok());
        assert!(avp.ipv6_prefix().is_err() || size >= 2);
        if depth <= MAX_NESTING {
            read_all(avp.members(), depth + 1);
        }
    }
}

/// Gives the frames to a router on a connection that it has accepted, with time between them.
fn route(frames: impl Iterator<Item = Frame>) {
    let Origin { host, realm } = origin("pd.example");
    let peers = vec![PeerConfig::new(host, realm, application::RW)];
    let mut now = Instant::now();
    let mut router = Router::new(Config { peers, ..Config::new(origin("pe.example")) }, 1, now);
    let remote: Endpoint = "tcp://192.0.2.9:40000".parse().expect("an endpoint");
    let link = router.handle_accepted(now, remote.clone());
    let local = vec![[192, 0, 2, 1].into()];
    router.handle_connected(now, link, Connection { remote, local, certificate: None });

    let mut up = false;
    for frame in frames {
        let (Frame::Message(message) | Frame::Skipped(message, _) | Frame::Lost(message, _)) =
            &frame;
        let pause = Duration::from_secs(u64::from(message.header().hop_by_hop >> 26));
        router.handle_frame(now, link, frame);
        drain(&mut router, link, now, &mut up);
        now += pause;
        router.handle_timeout(now);
        drain(&mut router, link, now, &mut up);
    }
    router.handle_closed(now, link, "reset");
    drain(&mut router, link, now, &mut up);
    assert!(!up, "the peer is down with its connection");
}

fn drain(router: &mut Router, link: LinkId, now: Instant, up: &mut bool) {
    while let Some(event) = router.poll_event() {
        match event {
            Event::Request { request, reply, .. } => {
                assert!(*up && request.is_request(), "only an open peer's requests are served");
                assert_eq!(request.validate(), Ok(()));
                assert!(
                    request.get(avp::ORIGIN_HOST).and(request.get(avp::ORIGIN_REALM)).is_some()
                );
                let mut answer = Builder::answer(&request, &origin("pe.example"));
                answer.result(ResultCode::SUCCESS);
                router.send_answer(now, reply, Some(answer.finish()));
            }
            Event::PeerUp(_) => assert!(!std::mem::replace(up, true), "up twice"),
            Event::PeerDown { .. } => assert!(std::mem::take(up), "down twice"),
            Event::Answer { .. } | Event::Failed { .. } => panic!("nothing was asked"),
            Event::Restarted(_) => {}
        }
    }
    while router.poll_action().is_some() {}
    let mut sent = Vec::new();
    router.poll_transmit(link, &mut sent);
    for frame in sent {
        let message = Message::decode(frame).expect("the router sends whole messages");
        assert_eq!(message.validate(), Ok(()), "it sent {message}");
    }
}
