//! The real agent, real Diameter and real packets, in the namespace lab.

mod bindings;
mod families;
mod firewall;
mod gates;
mod headers;
mod host;
mod icmp;
mod latching;
mod metering;
mod multicast;
mod paths;
mod rates;

use rwgate_lab::{steps, streams};
