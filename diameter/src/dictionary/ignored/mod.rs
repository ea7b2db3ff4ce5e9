//! AVPs of the families that Rw (7.3.2) tells a receiver to ignore, even with the M bit.

pub(super) mod etsi;
pub(super) mod ietf;
pub(super) mod tgpp;
