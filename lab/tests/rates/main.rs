//! Rates as a subscriber feels them: TCP transfers, and voice beside them.

mod bursts;
mod delay;
mod guarantees;
mod probe;
mod scheduling;
mod tcp;
mod traffic;
mod transfer;
mod voice;
