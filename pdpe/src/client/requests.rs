//! From steps to requests, and from there to answers.

use std::borrow::Cow;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::{Duration, Instant};

use rwgate_diameter::{Builder, Failure, Message, Origin, PeerInfo, avp};
use rwgate_text::escape;

use super::state::{Completion, MAX_SESSIONS, State, Waiter};
use crate::script::Envelope;
use crate::{Answer, Client, Command, Error, Step};

/// The most requests that one call keeps in flight.
pub const MAX_WINDOW: usize = 8192;

/// How often a request is offered again to a node that has no room for it.
const RETRY: Duration = Duration::from_millis(1);

/// A [`Step`], or the TOML of one without its `[[step]]` heading.
pub trait IntoStep {
    fn as_step(&self) -> Result<Cow<'_, Step>, Error>;
}

impl IntoStep for Step {
    fn as_step(&self) -> Result<Cow<'_, Step>, Error> {
        self.check().map_err(|reason| Error::Invalid(reason.to_owned()))?;
        Ok(Cow::Borrowed(self))
    }
}

impl IntoStep for str {
    fn as_step(&self) -> Result<Cow<'_, Step>, Error> {
        Ok(Cow::Owned(self.parse()?))
    }
}

impl IntoStep for String {
    fn as_step(&self) -> Result<Cow<'_, Step>, Error> {
        self.as_str().as_step()
    }
}

impl<T: IntoStep + ?Sized> IntoStep for &T {
    fn as_step(&self) -> Result<Cow<'_, Step>, Error> {
        T::as_step(self)
    }
}

/// A request that is in flight.
pub struct Pending(Receiver<Completion>);

impl Pending {
    pub fn wait(self) -> Result<Answer, Error> {
        Ok(self.0.recv().map_err(|_| Failure::Shutdown)?.outcome?.into())
    }
}

impl Client {
    /// Sends a step and waits for its answer. An answer that refuses is `Ok`, unless the step
    /// expects another result.
    pub fn send(&self, step: impl IntoStep) -> Result<Answer, Error> {
        let step = step.as_step()?;
        let answer = self.send_raw(self.build(&*step)?.finish())?;
        expect(step.expect, answer)
    }

    /// Sends steps in order, with up to `window` in flight, and returns their answers in order.
    pub fn pipeline(
        &self,
        steps: impl IntoIterator<Item = impl IntoStep>,
        window: usize,
    ) -> Result<Vec<Answer>, Error> {
        let mut expectations = Vec::new();
        let requests = steps.into_iter().map(|step| {
            let step = step.as_step()?;
            expectations.push(step.expect);
            Ok(self.build(&*step)?.finish())
        });
        let mut done = Vec::new();
        self.stream(requests, window, |_| None, |completion| done.push(completion))?;
        done.sort_unstable_by_key(|completion| completion.tag);
        let pairs = done.into_iter().zip(expectations);
        pairs.map(|(completion, expected)| expect(expected, completion.outcome?.into())).collect()
    }

    /// Sends any message and waits for its answer. Only its Hop-by-Hop id is changed, and its
    /// End-to-End id if that is 0.
    pub fn send_raw(&self, request: Message) -> Result<Answer, Error> {
        self.submit(request)?.wait()
    }

    /// As [`Self::send_raw`], without waiting for the answer.
    #[expect(clippy::needless_pass_by_value, reason = "a request is sent once, as with the node")]
    pub fn submit(&self, request: Message) -> Result<Pending, Error> {
        let (done, completions) = mpsc::channel();
        self.dispatch(&request, 0, &done)?;
        Ok(Pending(completions))
    }

    /// The Session-Id that a step's `session` stands for.
    pub fn session_id(&self, session: &str) -> String {
        if session.contains(';') {
            session.to_owned()
        } else {
            format!("{};{session}", self.options.origin.host)
        }
    }

    /// The request for a step, to which more can be added. It waits for the peer that it is
    /// addressed by, and takes the session's next PI-Request-Number.
    pub fn build(&self, step: impl IntoStep) -> Result<Builder, Error> {
        let step = step.as_step()?;
        let command =
            step.send.ok_or_else(|| Error::Invalid("the step has no `send`".to_owned()))?;
        let pulled = step.subscriber.map(|address| {
            let what = format!("a gateway to pull a session for {address}");
            self.wait_for(&what, |state| state.by_address.get(&address).cloned())
        });
        let (session_id, mut destination, subscriber) = if let Some(pulled) = pulled.transpose()? {
            (pulled.session_id, pulled.gateway, Some(pulled.address))
        } else {
            let name = step.session.as_ref().or(step.class.as_ref()).map_or("1", String::as_str);
            let peer = self.peer_towards(step.gateway.as_ref().map(AsRef::as_ref))?;
            let destination = Origin { host: peer.host.clone(), realm: peer.realm.clone() };
            (self.session_id(name), destination, None)
        };
        destination.host = step.gateway.clone().unwrap_or(destination.host);
        destination.realm = step.realm.clone().unwrap_or(destination.realm);

        let mut state = self.shared.lock();
        let number =
            count(&mut state, command, step.class.as_ref().unwrap_or(&session_id), step.number);
        if matches!(command, Command::Asr | Command::PirTermination) {
            state.forget(&session_id);
        }
        drop(state);
        let envelope = Envelope {
            application: self.options.application,
            session_id: &session_id,
            origin: &self.options.origin,
            origin_state_id: self.options.origin_state_id,
            destination: &destination,
            number,
            subscriber,
        };
        Ok(step.write(command, &envelope))
    }

    /// Keeps up to `window` requests in flight, and sends none before the time that `due` gives
    /// for its position.
    pub(crate) fn stream(
        &self,
        requests: impl Iterator<Item = Result<Message, Error>>,
        window: usize,
        due: impl Fn(usize) -> Option<Instant>,
        mut finished: impl FnMut(Completion),
    ) -> Result<(), Error> {
        let window = window.clamp(1, MAX_WINDOW);
        let (done, completions) = mpsc::channel();
        let mut requests = requests.fuse();
        let mut exhausted = false;
        let mut sent = 0;
        let mut in_flight = 0;
        let mut burst = Vec::new();
        while !exhausted || in_flight > 0 {
            // Building all before sending any lets them leave in one write.
            let now = Instant::now();
            while !exhausted
                && in_flight + burst.len() < window
                && due(sent + burst.len()).is_none_or(|at| at <= now)
            {
                match requests.next() {
                    Some(request) => burst.push(request?),
                    None => exhausted = true,
                }
            }
            for request in burst.drain(..) {
                self.dispatch(&request, sent, &done)?;
                sent += 1;
                in_flight += 1;
            }
            let first = match due(sent).filter(|_| !exhausted && in_flight < window) {
                Some(at) => completions.recv_timeout(at - Instant::now()).ok(),
                None if in_flight > 0 => completions.recv().ok(),
                None => None,
            };
            for completion in first.into_iter().chain(completions.try_iter()) {
                in_flight -= 1;
                finished(completion);
            }
        }
        Ok(())
    }

    /// The named gateway itself, or else a relay. With no name, the peer that is up the longest.
    fn peer_towards(&self, gateway: Option<&[u8]>) -> Result<Arc<PeerInfo>, Error> {
        let find = |state: &mut State| {
            let named =
                state.peers.iter().find(|peer| gateway.is_none_or(|it| peer.host.matches(it)));
            named.or_else(|| state.peers.iter().find(|peer| peer.relay)).cloned()
        };
        if let Some(peer) = find(&mut self.shared.lock()) {
            return Ok(peer);
        }
        self.wait_for(
            &gateway.map_or("a gateway".to_owned(), |name| escape(name).to_string()),
            find,
        )
    }

    fn dispatch(
        &self,
        request: &Message,
        tag: usize,
        done: &Sender<Completion>,
    ) -> Result<(), Error> {
        let gateway = request.get(avp::DESTINATION_HOST).map(|host| host.data());
        let deadline = Instant::now() + self.options.timeout;
        loop {
            // A raw request may name a host that is no peer, to see what the gateway makes of it.
            let named = |peer: &&Arc<PeerInfo>| gateway.is_some_and(|host| peer.host.matches(host));
            let peer = self.wait_for("a gateway", |state| {
                let relay = || state.peers.iter().find(|peer| peer.relay);
                state.peers.iter().find(named).or_else(relay).or(state.peers.first()).cloned()
            })?;
            // The lock keeps the answer from arriving before its waiter is known.
            let mut state = self.shared.lock();
            let token = state.next_token;
            let sent = Instant::now();
            match self.node.send_via(&peer.host, token, request.clone()) {
                Ok(()) => {
                    state.next_token += 1;
                    state.waiters.insert(token, Waiter { tag, sent, done: done.clone() });
                    return Ok(());
                }
                Err(Failure::Busy | Failure::NoRoute) if sent < deadline => {
                    drop(state);
                    std::thread::sleep(RETRY);
                }
                Err(failure) => return Err(failure.into()),
            }
        }
    }
}

/// Clause 7.3.3.2.
fn count(state: &mut State, command: Command, session: &str, given: Option<u32>) -> u32 {
    if command == Command::Rar {
        return 0;
    }
    let last = state.numbers.remove(session).unwrap_or(0);
    let number = given.unwrap_or(if command == Command::Pir { 0 } else { last.wrapping_add(1) });
    let goes_on = matches!(command, Command::Pir | Command::PirUpdate);
    if goes_on && number != 0 && state.numbers.len() < MAX_SESSIONS {
        state.numbers.insert(session.to_owned(), number);
    }
    number
}

fn expect(expected: Option<crate::Outcome>, answer: Answer) -> Result<Answer, Error> {
    match expected {
        Some(crate::Outcome(expected)) if expected != answer.result_code() => {
            Err(Error::Unexpected { expected, answer: Box::new(answer) })
        }
        _ => Ok(answer),
    }
}
