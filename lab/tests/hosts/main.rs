//! The verdicts on a host that is more than two veths: NAT, several subscribers, IPsec, and routing.

mod big_tcp;
mod checksums;
mod differential;
mod errors;
mod guest;
mod nat;
mod next_hops;
mod order;
mod redirects;
mod site;
mod subscribers;
mod translation;
