//! One router in virtual time, with the test playing its peers.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use rwgate_diameter::codec::Frame;
use rwgate_diameter::router::{Action, Connection, LinkId, Router, Ticket};
use rwgate_diameter::{
    Builder, Config, Endpoint, Event, Message, Origin, PeerConfig, PeerState, PeerStatus,
    ResultCode, application, avp, command,
};

pub(crate) const REALM: &str = "lab.example";

pub(crate) fn origin(host: &str) -> Origin {
    Origin::new(host, REALM).unwrap()
}

/// An Rw peer at 192.0.2.9 that we connect to.
pub(crate) fn called(host: &str) -> PeerConfig {
    PeerConfig { connect: "tcp://192.0.2.9".parse().ok(), ..caller(host) }
}

/// An Rw peer that connects to us.
pub(crate) fn caller(host: &str) -> PeerConfig {
    PeerConfig::new(host.parse().unwrap(), REALM.parse().unwrap(), application::RW)
}

pub(crate) fn base_request(command: u32, host: &str) -> Builder {
    let mut request = Builder::request(command, application::BASE);
    request.origin(&origin(host));
    request
}

pub(crate) fn cer(host: &str, application: u32, state_id: u32) -> Message {
    let mut cer = base_request(command::CAPABILITIES_EXCHANGE, host);
    cer.u32(avp::AUTH_APPLICATION_ID, application).u32(avp::ORIGIN_STATE_ID, state_id);
    cer.finish()
}

pub(crate) fn request(
    command: u32,
    host: &str,
    fill: impl FnOnce(&mut Builder) -> &mut Builder,
) -> Message {
    let mut request = Builder::request(command, application::RW);
    fill(request.text(avp::SESSION_ID, "s").origin(&origin(host)));
    request.finish()
}

pub(crate) fn answer(request: &Message, host: &str, result: ResultCode) -> Builder {
    let mut answer = Builder::answer(request, &origin(host));
    answer.result(result);
    answer
}

pub(crate) struct Fixture {
    pub(crate) router: Router,
    pub(crate) now: Instant,
    /// The latest connection attempt to each host.
    attempts: HashMap<String, LinkId>,
    pub(crate) aborted: Vec<LinkId>,
}

impl Fixture {
    /// The router is the gateway "pe".
    pub(crate) fn new(peers: impl IntoIterator<Item = PeerConfig>) -> Self {
        Self::with(Config { peers: peers.into_iter().collect(), ..Config::new(origin("pe")) })
    }

    pub(crate) fn with(config: Config) -> Self {
        let now = Instant::now();
        let router = Router::new(config, 1, now);
        let mut fixture = Self { router, now, attempts: HashMap::new(), aborted: Vec::new() };
        fixture.tick();
        fixture
    }

    /// With an open connection to each of `hosts`, and no events left.
    pub(crate) fn open<const N: usize>(hosts: [&str; N]) -> (Self, [LinkId; N]) {
        let mut fixture = Self::new(hosts.map(called));
        let links = hosts.map(|host| fixture.pick_up(host, application::RW));
        fixture.events();
        (fixture, links)
    }

    fn collect_actions(&mut self) {
        while let Some(action) = self.router.poll_action() {
            match action {
                Action::Connect { link, host, .. } => {
                    self.attempts.insert(host.unwrap().to_string(), link);
                }
                Action::Abort(link) => self.aborted.push(link),
                Action::Transmit(_) => {}
            }
        }
    }

    /// Moves to the router's next timeout.
    fn tick(&mut self) {
        self.now = self.now.max(self.router.poll_timeout().unwrap());
        self.router.handle_timeout(self.now);
        self.collect_actions();
    }

    /// Lets time pass until `done`, and returns how much did.
    pub(crate) fn wait(&mut self, mut done: impl FnMut(&mut Self) -> bool) -> Duration {
        let start = self.now;
        self.collect_actions();
        while !done(self) {
            self.tick();
            assert!(self.now - start < Duration::from_mins(10), "it never happened");
        }
        self.now - start
    }

    pub(crate) fn wait_for(&mut self, peer: usize, state: PeerState) -> Duration {
        self.wait(|fixture| fixture.peer(peer).state == state)
    }

    /// Waits for the router to call `host`.
    pub(crate) fn attempt(&mut self, host: &str) -> LinkId {
        self.wait(|fixture| fixture.attempts.contains_key(host));
        self.attempts.remove(host).unwrap()
    }

    /// Lets the router's call through, and returns its CER.
    pub(crate) fn ring(&mut self, host: &str) -> (LinkId, Message) {
        let link = self.attempt(host);
        self.establish(link, "tcp://192.0.2.9".parse().unwrap());
        (link, self.one_sent(link))
    }

    pub(crate) fn accept_cer(&mut self, link: LinkId, cer: &Message, host: &str, application: u32) {
        let mut cea = answer(cer, host, ResultCode::SUCCESS);
        cea.u32(avp::AUTH_APPLICATION_ID, application);
        self.receive(link, cea.finish());
    }

    pub(crate) fn pick_up(&mut self, host: &str, application: u32) -> LinkId {
        let (link, cer) = self.ring(host);
        self.accept_cer(link, &cer, host, application);
        link
    }

    pub(crate) fn call_from(&mut self, address: &str) -> LinkId {
        let remote: Endpoint = format!("tcp://{address}:40000").parse().unwrap();
        let link = self.router.handle_accepted(self.now, remote.clone());
        self.establish(link, remote);
        link
    }

    fn establish(&mut self, link: LinkId, remote: Endpoint) {
        let local = vec!["192.0.2.1".parse().unwrap()];
        self.router.handle_connected(
            self.now,
            link,
            Connection { remote, local, certificate: None },
        );
        self.collect_actions();
    }

    pub(crate) fn receive(&mut self, link: LinkId, message: Message) {
        self.router.handle_frame(self.now, link, Frame::Message(message));
        self.collect_actions();
    }

    /// The one message that the router sends in return.
    pub(crate) fn exchange(&mut self, link: LinkId, message: Message) -> Message {
        self.receive(link, message);
        self.one_sent(link)
    }

    pub(crate) fn sent(&mut self, link: LinkId) -> Vec<Message> {
        let mut frames = Vec::new();
        self.router.poll_transmit(link, &mut frames);
        frames.into_iter().map(|frame| Message::decode(frame).unwrap()).collect()
    }

    pub(crate) fn one_sent(&mut self, link: LinkId) -> Message {
        let [message] = self.sent(link).try_into().unwrap();
        assert_eq!(message.validate(), Ok(()));
        message
    }

    pub(crate) fn is_closed(&mut self, link: LinkId) -> bool {
        !self.router.poll_transmit(link, &mut Vec::new())
    }

    pub(crate) fn lose(&mut self, link: LinkId) {
        self.router.handle_closed(self.now, link, "reset");
    }

    pub(crate) fn peer(&self, index: usize) -> PeerStatus {
        self.router.status(self.now).peers.swap_remove(index)
    }

    /// Every waiting event, in a few words each.
    pub(crate) fn events(&mut self) -> Vec<String> {
        let describe = |event: Event<Ticket>| match event {
            Event::Request { peer, .. } => format!("request from {}", peer.host),
            Event::Answer { token, peer, answer } => {
                format!("{token}: {} from {}", answer.result().unwrap().code, peer.host)
            }
            Event::Failed { token, failure } => format!("{token}: {failure:?}"),
            Event::PeerUp(peer) => format!("{} up", peer.host),
            Event::PeerDown { peer, .. } => format!("{} down", peer.host),
            Event::Restarted(origin) => format!("{} restarted", origin.host),
        };
        std::iter::from_fn(|| self.router.poll_event()).map(describe).collect()
    }
}
