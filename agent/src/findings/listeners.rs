//! The addresses that the agent listens on, and that the host does not have yet.

use std::{
    io,
    net::{SocketAddr, UdpSocket},
};

use rwgate_diameter::Endpoint;

use super::{Finding, Kind};
use crate::config::Config;

/// Binding asks the kernel itself, which also knows of local routes and of `ip_nonlocal_bind`.
fn is_missing(mut address: SocketAddr) -> bool {
    address.set_port(0);
    UdpSocket::bind(address).is_err_and(|error| error.kind() == io::ErrorKind::AddrNotAvailable)
}

pub(crate) fn missing(config: &Config) -> Vec<Finding> {
    let endpoints = config.diameter.listen.iter();
    let diameter = endpoints.flat_map(Endpoint::addresses);
    let diameter = diameter.map(|&address| ("diameter.listen", SocketAddr::new(address, 0)));
    let metrics = config.control.metrics.map(|address| ("control.metrics", address));
    let finding = |(key, address): (&str, SocketAddr)| {
        let detail = format!("{key} names {}, which is not an address of this host", address.ip());
        Finding::new(Kind::MissingAddress, "listen", detail)
            .remedy("add it to an interface, and it is served at once")
    };
    diameter.chain(metrics).filter(|&(_, address)| is_missing(address)).map(finding).collect()
}
