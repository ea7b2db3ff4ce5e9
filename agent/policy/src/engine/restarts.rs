//! Notices that a PD-PE has lost its state (RFC 6733 section 8.16), and releases its sessions.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::timers::SWEEP_PAUSE_MILLIS;
use super::{Engine, RETRY_MILLIS, folded};
use crate::enforce::{Enforcer, Timestamp};
use crate::session::Session;
use crate::{Name, Phase, Sender, TerminationCause};

/// The most PD-PEs whose restarts are noticed, and the most restarts that wait out their grace.
const MAX_SERVERS: usize = 256;
const MAX_RELEASES: usize = 256;
/// How many sessions one tick looks at, and how many of them it ends.
const SCAN_STEP: usize = 2048;
const RELEASE_STEP: usize = 128;

/// Stored in the meta record.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Servers {
    /// How many restarts have been seen.
    pub generation: u64,
    /// By the delivering peer's realm and the PD-PE's host, so no realm can speak for another.
    state_ids: BTreeMap<(Name, Name), u32>,
    releases: Vec<Release>,
}

/// Sessions that this PD-PE has not decided on since `generation` began are to be released.
#[derive(Clone, Debug, Serialize, Deserialize)]
struct Release {
    peer_realm: Name,
    host: Name,
    generation: u64,
    due: Timestamp,
    /// The key up to which they have been.
    done: u64,
}

impl Release {
    /// A stateless PD-PE had nothing to lose.
    fn covers(&self, session: &Session) -> bool {
        let owner = &session.owner;
        !session.stateless
            && session.phase == Phase::Open
            && owner.generation < self.generation
            && owner.peer_realm == self.peer_realm
            && owner.host.as_ref() == Some(&self.host)
    }
}

impl Servers {
    pub(super) fn has_forgotten(&self, session: &Session) -> bool {
        self.releases.iter().any(|release| release.covers(session))
    }

    pub(super) fn next_release(&self) -> Option<Timestamp> {
        self.releases.iter().map(|release| release.due).min()
    }
}

impl Engine {
    /// Takes a peer's Origin-State-Id from the base protocol, and says whether it shows a
    /// restart. Those in requests and answers are taken without this.
    pub fn peer_state(&mut self, now: Timestamp, realm: &Name, host: &Name, state_id: u32) -> bool {
        let server = (folded(realm), folded(host));
        let known = self.servers.state_ids.get(&server).copied();
        // The id only grows, so a lower one is a late message from an earlier life.
        let full = known.is_none() && self.servers.state_ids.len() >= MAX_SERVERS;
        if full || state_id <= known.unwrap_or(0) {
            return false;
        }
        let due = now.after(self.settings().events.restart_grace.0);
        let servers = self.servers_mut();
        servers.state_ids.insert(server.clone(), state_id);
        if known.is_none() {
            return false;
        }
        servers.generation += 1;
        let (peer_realm, host) = server;
        if servers.releases.len() >= MAX_RELEASES {
            // The new entry covers all that this PD-PE's earlier ones did.
            servers.releases.retain(|old| (&old.peer_realm, &old.host) != (&peer_realm, &host));
        }
        let generation = servers.generation;
        servers.releases.push(Release { peer_realm, host, generation, due, done: 0 });
        self.counters.peer_restarts += 1;
        true
    }

    pub(super) fn note_sender(&mut self, now: Timestamp, sender: &Sender) {
        if let Some(state_id) = sender.state_id {
            self.peer_state(now, &sender.peer_realm, &sender.host, state_id);
        }
    }

    fn servers_mut(&mut self) -> &mut Servers {
        self.batch.servers_before.get_or_insert_with(|| self.servers.clone());
        &mut self.servers
    }

    /// Takes the next step of one release whose grace is over.
    pub(super) fn sweep_releases(&mut self, now: Timestamp, enforcer: &mut impl Enforcer) {
        let releases = &self.servers.releases;
        let Some(index) = releases.iter().position(|release| release.due <= now) else { return };
        let mut release = self.servers_mut().releases.remove(index);
        let mut pause = SWEEP_PAUSE_MILLIS;
        let mut ended = 0;
        for _ in 0..SCAN_STEP {
            let Some((key, session)) = self.table.after(release.done).next() else { return };
            if release.covers(&session) {
                let draft = self.draft(key, session, now);
                if self.end(draft, Some(TerminationCause::Administrative), enforcer).is_err() {
                    pause = RETRY_MILLIS;
                    break;
                }
                ended += 1;
            }
            release.done = key;
            if ended == RELEASE_STEP {
                break;
            }
        }
        release.due = now.after_millis(pause);
        self.servers.releases.insert(index, release);
    }
}
