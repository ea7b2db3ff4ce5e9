//! Has the kernel confirm the neighbours that redirected packets go to, as it would for its own.

use std::{io, net::IpAddr};

use netlink_sys::protocols::NETLINK_ROUTE;

use crate::{
    Error,
    error::During,
    kernel::netlink::{Netlink, attribute},
};

/// Learnt by a routing daemon, which also keeps it true.
const EXTERNALLY_LEARNT: u8 = 0x10;

pub struct Neighbours(Netlink);

/// An `ndmsg` and the address.
fn message(interface: u32, address: IpAddr, flags: u8) -> Vec<u8> {
    let (family, octets) = match address {
        IpAddr::V4(address) => (libc::AF_INET, address.octets().to_vec()),
        IpAddr::V6(address) => (libc::AF_INET6, address.octets().to_vec()),
    };
    let header = [[family.to_le_bytes()[0], 0, 0, 0], interface.to_ne_bytes(), [0, 0, flags, 0]];
    [header.concat(), attribute(libc::NDA_DST, &octets)].concat()
}

impl Neighbours {
    pub fn open() -> Result<Self, Error> {
        Netlink::open(NETLINK_ROUTE).map(Self).during("open a netlink socket")
    }

    /// Using an entry would make a permanent one ordinary, so its state is looked at first.
    pub fn note_use(&mut self, interface: u32, address: IpAddr) -> io::Result<()> {
        let needs_probe = |body: &[u8]| {
            let &[low, high, flags] = body.get(8..)?.first_chunk()?;
            let state = u16::from_ne_bytes([low, high]);
            Some(
                matches!(state, libc::NUD_NONE | libc::NUD_STALE | libc::NUD_FAILED)
                    && flags & EXTERNALLY_LEARNT == 0,
            )
        };
        match self.0.get(libc::RTM_GETNEIGH, &message(interface, address, 0), needs_probe) {
            Ok(None | Some(false)) => return Ok(()),
            Err(error) if error.raw_os_error() != Some(libc::ENOENT) => return Err(error),
            Ok(Some(true)) | Err(_) => {}
        }
        let create = netlink_packet_core::NLM_F_CREATE;
        self.0.change(libc::RTM_NEWNEIGH, create, &message(interface, address, libc::NTF_USE))
    }
}
