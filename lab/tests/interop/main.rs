//! The real agent against other people's Diameter, and over each transport.
//!
//! Every peer is started by its test, inside the lab's namespaces.

mod authority;
mod call;
mod captures;
mod erlang;
mod etcd;
mod failover;
mod gx;
mod network;
mod relay;
mod scripted;
mod sctp;
mod tls;
mod vlan;
mod wireshark;
mod wireshark_dictionary;
