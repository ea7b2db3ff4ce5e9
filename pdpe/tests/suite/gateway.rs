//! A gateway that enforces nothing: it records requests and answers as the test says.

use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use rwgate_diameter::{
    Builder, Config, Endpoint, Event, Failure, Message, Node, Origin, PeerConfig, ResultCode,
    application, avp, command,
};
use rwgate_pdpe::Client;
use tokio::runtime::Runtime;

/// Only a hang takes this long.
pub(crate) const PATIENCE: Duration = Duration::from_secs(30);

pub(crate) fn origin() -> Origin {
    Origin::new("pe.lab.example", "lab.example").unwrap()
}

/// Fills in an answer, or returns `false` to send none.
type Answering = fn(&Message, &mut Builder) -> bool;

pub(crate) fn succeed(_: &Message, answer: &mut Builder) -> bool {
    answer.result(ResultCode::SUCCESS);
    true
}

pub(crate) struct Gateway {
    pub(crate) url: String,
    node: Node,
    received: Receiver<Message>,
    _runtime: Runtime,
}

impl Gateway {
    /// Listening on a free port, with a client that connects to it.
    pub(crate) fn with_client(answering: Answering) -> (Self, Client) {
        let gateway = Self::listen("tcp://127.0.0.1:0", answering);
        let client = Client::connect(&gateway.url).unwrap();
        (gateway, client)
    }

    pub(crate) fn listen(url: &str, answering: Answering) -> Self {
        Self::start(vec![url.parse().unwrap()], None, answering)
    }

    pub(crate) fn connect(to: &Endpoint) -> Self {
        Self::start(Vec::new(), Some(to.clone()), succeed)
    }

    fn start(listen: Vec<Endpoint>, connect: Option<Endpoint>, answering: Answering) -> Self {
        let anyone = PeerConfig::anyone_on_loopback(vec![application::RW, application::GX]);
        let peers = vec![PeerConfig { connect, ..anyone }];
        let bound = Node::bind(Config { listen, peers, ..Config::new(origin()) }).unwrap();
        let url = bound.listening().first().map(Endpoint::to_string).unwrap_or_default();
        let runtime = Runtime::new().unwrap();
        let (node, mut events) = runtime.block_on(async { bound.start() }).unwrap();
        let (record, received) = mpsc::channel();
        runtime.spawn(async move {
            while let Some(event) = events.recv().await {
                match event {
                    Event::Request { request, reply, .. } => {
                        let mut answer = Builder::answer(&request, &origin());
                        _ = record.send(request.clone());
                        if answering(&request, &mut answer) {
                            reply.send(answer.finish());
                        }
                    }
                    Event::Answer { answer, .. } => _ = record.send(answer),
                    _ => {}
                }
            }
        });
        Self { url, node, received, _runtime: runtime }
    }

    /// The next request or answer that came.
    pub(crate) fn next(&self) -> Message {
        self.received.recv_timeout(PATIENCE).unwrap()
    }

    pub(crate) fn all(&self) -> Vec<Message> {
        self.received.try_iter().collect()
    }

    pub(crate) fn send_ccr(&self, kind: u32, fill: impl FnOnce(&mut Builder) -> &mut Builder) {
        let mut ccr = Builder::request(command::CREDIT_CONTROL, application::RW);
        ccr.text(avp::SESSION_ID, "pe.lab.example;7").origin(&origin());
        fill(ccr.u32(avp::CC_REQUEST_TYPE, kind).u32(avp::CC_REQUEST_NUMBER, kind - 1));
        let ccr = ccr.finish();
        for _ in 0..PATIENCE.as_millis() {
            match self.node.send(0, ccr.clone()) {
                Err(Failure::NoRoute) => std::thread::sleep(Duration::from_millis(1)),
                result => return result.unwrap(),
            }
        }
        panic!("the server never came up");
    }

    pub(crate) fn ask(
        &self,
        kind: u32,
        fill: impl FnOnce(&mut Builder) -> &mut Builder,
    ) -> Message {
        self.send_ccr(kind, fill);
        self.next()
    }
}

/// A message's AVPs as they print, without the header line.
pub(crate) fn body(message: &Message) -> String {
    message.to_string().lines().skip(1).map(|line| &line[2..]).collect::<Vec<_>>().join("\n")
}
