//! Authorization-Token: the Session Authorization Policy Element of RFC 3520.

use rwgate_diameter::Identity;

const AUTH_SESSION: [u8; 2] = [0, 4];
/// X-Type and SubType.
const AUTH_ENT_ID_AS_FQDN: [u8; 2] = [1, 3];
const SESSION_ID: [u8; 2] = [2, 0];

/// Names the server and the session. It is no credential: nothing is granted for showing it.
pub(crate) fn token(server: &Identity, session: [u8; 16]) -> Vec<u8> {
    let attributes =
        [element(AUTH_ENT_ID_AS_FQDN, server.as_ref()), element(SESSION_ID, &session)].concat();
    element(AUTH_SESSION, &attributes)
}

/// A length that counts the header and not the padding, a type, and the value.
fn element(kind: [u8; 2], value: &[u8]) -> Vec<u8> {
    let [.., high, low] = (4 + value.len()).to_be_bytes();
    let mut out = [&[high, low], &kind, value].concat();
    out.resize(out.len().next_multiple_of(4), 0);
    out
}
