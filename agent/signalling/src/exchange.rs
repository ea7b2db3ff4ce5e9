//! Pairs requests with their answers, in both directions.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use rwgate_diameter::{
    AnswerCache, Event, Failure, Message, Origin, PeerInfo, application, avp, command,
};
use rwgate_policy::enforce::{Enforcer, Timestamp};
use rwgate_policy::{
    Accepted, Cause, CcrId, ControlOutcome, CreditAnswer, Engine, Name, Output, Refusal, Token,
    UsageRecord,
};

use crate::read;
use crate::write::Writer;

/// The requests that the gateway serves, as application and command.
pub const COMMANDS: [(u32, u32); 5] = [
    (application::RW, command::POLICY_INSTALL),
    (application::RW, command::RE_AUTH),
    (application::RW, command::ABORT_SESSION),
    (application::GX, command::RE_AUTH),
    (application::GX, command::ABORT_SESSION),
];

/// Something to do now that a batch has ended. `R` is how the node answers a request.
#[derive(Debug)]
pub enum Dispatch<R> {
    Answer(R, Message),
    /// Send it with this token, which must come back in an `Answer` or a `Failed` event.
    Request(u64, Message),
    /// The outcome of the engine's `open`, `update` or `close`.
    Control(Token, ControlOutcome),
    Usage(Box<UsageRecord>),
}

/// What RFC 6733 section 3 finds duplicates by: Origin-Host in lower case, and End-to-End id.
type RequestId = (Vec<u8>, u32);

/// The Rw and Gx side of the gateway.
///
/// It holds an entry for each request in progress in either direction, so the node's limit on
/// those is also its own.
pub struct Signalling<R> {
    writer: Writer,
    /// The last token given out, in either direction.
    serial: u64,
    /// Each request that the engine has, followed by the copies that came before its answer.
    undecided: HashMap<Token, Vec<(R, Message)>>,
    undecided_ids: HashMap<RequestId, Token>,
    /// Answers that did not need the engine.
    ready: Vec<Dispatch<R>>,
    answered: AnswerCache,
    /// Any instant will do: the cache only measures differences from it.
    clock_origin: Instant,
    sent: HashMap<u64, CcrId>,
}

impl<R> Signalling<R> {
    pub fn new(origin: Origin, origin_state_id: u32) -> Self {
        Self {
            writer: Writer { origin, state_id: origin_state_id },
            serial: 0,
            undecided: HashMap::new(),
            undecided_ids: HashMap::new(),
            ready: Vec::new(),
            answered: AnswerCache::default(),
            clock_origin: Instant::now(),
            sent: HashMap::new(),
        }
    }

    /// Takes an event of the Diameter node as an input of the engine's batch.
    pub fn handle(
        &mut self,
        now: Timestamp,
        event: Event<R>,
        engine: &mut Engine,
        enforcer: &mut impl Enforcer,
    ) {
        let (token, answer) = match event {
            Event::Request { peer, request, reply } => {
                return self.request(now, &peer, request, reply, engine, enforcer);
            }
            Event::Answer { token, peer, answer } => (token, read::answer(&peer, &answer)),
            // Asking again would only bring the same again.
            Event::Failed { token, failure: Failure::Malformed(fault) } => {
                (token, read::unreadable(&fault))
            }
            Event::Failed { token, failure: failure @ Failure::TooLarge } => {
                (token, CreditAnswer::Refused(failure.to_string()))
            }
            Event::Failed { token, .. } => (token, CreditAnswer::Undelivered),
            Event::PeerUp(peer) => {
                let realm = peer.realm.as_str().into();
                let host = peer.host.as_str().into();
                engine.peer_state(now, &realm, &host, peer.origin_state_id);
                return;
            }
            // Policy stays while a peer is down. The engine finds restarts by itself, since it
            // remembers state ids through our own restarts and the node does not.
            Event::PeerDown { .. } | Event::Restarted(_) => return,
        };
        if let Some(ccr_id) = self.sent.remove(&token) {
            if let CreditAnswer::Refused(reason) | CreditAnswer::Unreadable(reason) = &answer {
                tracing::debug!(
                    key = ccr_id.session,
                    number = ccr_id.number,
                    "CCR refused: {reason}"
                );
            }
            engine.answer(now, ccr_id, answer, enforcer);
        }
    }

    /// Commits the engine's batch.
    #[must_use = "these are the batch's answers"]
    pub fn commit(&mut self, now: Timestamp, engine: &mut Engine) -> Vec<Dispatch<R>> {
        self.dispatch(now, engine.commit())
    }

    /// Rolls the engine's batch back. Each of its requests is refused with `reason`.
    #[must_use = "these are the batch's refusals"]
    pub fn rollback(
        &mut self,
        now: Timestamp,
        engine: &mut Engine,
        reason: &str,
    ) -> Vec<Dispatch<R>> {
        self.dispatch(now, engine.rollback(now, reason))
    }

    fn request(
        &mut self,
        now: Timestamp,
        peer: &PeerInfo,
        message: Message,
        reply: R,
        engine: &mut Engine,
        enforcer: &mut impl Enforcer,
    ) {
        if let Some(answer) = self.answered.get(self.instant(now), &message) {
            return self.ready.push(Dispatch::Answer(reply, answer));
        }
        let id = request_id(&message);
        let copies = self.undecided_ids.get(&id).and_then(|token| self.undecided.get_mut(token));
        if let Some(copies) = copies.filter(|copies| is_copy(&copies[0].1, &message)) {
            return copies.push((reply, message));
        }
        match read::request(peer, &message) {
            Ok(request) => {
                self.serial += 1;
                let token = Token(self.serial);
                self.undecided.insert(token, vec![(reply, message)]);
                self.undecided_ids.insert(id, token);
                engine.request(now, token, request, enforcer);
            }
            Err(fault) => {
                let answer = self.writer.faulted(&message, &fault);
                log(&message, &answer);
                self.ready.push(Dispatch::Answer(reply, answer));
            }
        }
    }

    fn dispatch(&mut self, now: Timestamp, outputs: Vec<Output>) -> Vec<Dispatch<R>> {
        let mut dispatches = std::mem::take(&mut self.ready);
        for output in outputs {
            match output {
                Output::Answer(token, verdict) => {
                    self.answer(now, token, &verdict, &mut dispatches);
                }
                Output::Request(request) => {
                    tracing::debug!(session = %request.session_id, kind = ?request.kind, "CCR");
                    self.serial += 1;
                    self.sent.insert(self.serial, request.ccr_id);
                    dispatches
                        .push(Dispatch::Request(self.serial, self.writer.credit_request(&request)));
                }
                Output::Control(token, outcome) => {
                    dispatches.push(Dispatch::Control(token, outcome));
                }
                Output::Usage(record) => dispatches.push(Dispatch::Usage(record)),
            }
        }
        dispatches
    }

    fn answer(
        &mut self,
        now: Timestamp,
        token: Token,
        verdict: &Result<Accepted, Refusal>,
        dispatches: &mut Vec<Dispatch<R>>,
    ) {
        // These two were not decided on, so a repeat deserves a new attempt.
        let undecided = |refusal: &Refusal| matches!(refusal.cause, Cause::Store | Cause::Pending);
        let copies = self.undecided.remove(&token).into_iter().flatten();
        for (index, (reply, request)) in copies.enumerate() {
            let answer = match verdict {
                Ok(accepted) => self.writer.accepted(&request, accepted),
                Err(refusal) => self.writer.refused(&request, refusal),
            };
            if index == 0 {
                log(&request, &answer);
                self.undecided_ids.remove(&request_id(&request));
                if !verdict.as_ref().is_err_and(undecided) {
                    self.answered.insert(self.instant(now), &request, &answer);
                }
            }
            dispatches.push(Dispatch::Answer(reply, answer));
        }
    }

    fn instant(&self, now: Timestamp) -> Instant {
        self.clock_origin.checked_add(Duration::from_millis(now.0)).unwrap_or(self.clock_origin)
    }
}

fn request_id(request: &Message) -> RequestId {
    let host = request.get(avp::ORIGIN_HOST).map(|host| host.data().to_ascii_lowercase());
    (host.unwrap_or_default(), request.header().end_to_end)
}

/// A peer that restarts may use an End-to-End id again at once, for something else.
fn is_copy(first: &Message, later: &Message) -> bool {
    first.command() == later.command() && first.session_id() == later.session_id()
}

fn log(request: &Message, answer: &Message) {
    let text = |id| answer.get(id).map(|avp| tracing::field::display(Name::from(avp.data())));
    tracing::debug!(
        session = text(avp::SESSION_ID),
        result = answer.result().map(tracing::field::display),
        error = answer.get(avp::ERROR_MESSAGE).and_then(|avp| avp.text().ok()),
        "{}",
        command::abbreviation(request.command(), true).unwrap_or("request"),
    );
}
