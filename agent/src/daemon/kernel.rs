//! What the kernel tells the daemon: the programs' events, and changes to the interfaces.

use rwgate_dataplane::{
    Diagnostics, Events, Host,
    layout::{Event, EventKind, Tuple},
};
use rwgate_policy::{enforce::RuleId, settings::names};
use tokio::io::unix::AsyncFd;

use super::{Daemon, queries};
use crate::api::types::Drop;

/// The most events that share one commit.
const BATCH: usize = 1024;

pub(super) async fn relay_diagnostics(mut log: AsyncFd<Diagnostics>) {
    while let Ok(mut ready) = log.readable_mut().await {
        ready.get_inner_mut().flush();
        ready.clear_ready();
    }
}

impl Daemon {
    /// Tells whether it took all that were waiting.
    pub(super) fn take_kernel_events(&mut self, events: &mut Events) -> bool {
        events.take(BATCH).map(|event| self.take_kernel_event(&event)).count() < BATCH
    }

    fn take_kernel_event(&mut self, event: &Event) {
        let owner = || self.engine.rule_owner(RuleId(event.rule));
        match event.kind {
            EventKind::FirstPacket => {
                self.engine.first_packet(self.clock.now(), event.tuple.sender().ip());
            }
            EventKind::NeighbourUsed => {}
            EventKind::Latched => {
                if let Some(owner) = owner() {
                    tracing::info!(session = %owner.session, rule = %owner.rule, endpoint = %event.tuple.sender(), "latched");
                }
                self.latches += 1;
            }
            EventKind::Dropped => {
                let interface =
                    self.host.interfaces.iter().find(|interface| interface.index == event.ifindex);
                let (session, rule) = owner().map(|owner| (owner.session, owner.rule)).unzip();
                let sample = Drop {
                    time_ms: self.clock.now(),
                    reason: event.verdict.name().into(),
                    interface: interface.map(|interface| interface.name.clone()),
                    direction: queries::direction(event.direction),
                    packet: (event.tuple != Tuple::default())
                        .then(|| queries::packet(&event.tuple)),
                    octets: event.length,
                    session,
                    rule,
                };
                // No one may be listening any more.
                drop(self.drops.send(sample));
            }
        }
    }

    pub(super) fn follow(&mut self, host: Host) {
        let before = self.dataplane.attachments().to_vec();
        for error in self.dataplane.follow(&host) {
            tracing::error!("{:#}", anyhow::Error::from(error));
        }
        let after = self.dataplane.attachments();
        for gone in before.iter().filter(|attachment| !after.contains(attachment)) {
            tracing::info!(interface = ?gone.name, "the interface is gone");
        }
        for new in after.iter().filter(|attachment| !before.contains(attachment)) {
            tracing::info!(interface = ?new.name, hook = ?new.hook, "enforcing");
        }
        self.note_carriers(host);
    }

    /// An interface that is gone has no carrier.
    pub(super) fn note_carriers(&mut self, host: Host) {
        let is_watched = |name: &str| {
            self.config.dataplane.access.iter().any(|entry| names(entry, name))
                || self.config.path.iter().any(|path| path.interface == name)
        };
        let now = self.clock.now();
        for interface in
            self.host.interfaces.iter().filter(|old| host.interface(&old.name).is_none())
        {
            if is_watched(&interface.name) {
                self.engine.link_changed(now, &interface.name, false);
            }
        }
        for interface in host.interfaces.iter().filter(|interface| is_watched(&interface.name)) {
            self.engine.link_changed(now, &interface.name, interface.carrier);
        }
        self.host = host;
    }
}
