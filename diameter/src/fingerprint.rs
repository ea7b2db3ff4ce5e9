use std::hash::Hasher;

use siphasher::sip::SipHasher13;

use crate::{AvpId, Identity, Message, avp};

/// What differs between two copies of a request that took different paths, or between two nodes
/// of a realm that say the same.
const OF_THE_PATH: [AvpId; 9] = [
    avp::ORIGIN_HOST,
    avp::ORIGIN_REALM,
    avp::ORIGIN_STATE_ID,
    avp::DESTINATION_HOST,
    avp::DESTINATION_REALM,
    avp::ROUTE_RECORD,
    avp::PROXY_INFO,
    avp::DRMP,
    avp::OC_SUPPORTED_FEATURES,
];

/// Tells a request's copies from other requests.
///
/// RFC 6733, 3, goes by Origin-Host and End-to-End id alone. But another realm can claim those,
/// and a node that restarts may use an id again at once. So the realms and the content count too.
///
/// Fingerprints are stored, so the way in which they are made must not change.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Fingerprint {
    /// Of what the request says, and of the realm that says it.
    pub content: u64,
    /// Of that, the Origin-Host and the End-to-End id.
    pub message: u64,
}

impl Fingerprint {
    /// `peer_realm` is that of the peer which delivered the request.
    pub fn of(peer_realm: &Identity, request: &Message) -> Self {
        let mut hasher = SipHasher13::new();
        let write_name = |hasher: &mut SipHasher13, name: Option<&[u8]>| {
            hasher.write(&name.unwrap_or_default().to_ascii_lowercase());
            hasher.write(&[0]);
        };
        write_name(&mut hasher, Some(peer_realm.as_ref()));
        write_name(&mut hasher, request.get(avp::ORIGIN_REALM).map(|realm| realm.data()));
        hasher.write(&request.application().to_be_bytes());
        hasher.write(&request.command().to_be_bytes());
        for avp in request.avps().filter(|avp| !OF_THE_PATH.contains(&avp.id())) {
            hasher.write(avp.encoded());
        }
        let content = hasher.finish();
        write_name(&mut hasher, request.get(avp::ORIGIN_HOST).map(|host| host.data()));
        hasher.write(&request.header().end_to_end.to_be_bytes());
        Self { content, message: hasher.finish() }
    }
}
