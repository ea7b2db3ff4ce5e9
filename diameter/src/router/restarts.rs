use std::collections::HashMap;

use crate::limits::MAX_ORIGINS;
use crate::{Identity, Message, Origin, PeerInfo, avp, command};

/// The last Origin-State-Id of each host (RFC 6733, 8.16).
#[derive(Debug, Default)]
pub(super) struct Restarts {
    state_ids: HashMap<Identity, u32>,
}

impl Restarts {
    /// The sender of `message`, if the message shows that it has lost its state.
    pub(super) fn observe(&mut self, peer: &PeerInfo, message: &Message) -> Option<Origin> {
        let state_id = message.get(avp::ORIGIN_STATE_ID)?.u32().ok().filter(|&id| id != 0)?;
        let host = message.get(avp::ORIGIN_HOST)?;
        let is_peer = peer.host.matches(host.data());
        let origin = if is_peer {
            Origin { host: peer.host.clone(), realm: peer.realm.clone() }
        } else {
            let realm = message.get(avp::ORIGIN_REALM)?.identity().ok()?;
            // Only a relay speaks for other realms.
            let realm = Some(realm).filter(|realm| peer.relay || *realm == peer.realm)?;
            Origin { host: host.identity().ok()?, realm }
        };
        let Some(last) = self.state_ids.get_mut(&origin.host) else {
            if self.state_ids.len() < MAX_ORIGINS {
                self.state_ids.insert(origin.host, state_id);
            }
            return None;
        };
        // A lower value may be an old message that a relay held. A capabilities exchange is never
        // old, so there any change counts: some peers draw the value at random.
        let is_fresh = message.command() == command::CAPABILITIES_EXCHANGE;
        let restarted = state_id > *last || (is_fresh && state_id != *last);
        restarted.then(|| {
            *last = state_id;
            origin
        })
    }
}
