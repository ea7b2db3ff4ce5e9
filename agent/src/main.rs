//! An ITU-T Q.3303.3 (Rw) policy enforcement point for Linux gateways.

fn main() {}
