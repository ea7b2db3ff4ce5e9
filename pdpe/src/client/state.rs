//! What the background thread and the callers share, and what each event does to it.

use std::collections::{HashMap, VecDeque};
use std::net::IpAddr;
use std::sync::mpsc::Sender;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use ipnetwork::IpNetwork;
use rwgate_diameter::{Builder, Event, Events, Failure, Message, Origin, PeerInfo, Reply, avp};

use crate::{CreditRequest, Policy, RequestType, Subscriber};

/// CCRs that nobody has asked for. The oldest make room.
const MAX_UNREAD: usize = 4096;
const MAX_UNREAD_OCTETS: usize = 16 << 20;

/// A session whose identifiers are longer than this, together, is not remembered.
const MAX_NAME_OCTETS: usize = 1024;

/// Pulled sessions, and sessions whose PIRs are counted. Past it, new ones are not remembered.
pub(super) const MAX_SESSIONS: usize = 1 << 20;

/// The end of one request.
pub(crate) struct Completion {
    /// The caller's own number for it.
    pub(crate) tag: usize,
    pub(crate) round_trip: Duration,
    pub(crate) outcome: Result<Message, Failure>,
}

pub(super) struct Waiter {
    pub(super) tag: usize,
    pub(super) sent: Instant,
    pub(super) done: Sender<Completion>,
}

/// A session that a gateway has pulled.
#[derive(Clone)]
pub(super) struct Pulled {
    pub(super) session_id: String,
    pub(super) gateway: Origin,
    pub(super) address: IpNetwork,
}

#[derive(Default)]
pub(super) struct State {
    /// Those that are up, oldest first.
    pub(super) peers: Vec<Arc<PeerInfo>>,
    pub(super) waiters: HashMap<u64, Waiter>,
    pub(super) next_token: u64,
    /// The last PI-Request-Number of each session that has had an update.
    pub(super) numbers: HashMap<String, u32>,
    /// Absent while CCRs are held.
    pub(super) policy: Option<Policy>,
    unread: VecDeque<CreditRequest>,
    unread_octets: usize,
    subscribers: HashMap<String, Subscriber>,
    pub(super) by_address: HashMap<IpAddr, Pulled>,
}

pub(super) struct Shared {
    state: Mutex<State>,
    changed: Condvar,
}

impl Shared {
    pub(super) fn new(policy: Policy) -> Self {
        let state = State { policy: Some(policy), ..State::default() };
        Self { state: Mutex::new(state), changed: Condvar::new() }
    }

    pub(super) fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn wait_for<T>(
        &self,
        patience: Duration,
        mut find: impl FnMut(&mut State) -> Option<T>,
    ) -> Option<T> {
        let mut found = None;
        drop(self.changed.wait_timeout_while(self.lock(), patience, |state| {
            found = find(state);
            found.is_none()
        }));
        found
    }

    /// Runs until the node has shut down.
    pub(super) async fn take_events(&self, mut events: Events, origin: &Origin) {
        let mut batch = Vec::new();
        while events.recv_many(&mut batch, 1024).await > 0 {
            let now = Instant::now();
            let mut state = self.lock();
            for event in batch.drain(..) {
                match event {
                    Event::Answer { token, answer, .. } => state.complete(now, token, Ok(answer)),
                    Event::Failed { token, failure } => state.complete(now, token, Err(failure)),
                    Event::Request { request, reply, .. } => state.on_ccr(&request, reply, origin),
                    Event::PeerUp(peer) => state.peers.push(peer),
                    Event::PeerDown { peer, .. } => state.peers.retain(|up| up.host != peer.host),
                    Event::Restarted(_) => {}
                }
            }
            self.changed.notify_all();
        }
    }
}

impl State {
    fn complete(&mut self, now: Instant, token: u64, outcome: Result<Message, Failure>) {
        if let Some(Waiter { tag, sent, done }) = self.waiters.remove(&token) {
            // A caller that has stopped waiting has no use for it.
            _ = done.send(Completion { tag, round_trip: now - sent, outcome });
        }
    }

    fn on_ccr(&mut self, message: &Message, reply: Reply, origin: &Origin) {
        let mut request = match CreditRequest::read(message) {
            Ok(request) => request,
            Err(fault) => {
                let mut answer = Builder::answer(message, origin);
                answer.fault(&fault);
                return reply.send(answer.finish());
            }
        };
        request.reply = Some(reply);
        if let Some(policy) = &self.policy {
            request.reply(policy.answer(
                &request,
                self.subscribers.get(&request.session_id),
                origin,
            ));
        }
        let refused =
            request.answer.as_ref().and_then(Message::result).is_some_and(|it| !it.is_success());
        match request.kind {
            RequestType::Initial if !refused => self.remember(&request),
            RequestType::Termination => self.forget(&request.session_id),
            RequestType::Initial | RequestType::Update => {}
        }
        self.unread_octets += message.as_bytes().len();
        self.unread.push_back(request);
        while self.unread.len() > MAX_UNREAD || self.unread_octets > MAX_UNREAD_OCTETS {
            self.take_unread();
        }
    }

    pub(super) fn take_unread(&mut self) -> Option<CreditRequest> {
        let request = self.unread.pop_front()?;
        self.unread_octets -= request.message.as_bytes().len();
        Some(request)
    }

    fn remember(&mut self, request: &CreditRequest) {
        self.forget(&request.session_id);
        let name = |id| request.message.get(id)?.identity().ok();
        let (Some(host), Some(realm)) = (name(avp::ORIGIN_HOST), name(avp::ORIGIN_REALM)) else {
            return;
        };
        let Subscriber { user, imsi, apn, .. } = &request.subscriber;
        let names = [user, imsi, apn].into_iter().flatten().chain([&request.session_id]);
        if self.subscribers.len() < MAX_SESSIONS
            && names.map(String::len).sum::<usize>() <= MAX_NAME_OCTETS
        {
            let gateway = Origin { host, realm };
            let session_id = &request.session_id;
            for &address in &request.subscriber.addresses {
                let pulled =
                    Pulled { session_id: session_id.clone(), gateway: gateway.clone(), address };
                self.by_address.insert(address.ip(), pulled);
            }
            self.subscribers.insert(session_id.clone(), request.subscriber.clone());
        }
    }

    pub(super) fn forget(&mut self, session_id: &str) {
        for address in self.subscribers.remove(session_id).into_iter().flat_map(|it| it.addresses) {
            if self.by_address.get(&address.ip()).is_some_and(|it| it.session_id == session_id) {
                self.by_address.remove(&address.ip());
            }
        }
    }
}
