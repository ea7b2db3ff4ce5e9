//! Keeps the programs' view of the host's routing true, and tells them so.
//!
//! A thread waits for the kernel's notices and then calls on the daemon, which renews the programs'
//! trust. So the trust ends if either of the two stalls. The thread itself renews the trust in the
//! remembered next hops.

use std::{
    fs,
    net::IpAddr,
    sync::mpsc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use rwgate_dataplane::{
    Dataplane,
    routing::{Neighbours, NextHopTrust, Stack, Watcher},
};

use super::{Daemon, Handle};
use crate::findings::{Source, routing};

const RENEWAL: Duration = Duration::from_millis(250);
const TRUST: Duration = Duration::from_secs(1);
/// A change that the agent does not live to see is followed when this trust ends.
const NEXT_HOP_TRUST: Duration = Duration::from_millis(80);
const NEXT_HOP_RENEWAL: Duration = Duration::from_millis(40);
/// Neighbours that wait to be confirmed. One that finds no room is reported again a second later.
const WAITING_NEIGHBOURS: usize = 4096;
const ACCEPT_LOCAL: &str = "/proc/sys/net/ipv4/conf/lo/accept_local";

pub(super) struct Routing {
    /// What the programs were last told, and why that did not fit. `None` has it told again.
    told: Option<(Stack, Option<String>)>,
    neighbours: mpsc::SyncSender<(u32, IpAddr)>,
}

/// Runs until the daemon has ended.
fn watch(
    mut watcher: Watcher,
    mut next_hops: NextHopTrust,
    handle: &Handle,
    runtime: &tokio::runtime::Handle,
) {
    let mut told: Option<(Stack, Instant)> = None;
    loop {
        let stack = match watcher.wait(NEXT_HOP_RENEWAL) {
            Ok(seen) => {
                next_hops.renew(&seen, NEXT_HOP_TRUST);
                let stack = watcher.stack();
                if told.as_ref().is_some_and(|(told, at)| told == stack && at.elapsed() < RENEWAL) {
                    continue;
                }
                Ok(stack.clone())
            }
            Err(error) => {
                std::thread::sleep(RENEWAL);
                Err(error.into())
            }
        };
        told = stack.as_ref().ok().map(|stack| (stack.clone(), Instant::now()));
        if runtime.block_on(handle.ask(|daemon| daemon.follow_stack(stack))).is_err() {
            return;
        }
    }
}

impl Routing {
    pub(super) fn start(watcher: Watcher, handle: Handle, dataplane: &Dataplane) -> Result<Self> {
        let config = dataplane.config();
        let next_hops = dataplane.next_hop_trust()?;
        // A translated packet that must take the stack arrives on lo with one of our own addresses.
        if config.pool_addresses.iter().any(IpAddr::is_ipv4)
            && let Err(error) = fs::write(ACCEPT_LOCAL, "1")
        {
            tracing::error!(%error, "cannot set {ACCEPT_LOCAL}, so translated packets that need IPsec are dropped");
        }
        let runtime = tokio::runtime::Handle::current();
        let watch = move || watch(watcher, next_hops, &handle, &runtime);
        let (neighbours, used) = mpsc::sync_channel(WAITING_NEIGHBOURS);
        let mut kernel = Neighbours::open()?;
        let confirm = move || {
            for (interface, address) in used {
                if let Err(error) = kernel.note_use(interface, address) {
                    tracing::debug!(%error, %address, "cannot have a neighbour confirmed");
                }
            }
        };
        let thread = |name: &str| std::thread::Builder::new().name(name.into());
        thread("routing")
            .spawn(watch)
            .and(thread("neighbours").spawn(confirm))
            .context("cannot start a thread")?;
        Ok(Self { told: None, neighbours })
    }

    /// Whether a route's MTU matters also depends on its interface's.
    pub(super) fn note_interface_change(&mut self) {
        self.told.take_if(|(stack, _)| stack.routes.have_mtus());
    }

    pub(super) fn note_neighbour(&self, interface: u32, address: IpAddr) {
        _ = self.neighbours.try_send((interface, address));
    }
}

impl Daemon {
    pub(super) fn follow_stack(&mut self, stack: Result<Stack>) {
        let stack = match stack {
            Ok(stack) => stack,
            Err(error) => return self.findings.set(Source::Routing, [routing::unreadable(error)]),
        };
        let told = self.routing.told.take().filter(|(told, _)| *told == stack);
        let (stack, overflow) = told.unwrap_or_else(|| {
            let overflow = self.dataplane.follow_stack(&stack).err().map(|error| error.to_string());
            (stack, overflow)
        });
        self.dataplane.trust_routing_for(TRUST);
        let mut findings = routing::all(self.dataplane.config(), &stack, self.dataplane.host());
        findings.extend(self.dataplane.loses_notes().then(routing::lost_notes));
        self.findings.set(Source::Routing, overflow.iter().map(routing::too_many).chain(findings));
        self.routing.told = Some((stack, overflow));
    }
}
