use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use tokio::runtime::Handle;
use tokio::sync::Notify;
use tokio::task::{AbortHandle, JoinHandle};

use super::tasks;
use crate::router::{Action, LinkId, Router};
use crate::transport::{Stream, Tls};
use crate::{Config, Endpoint};

/// The router under a lock that is never held across an await. Handles and tasks call into it
/// directly, so no queue stands between an answer and its connection.
pub(super) struct Shared {
    state: Mutex<State>,
    /// There are events, room for input again, or the end.
    progress: Notify,
    /// The router's next timeout has moved forward.
    pub(super) timer: Notify,
    pub(super) tls: Option<Tls>,
    runtime: Handle,
}

struct State {
    router: Router,
    links: HashMap<LinkId, LinkTask>,
    /// The timer and the listeners.
    tasks: Vec<JoinHandle<()>>,
    corks: usize,
    /// The writers to wake when a cork is pulled.
    corked: Vec<Arc<Notify>>,
}

struct LinkTask {
    writer: Arc<Notify>,
    task: AbortHandle,
}

impl Shared {
    pub(super) fn new(config: Config, tls: Option<Tls>) -> Arc<Self> {
        let router = Router::new(config, rand::random(), now());
        let state = State {
            router,
            links: HashMap::new(),
            tasks: Vec::new(),
            corks: 0,
            corked: Vec::new(),
        };
        Arc::new(Self {
            state: Mutex::new(state),
            progress: Notify::new(),
            timer: Notify::new(),
            tls,
            runtime: Handle::current(),
        })
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Calls the router, then does what it asks for.
    pub(super) fn update<T>(self: &Arc<Self>, call: impl FnOnce(&mut Router, Instant) -> T) -> T {
        self.update_state(|state| call(&mut state.router, now()))
    }

    fn update_state<T>(self: &Arc<Self>, call: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.lock();
        let outlook = |router: &Router| (router.has_events(), router.is_finished());
        let timeout = state.router.poll_timeout();
        let before = outlook(&state.router);
        let result = call(&mut state);
        while let Some(action) = state.router.poll_action() {
            self.perform(&mut state, action);
        }
        if state.router.poll_timeout() != timeout {
            self.timer.notify_one();
        }
        if outlook(&state.router) != before {
            self.announce_progress();
        }
        result
    }

    fn perform(self: &Arc<Self>, state: &mut State, action: Action) {
        match action {
            Action::Connect { link, endpoint, host } => {
                self.spawn_link(state, link, Stream::connect(endpoint, host, self.tls.clone()));
            }
            Action::Transmit(link) => match state.links.get(&link) {
                Some(link) if state.corks > 0 => state.corked.push(Arc::clone(&link.writer)),
                Some(link) => link.writer.notify_one(),
                None => {}
            },
            Action::Abort(link) => {
                if let Some(link) = state.links.remove(&link) {
                    link.task.abort();
                }
            }
        }
    }

    fn spawn_link(
        self: &Arc<Self>,
        state: &mut State,
        link: LinkId,
        stream: impl Future<Output = io::Result<Stream>> + Send + 'static,
    ) {
        let writer = Arc::new(Notify::new());
        let task = tasks::carry(Arc::clone(self), link, stream, Arc::clone(&writer));
        state
            .links
            .insert(link, LinkTask { writer, task: self.runtime.spawn(task).abort_handle() });
    }

    pub(super) fn adopt(
        self: &Arc<Self>,
        remote: Endpoint,
        stream: impl Future<Output = io::Result<Stream>> + Send + 'static,
    ) {
        self.update_state(|state| {
            let link = state.router.handle_accepted(now(), remote);
            self.spawn_link(state, link, stream);
        });
    }

    pub(super) fn link_ended(self: &Arc<Self>, link: LinkId, reason: &str) {
        self.update_state(|state| {
            state.links.remove(&link);
            state.router.handle_closed(now(), link, reason);
        });
    }

    /// Has everyone in [`Self::wait_until`] look again.
    pub(super) fn announce_progress(&self) {
        self.progress.notify_waiters();
    }

    /// Calls the router until the call gives something. It is safe to cancel.
    pub(super) async fn wait_until<T>(
        self: &Arc<Self>,
        mut call: impl FnMut(&mut Router) -> Option<T>,
    ) -> T {
        loop {
            // Made before the call, so that progress in between is not missed.
            let progress = self.progress.notified();
            if let Some(result) = self.update(|router, _| call(router)) {
                return result;
            }
            progress.await;
        }
    }

    pub(super) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let task = self.runtime.spawn(task);
        self.lock().tasks.push(task);
    }

    pub(super) fn take_tasks(&self) -> Vec<JoinHandle<()>> {
        std::mem::take(&mut self.lock().tasks)
    }
}

/// While it lives, what is queued wakes no connection's writer. So a batch leaves in one write.
pub struct Cork<'a>(&'a Shared);

impl<'a> Cork<'a> {
    pub(super) fn new(shared: &'a Shared) -> Self {
        shared.lock().corks += 1;
        Self(shared)
    }
}

impl Drop for Cork<'_> {
    fn drop(&mut self) {
        let mut state = self.0.lock();
        state.corks -= 1;
        let writers = std::mem::take(&mut state.corked);
        // A writer takes the lock as soon as it wakes.
        drop(state);
        for writer in writers {
            writer.notify_one();
        }
    }
}

/// Held by the application's handles only, so that dropping them stops the tasks.
pub(super) struct Running(pub(super) Arc<Shared>);

impl Drop for Running {
    fn drop(&mut self) {
        let mut state = self.0.lock();
        // A task that is running now must not start another.
        state.router.shutdown(now());
        state.tasks.drain(..).for_each(|task| task.abort());
        state.links.drain().for_each(|(_, link)| link.task.abort());
    }
}

/// Tokio's clock, which the timer task sleeps by.
pub(super) fn now() -> Instant {
    tokio::time::Instant::now().into_std()
}
