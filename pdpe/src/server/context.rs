//! What every session needs from the server, and where it leaves its messages.

use std::collections::{BTreeSet, VecDeque};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use rwgate_diameter::{Identity, Message, Origin};

use super::gateways::Gateways;
use super::names::Protocol;
use super::status::Totals;
use crate::ng::reply::{self, Reply};
use crate::ng::{self, Cookie, Cookies};

/// Something for the shell to send. Each request's token comes back with its answer.
#[derive(Debug)]
pub enum Output<R> {
    /// The answer to the request that came with this handle.
    Answer(R, Message),
    ToGateway {
        via: Identity,
        token: u64,
        request: Message,
    },
    ToApplication {
        via: Identity,
        token: u64,
        request: Message,
    },
}

/// A message that must not leave before the store has what it speaks of.
enum Promise<R> {
    Diameter(Output<R>),
    Ng(Cookie, Reply),
}

/// How the calls in memory differ from those in the store.
pub(super) struct Unstored<R> {
    pub(super) sessions: BTreeSet<u64>,
    promises: Vec<Promise<R>>,
    /// Why the last write failed, until one succeeds.
    pub(super) fault: Option<String>,
}

impl<R> Default for Unstored<R> {
    fn default() -> Self {
        Self { sessions: BTreeSet::new(), promises: Vec::new(), fault: None }
    }
}

pub(super) struct Context<R> {
    pub(super) origin: Origin,
    /// When the server last started with no calls, since 1970. It keeps names apart from those of
    /// earlier lives.
    pub(super) epoch: Duration,
    /// One moment by both clocks.
    pub(super) started: (Instant, Duration),
    pub(super) default_rate: Option<u32>,
    pub(super) ng: ng::Settings,
    pub(super) gateways: Gateways,
    pub(super) outputs: VecDeque<Output<R>>,
    pub(super) cookies: Cookies,
    pub(super) datagrams: VecDeque<(SocketAddr, Vec<u8>)>,
    /// Absent without a store.
    pub(super) unstored: Option<Unstored<R>>,
    pub(super) totals: Totals,
}

/// Origin-State-Id. Its rise tells gateways to end the sessions of the run before.
pub(super) fn state_id(epoch: Duration) -> u32 {
    epoch.as_secs().try_into().unwrap_or(u32::MAX)
}

impl<R> Context<R> {
    /// The time since 1970.
    pub(super) fn date(&self, at: Instant) -> Duration {
        self.started.1 + at.saturating_duration_since(self.started.0)
    }

    /// The inverse. What lies before this run is at its start.
    pub(super) fn instant(&self, date: Duration) -> Option<Instant> {
        self.started.0.checked_add(date.saturating_sub(self.started.1))
    }

    /// Has the session written to the store, or deleted there.
    pub(super) fn note(&mut self, number: u64) {
        if let Some(unstored) = &mut self.unstored {
            unstored.sessions.insert(number);
        }
    }

    pub(super) fn store_fault(&self) -> Option<&str> {
        self.unstored.as_ref()?.fault.as_deref()
    }

    /// Sends it once all that has been noted is stored.
    pub(super) fn promise(&mut self, output: Output<R>) {
        match &mut self.unstored {
            Some(unstored) => unstored.promises.push(Promise::Diameter(output)),
            None => self.outputs.push_back(output),
        }
    }

    pub(super) fn promise_reply(&mut self, now: Instant, cookie: Cookie, reply: Reply) {
        match &mut self.unstored {
            Some(unstored) => unstored.promises.push(Promise::Ng(cookie, reply)),
            None => self.reply(now, cookie, reply),
        }
    }

    pub(super) fn reply(&mut self, now: Instant, cookie: Cookie, reply: Reply) {
        self.totals.count(Protocol::Ng, !reply::is_refusal(&reply));
        let datagram = reply::encode(cookie.text(), reply);
        for asker in self.cookies.answer(now, cookie, &datagram) {
            self.datagrams.push_back((asker, datagram.clone()));
        }
    }

    pub(super) fn on_stored(&mut self, now: Instant) {
        let unstored = self.unstored.as_mut().map(std::mem::take).unwrap_or_default();
        for promise in unstored.promises {
            match promise {
                Promise::Diameter(output) => self.outputs.push_back(output),
                Promise::Ng(cookie, reply) => self.reply(now, cookie, reply),
            }
        }
    }

    /// The attribute by which `loop-protect` knows an SDP that has been here.
    pub(super) fn loop_mark(&self) -> String {
        format!("rtpengine:{:x}", self.epoch.as_micros())
    }

    pub(super) fn rw_session_id(&self, number: u64) -> String {
        format!("{};{};{number}", self.origin.host, self.epoch.as_micros())
    }

    pub(super) fn number_of(&self, rw_session_id: &str) -> Option<u64> {
        let number = rw_session_id.rsplit(';').next()?.parse().ok()?;
        (self.rw_session_id(number) == rw_session_id).then_some(number)
    }

    pub(super) fn token(&self, number: u64) -> Vec<u8> {
        let session = self.epoch.as_micros() << 64 | u128::from(number);
        crate::gq::token::token(&self.origin.host, session.to_be_bytes())
    }
}
