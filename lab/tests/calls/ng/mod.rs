//! rtpengine's ng protocol, with the test as the SIP proxy and as the phones.

mod bodies;
mod dialogues;
mod guards;
mod places;
mod proxy;

pub(crate) use proxy::{ACCESS, Phone, Proxy, RTCP, RTP, encode, port_in};
