//! Every session, and which of them an event concerns.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rwgate_diameter::{
    Event, Failure, Fault, Identity, Message, Origin, PeerInfo, ResultCode, avp, command,
};

use super::context::{Context, Output};
use super::gateways::Gateways;
use super::messages::Asker;
use super::session::{Outcome, Session, Work, unknown_session};
use super::{MAX_SESSION_ID, MAX_SESSIONS, MAX_WAITING, Settings};
use crate::gq::Request;
use crate::script::Cause;
use crate::{CreditRequest, RequestType};

/// The server's state. `R` is the handle by which a request is answered.
pub struct Calls<R> {
    context: Context<R>,
    sessions: HashMap<u64, Session<R>>,
    /// Those that application functions can still name.
    by_id: HashMap<String, u64>,
    last_number: u64,
}

impl<R> Calls<R> {
    /// `epoch` is the time since 1970 at which this run starts.
    pub fn new(settings: &Settings, epoch: Duration) -> Self {
        let context = Context {
            origin: settings.origin.clone(),
            epoch,
            default_rate: settings.default_rate,
            gateways: Gateways { routes: settings.routes.clone(), up: Vec::new() },
            outputs: VecDeque::new(),
        };
        Self { context, sessions: HashMap::new(), by_id: HashMap::new(), last_number: 0 }
    }

    /// Take them all after each event.
    pub fn poll_output(&mut self) -> Option<Output<R>> {
        self.context.outputs.pop_front()
    }

    /// How many sessions count towards [`MAX_SESSIONS`].
    pub fn count(&self) -> usize {
        self.sessions.len()
    }

    pub fn on_application(&mut self, now: Instant, event: Event<R>) {
        match event {
            Event::Request { peer, request, reply } => {
                let asker = Asker { request, reply };
                match self.admit(&peer, &asker.request) {
                    Ok((number, content)) => self.enqueue(now, number, content, asker),
                    Err(fault) => asker.refuse(&mut self.context, &fault),
                }
            }
            Event::Answer { token, answer, .. } => self.on_notice_answer(now, token, &answer),
            Event::Failed { failure, .. } => {
                tracing::warn!("an application function was not told of an event: {failure}");
            }
            // RFC 6733, 8.16.
            Event::Restarted(Origin { host, .. }) => self.update_all(
                now,
                |session| session.application.host == host,
                |session, _| session.abandon(now, "its application function restarted"),
            ),
            Event::PeerUp(_) | Event::PeerDown { .. } => {}
        }
    }

    pub fn on_gateway(&mut self, now: Instant, event: Event<R>) {
        match event {
            Event::Request { request, reply, .. } => self.on_ccr(now, Asker { request, reply }),
            Event::Answer { token, answer, .. } => {
                self.on_outcome(now, token, Outcome::Answered(Box::new(answer.into())));
            }
            Event::Failed { token, failure } => {
                self.on_outcome(now, token, Outcome::Unanswered(failure));
            }
            Event::PeerUp(peer) => {
                self.context.gateways.up.push(Arc::clone(&peer));
                let is_behind = |session: &Session<R>| peer.relay || session.is_at(&peer.host);
                self.update_all(now, is_behind, |session, _| session.hasten(now));
            }
            Event::PeerDown { peer, .. } => {
                self.context.gateways.up.retain(|up| up.host != peer.host);
            }
            Event::Restarted(Origin { host, .. }) => self.update_all(
                now,
                |session| session.is_at(&host) && session.is_established(),
                |session, context| {
                    session.abort(context, now, Cause::Released, "its gateway lost its state");
                },
            ),
        }
    }

    /// An [`Output::ToGateway`] could not be sent at all.
    pub fn on_unsent(&mut self, now: Instant, token: u64, failure: Failure) {
        self.on_outcome(now, token, Outcome::Unsent(failure));
    }

    /// Lifetimes and retries are as exact as this is frequent.
    pub fn on_tick(&mut self, now: Instant) {
        self.update_all(now, |session| session.due().is_some_and(|due| due <= now), |_, _| {});
    }

    /// The session of an AAR or a STR, and the content of an AAR.
    fn admit(
        &mut self,
        peer: &PeerInfo,
        request: &Message,
    ) -> Result<(u64, Option<Box<Request>>), Fault> {
        let id = request.require(avp::SESSION_ID)?;
        if id.data().len() > MAX_SESSION_ID {
            let reason = format_args!("may have at most {MAX_SESSION_ID} octets");
            return Err(Fault::invalid_value(&id, reason));
        }
        let sender = Origin {
            host: request.require(avp::ORIGIN_HOST)?.identity()?,
            realm: request.require(avp::ORIGIN_REALM)?.identity()?,
        };
        let content = (request.command() == command::AA).then(|| Request::read(request));
        let content = content.transpose()?.map(Box::new);
        let number = self.find(id.text()?, sender, peer.host.clone(), content.is_some())?;
        Ok((number, content))
    }

    fn find(&mut self, id: &str, sender: Origin, via: Identity, opens: bool) -> Result<u64, Fault> {
        if let Some(&number) = self.by_id.get(id)
            && let Some(session) = self.sessions.get_mut(&number)
        {
            if session.application.realm != sender.realm {
                let reason = "the session belongs to another realm";
                return Err(Fault::new(ResultCode::AUTHORIZATION_REJECTED, reason));
            }
            if session.waiting.len() >= MAX_WAITING {
                let reason = format!("{MAX_WAITING} requests of this session wait already");
                return Err(Fault::new(ResultCode::TOO_BUSY, reason));
            }
            session.application = sender;
            session.via = via;
            return Ok(number);
        }
        if !opens {
            return Err(unknown_session());
        }
        if self.sessions.len() >= MAX_SESSIONS {
            let reason = format!("the server holds its limit of {MAX_SESSIONS} sessions");
            return Err(Fault::new(ResultCode::INSUFFICIENT_RESOURCES, reason));
        }
        self.last_number += 1;
        let number = self.last_number;
        self.by_id.insert(id.to_owned(), number);
        self.sessions.insert(number, Session::new(number, id.to_owned(), sender, via));
        Ok(number)
    }

    fn on_notice_answer(&mut self, now: Instant, number: u64, answer: &Message) {
        let result = answer.result();
        if result == Some(ResultCode::UNKNOWN_SESSION_ID) {
            let why = "its application function does not know it";
            return self.update(now, number, |session, _| session.abandon(now, why));
        }
        // Gq, 5.2.2.
        let informs = answer.get(avp::MEDIA_COMPONENT_DESCRIPTION).is_some();
        if informs
            && answer.command() == command::RE_AUTH
            && result.is_some_and(ResultCode::is_success)
        {
            match Request::read(answer) {
                Ok(content) => self.update(now, number, |session, _| {
                    if session.waiting.len() < MAX_WAITING {
                        session.waiting.push_back(Work::Authorize(Box::new(content), None));
                    }
                }),
                Err(fault) => {
                    tracing::warn!("the service information of a RAA is ignored: {fault}");
                }
            }
        }
    }

    fn on_outcome(&mut self, now: Instant, number: u64, outcome: Outcome) {
        self.update(now, number, |session, context| session.on_outcome(context, now, outcome));
    }

    fn on_ccr(&mut self, now: Instant, asker: Asker<R>) {
        let report = match CreditRequest::read(&asker.request) {
            Ok(report) => report,
            Err(fault) => return asker.refuse(&mut self.context, &fault),
        };
        let sender = asker.request.get(avp::ORIGIN_HOST).and_then(|host| host.identity().ok());
        let number = self.context.number_of(&report.session_id).filter(|number| {
            self.sessions.get(number).zip(sender).is_some_and(|(it, sender)| it.is_at(&sender))
        });
        asker.answer(&mut self.context, |out| {
            match (report.kind, number) {
                (RequestType::Initial, _) => out.fault(&Fault::new(
                    ResultCode::AUTHORIZATION_REJECTED,
                    "this server has no subscriber database, and grants no pulled session",
                )),
                (RequestType::Update, None) => out.fault(&unknown_session()),
                _ => out.result(ResultCode::SUCCESS),
            };
            for id in [avp::CC_REQUEST_TYPE, avp::CC_REQUEST_NUMBER] {
                report.message.every(id).for_each(|echo| _ = out.copy(&echo));
            }
        });
        if let Some(number) = number.filter(|_| report.kind != RequestType::Initial) {
            self.update(now, number, |session, context| session.on_report(context, now, &report));
        }
    }

    fn update_all(
        &mut self,
        now: Instant,
        concerns: impl Fn(&Session<R>) -> bool,
        change: impl Fn(&mut Session<R>, &mut Context<R>),
    ) {
        let concerned = self.sessions.iter().filter(|(_, session)| concerns(session));
        for number in concerned.map(|(&number, _)| number).collect::<Vec<_>>() {
            self.update(now, number, &change);
        }
    }

    fn update(
        &mut self,
        now: Instant,
        number: u64,
        change: impl FnOnce(&mut Session<R>, &mut Context<R>),
    ) {
        if let Some(session) = self.sessions.get_mut(&number) {
            change(session, &mut self.context);
            self.settle(now, number);
        }
    }

    /// Advances a session. If that ends it, the requests behind the end meet a free Session-Id.
    fn settle(&mut self, now: Instant, number: u64) {
        let Some(session) = self.sessions.get_mut(&number) else { return };
        session.advance(&mut self.context, now);
        if !session.is_over() {
            return;
        }
        let left = std::mem::take(&mut session.waiting);
        let id = session.id.clone();
        let sender = session.application.clone();
        let via = session.via.clone();
        if session.is_finished() {
            self.sessions.remove(&number);
        }
        if self.by_id.get(&id) == Some(&number) {
            self.by_id.remove(&id);
        }
        for work in left {
            let (content, asker) = match work {
                Work::Authorize(content, Some(asker)) => (Some(content), asker),
                Work::Terminate(asker) => (None, asker),
                Work::Authorize(_, None) => continue,
            };
            match self.find(&id, sender.clone(), via.clone(), content.is_some()) {
                Ok(next) => self.enqueue(now, next, content, asker),
                Err(fault) => asker.refuse(&mut self.context, &fault),
            }
        }
    }

    fn enqueue(
        &mut self,
        now: Instant,
        number: u64,
        content: Option<Box<Request>>,
        asker: Asker<R>,
    ) {
        let work = match content {
            Some(content) => Work::Authorize(content, Some(asker)),
            None => Work::Terminate(asker),
        };
        self.update(now, number, |session, _| session.waiting.push_back(work));
    }
}
