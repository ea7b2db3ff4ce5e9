//! The other AVPs of the families that Rw imports (7.3.2). Validation lets them through, even with
//! the M bit, and the application decides which of them it may ignore.

pub(super) mod etsi;
pub(super) mod ietf;
pub(super) mod tgpp;
