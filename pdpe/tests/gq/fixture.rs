//! The server without sockets, in virtual time. The test plays both of its peers.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rwgate_diameter::{
    Builder, Event, Failure, Message, Origin, PeerInfo, ResultCode, application, avp, command,
};
use rwgate_pdpe::Answer;
use rwgate_pdpe::gq::{self, Request};
use rwgate_pdpe::server::{Calls, Output, Settings};

pub(crate) const GATEWAY: &str = "pe.lab.example";

pub(crate) fn origin(host: &str) -> Origin {
    Origin::new(host, "lab.example").unwrap()
}

pub(crate) fn peer(host: &str) -> Arc<PeerInfo> {
    let Origin { host, realm } = origin(host);
    Arc::new(PeerInfo { host, realm, applications: Vec::new(), relay: false, origin_state_id: 0 })
}

pub(crate) fn aar(session: &str, request: &Request) -> Message {
    request.write(session, &origin("af"), &origin("af").realm)
}

/// The value of every AVP with this name at any depth, as it prints.
pub(crate) fn values(message: &Message, name: &str) -> Vec<String> {
    let text = message.to_string();
    let lines = text.lines().filter_map(|line| line.trim().strip_prefix(name)?.strip_prefix(": "));
    lines.map(|value| value.trim_matches('"').to_owned()).collect()
}

pub(crate) struct Fixture {
    pub(crate) calls: Calls<()>,
    pub(crate) now: Instant,
    pub(crate) answers: VecDeque<Message>,
    pub(crate) to_gateway: VecDeque<(u64, Message)>,
    pub(crate) notices: VecDeque<(u64, Message)>,
    /// The Session-Id of the last request that the gateway took.
    rw_session: String,
}

impl Fixture {
    pub(crate) fn new() -> Self {
        Self::with(&[], &[GATEWAY])
    }

    pub(crate) fn with(routes: &[&str], gateways: &[&str]) -> Self {
        let settings = Settings {
            origin: origin("pd"),
            rw: "tcp://127.0.0.1:1".parse().unwrap(),
            af: "tcp://127.0.0.1:2".parse().unwrap(),
            allow: Vec::new(),
            routes: routes.iter().map(|route| route.parse().unwrap()).collect(),
            default_rate: None,
            tls: None,
        };
        let mut fixture = Self {
            calls: Calls::new(&settings, Duration::from_secs(1)),
            now: Instant::now(),
            answers: VecDeque::new(),
            to_gateway: VecDeque::new(),
            notices: VecDeque::new(),
            rw_session: String::new(),
        };
        for host in gateways {
            fixture.gateway(Event::PeerUp(peer(host)));
        }
        fixture
    }

    /// With the session `af;1` in force.
    pub(crate) fn calling(request: &Request) -> Self {
        let mut fixture = Self::new();
        fixture.ask(request);
        fixture.agree();
        assert!(fixture.answer().is_success());
        fixture
    }

    fn collect(&mut self) {
        while let Some(output) = self.calls.poll_output() {
            match output {
                Output::Answer((), answer) => self.answers.push_back(answer),
                Output::ToGateway { token, request, .. } => {
                    self.to_gateway.push_back((token, request));
                }
                Output::ToApplication { token, request, .. } => {
                    self.notices.push_back((token, request));
                }
            }
        }
    }

    pub(crate) fn gateway(&mut self, event: Event<()>) {
        self.calls.on_gateway(self.now, event);
        self.collect();
    }

    pub(crate) fn application(&mut self, event: Event<()>) {
        self.calls.on_application(self.now, event);
        self.collect();
    }

    pub(crate) fn send(&mut self, request: Message) {
        self.application(Event::Request { peer: peer("af"), request, reply: () });
    }

    pub(crate) fn ask(&mut self, request: &Request) {
        self.send(aar("af;1", request));
    }

    pub(crate) fn hang_up(&mut self) {
        self.send(gq::termination("af;1", &origin("af"), &origin("af").realm));
    }

    pub(crate) fn pass(&mut self, seconds: u64) {
        self.now += Duration::from_secs(seconds);
        self.calls.on_tick(self.now);
        self.collect();
    }

    #[track_caller]
    pub(crate) fn answer(&mut self) -> Answer {
        let answer = self.answers.pop_front().expect("an answer");
        answer.validate().unwrap();
        answer.into()
    }

    #[track_caller]
    pub(crate) fn notice(&mut self) -> Message {
        self.notices.pop_front().expect("a RAR or ASR").1
    }

    /// Answers the oldest request to the gateway, and returns it.
    #[track_caller]
    pub(crate) fn respond(
        &mut self,
        result: ResultCode,
        fill: impl FnOnce(&mut Builder),
    ) -> Message {
        let (token, request) = self.to_gateway.pop_front().expect("a request to the gateway");
        request.session_id().unwrap().clone_into(&mut self.rw_session);
        let mut answer = Builder::answer(&request, &origin(GATEWAY));
        fill(answer.result(result));
        self.gateway(Event::Answer { token, peer: peer(GATEWAY), answer: answer.finish() });
        request
    }

    #[track_caller]
    pub(crate) fn agree(&mut self) -> Message {
        self.respond(ResultCode::SUCCESS, |_| {})
    }

    #[track_caller]
    pub(crate) fn time_out(&mut self) {
        let (token, _) = self.to_gateway.pop_front().expect("a request to the gateway");
        self.gateway(Event::Failed { token, failure: Failure::Timeout });
    }

    /// Sends a CCR about the last session, and returns its result.
    pub(crate) fn ccr(&mut self, from: &str, kind: u32, fill: impl FnOnce(&mut Builder)) -> u32 {
        let mut ccr = Builder::request(command::CREDIT_CONTROL, application::RW);
        ccr.text(avp::SESSION_ID, &self.rw_session).origin(&origin(from));
        fill(ccr.u32(avp::CC_REQUEST_TYPE, kind).u32(avp::CC_REQUEST_NUMBER, 1));
        self.gateway(Event::Request { peer: peer(from), request: ccr.finish(), reply: () });
        self.answer().result
    }

    pub(crate) fn is_quiet(&self) -> bool {
        self.answers.is_empty() && self.to_gateway.is_empty() && self.notices.is_empty()
    }
}

pub(crate) fn output_list(out: &mut Builder, ends: &[&str]) {
    out.group(avp::BINDING_INFORMATION, |out| {
        out.group(avp::BINDING_OUTPUT_LIST, |out| {
            for end in ends {
                let Ok(SocketAddr::V4(end)) = end.parse() else { panic!("{end}") };
                out.group(avp::V4_TRANSPORT_ADDRESS, |out| {
                    out.ipv4(avp::FRAMED_IP_ADDRESS, *end.ip())
                        .u32(avp::PORT_NUMBER, end.port().into());
                });
            }
        });
    });
}

pub(crate) fn charging_id(out: &mut Builder, id: &str) {
    out.address(avp::ACCESS_NETWORK_CHARGING_ADDRESS, [192, 0, 2, 1].into());
    out.group(avp::ACCESS_NETWORK_CHARGING_IDENTIFIER_GX, |out| {
        out.text(avp::ACCESS_NETWORK_CHARGING_IDENTIFIER_VALUE, id);
    });
}
