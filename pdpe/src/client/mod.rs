//! The server, behind blocking calls.

mod options;
mod requests;
mod state;

use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use rwgate_diameter::application::GQ;
use rwgate_diameter::{Endpoint, Node, PeerInfo, Status};
use tokio::runtime;
use tokio::sync::oneshot;

pub use self::options::Options;
pub use self::requests::{IntoStep, MAX_WINDOW, Pending};
pub(crate) use self::state::Completion;
use self::state::{Shared, State};
use crate::{CreditRequest, Error, Grant, Policy};

/// A policy server that is driven by blocking calls, from any number of threads.
///
/// Its sockets live in the network namespace of the thread that starts it. It connects again
/// whenever the gateway restarts, and sends again what was in flight. Dropped, it leaves with a
/// DPR.
pub struct Client {
    options: Options,
    node: Node,
    shared: Arc<Shared>,
    /// Dropping the sender stops the thread; sending on it does so without a DPR.
    background: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

impl Client {
    /// Connects to whoever is at `url`, now or later, with the default options.
    pub fn connect(url: &str) -> Result<Self, Error> {
        Self::start(
            Options { connect: Some(url.parse()?), ..Options::default() },
            Policy::default(),
        )
    }

    /// Listens for anyone on loopback, with the default options.
    pub fn listen(url: &str) -> Result<Self, Error> {
        Self::start(Options { listen: Some(url.parse()?), ..Options::default() }, Policy::default())
    }

    /// Returns at once. Each later call waits for a peer by itself.
    pub fn start(mut options: Options, policy: Policy) -> Result<Self, Error> {
        let bound = Node::bind(options.node_config())?;
        options.listen = bound.listening().first().cloned();
        let runtime =
            runtime::Builder::new_current_thread().enable_all().build().map_err(Error::Thread)?;
        let (node, events) = {
            let _entered = runtime.enter();
            bound.start()?
        };
        let shared = Arc::new(Shared::new(policy));
        let (stop, stopped) = oneshot::channel();
        let serve = {
            let node = node.clone();
            let shared = Arc::clone(&shared);
            let origin = options.origin.clone();
            async move {
                tokio::spawn(async move { shared.take_events(events, &origin).await });
                if stopped.await.is_err() {
                    node.shutdown().await;
                }
            }
        };
        let thread = thread::Builder::new().name("pdpe".to_owned());
        let thread = thread.spawn(move || runtime.block_on(serve)).map_err(Error::Thread)?;
        Ok(Self { options, node, shared, background: Some((stop, thread)) })
    }

    pub fn options(&self) -> &Options {
        &self.options
    }

    /// Where it listens, with the real port in place of a 0.
    pub fn listening(&self) -> Option<&Endpoint> {
        self.options.listen.as_ref()
    }

    pub fn status(&self) -> Status {
        self.node.status()
    }

    /// The peer that has been up the longest.
    pub fn wait_for_peer(&self) -> Result<Arc<PeerInfo>, Error> {
        let what = if self.options.application == GQ { "a policy server" } else { "a gateway" };
        self.wait_for(what, |state| state.peers.first().cloned())
    }

    /// Answers CCRs by `policy` from now on.
    pub fn set_policy(&self, policy: Policy) {
        self.shared.lock().policy = Some(policy);
    }

    /// Leaves CCRs to the caller until the next [`Self::set_policy`]. Answer one with
    /// [`Self::grant`] or [`CreditRequest::reply`]; one that is dropped gets no answer.
    pub fn hold_ccrs(&self) {
        self.shared.lock().policy = None;
    }

    /// The oldest CCR that has not been returned yet.
    pub fn next_ccr(&self) -> Result<CreditRequest, Error> {
        self.wait_for("a CCR", State::take_unread)
    }

    /// As [`Self::next_ccr`], with `None` if there is none within `patience`.
    pub fn next_ccr_within(&self, patience: Duration) -> Option<CreditRequest> {
        self.shared.wait_for(patience, State::take_unread)
    }

    /// Answers a held CCR.
    pub fn grant(&self, request: &mut CreditRequest, grant: &Grant) {
        request.reply(grant.answer(request, &self.options.origin).finish());
    }

    /// Closes the connections without a DPR, as a server that dies would.
    pub fn crash(mut self) {
        if let Some((stop, thread)) = self.background.take() {
            _ = stop.send(());
            _ = thread.join();
        }
    }

    fn wait_for<T>(
        &self,
        what: &str,
        find: impl FnMut(&mut State) -> Option<T>,
    ) -> Result<T, Error> {
        self.shared.wait_for(self.options.timeout, find).ok_or_else(|| {
            let Status { peers, last_refusal, .. } = self.status();
            let cause = peers.into_iter().find_map(|peer| peer.last_error);
            Error::GaveUp(match (cause, last_refusal) {
                (Some(cause), _) => format!("{what}; the last error was: {cause}"),
                (None, Some(refusal)) => format!("{what}; refused a connection from {refusal}"),
                (None, None) => what.to_owned(),
            })
        })
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.background.take() {
            drop(stop);
            // A panic there has been printed, and a second one here would abort.
            _ = thread.join();
        }
    }
}
