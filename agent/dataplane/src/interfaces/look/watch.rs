//! Turns the kernel's notices into [`Change`]s.
//!
//! A notice about an interface only names it, and it is then read anew. Its facts come from four
//! sources, whose notices have no order among them.

use std::{collections::BTreeSet, io};

use netlink_sys::protocols::NETLINK_ROUTE;

use super::{
    Netdev, Reader, messages,
    xdp_rounds::{self, XdpRounds},
    xdp_support,
};
use crate::{
    Error,
    error::During,
    interfaces::host::{Change, Host},
    kernel::netlink::{self, Netlink, is_overrun},
};

/// The most notices that are taken from one socket at a time.
const BATCH: usize = 256;

pub struct Watcher {
    reader: Reader,
    route: Netlink,
    netdev: Option<Netlink>,
    xdp_rounds: XdpRounds,
    has_lost_track: bool,
}

#[derive(Default)]
struct Batch {
    changes: Vec<Change>,
    to_read: BTreeSet<u32>,
    filters: BTreeSet<u32>,
}

impl Batch {
    fn note(&mut self, kind: u16, body: &[u8]) {
        match kind {
            libc::RTM_NEWLINK => self.to_read.extend(messages::link_index(body)),
            libc::RTM_DELLINK => {
                // Another interface may have its index by now.
                self.to_read.extend(messages::link_index(body));
                self.changes.extend(messages::link_index(body).map(Change::InterfaceGone));
            }
            libc::RTM_NEWADDR => self.changes.extend(messages::address(body).map(Change::Address)),
            libc::RTM_DELADDR => {
                self.changes.extend(messages::address(body).map(Change::AddressGone));
            }
            libc::RTM_NEWQDISC | libc::RTM_DELQDISC => match messages::tc_place(body) {
                Some((index, true)) => self.filters.extend([index]),
                Some((index, false)) => self.to_read.extend([index]),
                None => {}
            },
            libc::RTM_NEWTFILTER | libc::RTM_DELTFILTER => {
                let clsact = messages::tc_place(body).filter(|&(_, is_clsact)| is_clsact);
                self.filters.extend(clsact.map(|(index, _)| index));
            }
            _ => {}
        }
    }
}

impl Watcher {
    /// Returns the view that the changes start from.
    pub fn start() -> Result<(Self, Host), Error> {
        let start = || {
            let groups = [
                libc::RTNLGRP_LINK,
                libc::RTNLGRP_IPV4_IFADDR,
                libc::RTNLGRP_IPV6_IFADDR,
                libc::RTNLGRP_TC,
            ];
            let mut reader = Reader::open()?;
            let route = Netlink::subscribe(NETLINK_ROUTE, &groups)?;
            let netdev = reader.netdev.as_ref().map(Netdev::subscribe).transpose()?;
            let host = reader.host()?;
            let xdp_rounds = XdpRounds::new(&host);
            io::Result::Ok((
                Self { reader, route, netdev, xdp_rounds, has_lost_track: false },
                host,
            ))
        };
        start().during("follow the interfaces")
    }

    /// Blocks until something has changed. After an error, the next call lists everything.
    pub fn wait(&mut self) -> Result<Vec<Change>, Error> {
        while !self.has_lost_track {
            match self.next_changes() {
                Ok(changes) if changes.is_empty() => {}
                Ok(changes) => return Ok(changes),
                Err(error) => {
                    tracing::debug!(%error, "lost notices, so listing all interfaces");
                    self.has_lost_track = true;
                }
            }
        }
        for socket in std::iter::once(&mut self.route).chain(&mut self.netdev) {
            // What waits there is older than the listing, and its sequel may be what was lost.
            while socket.take_notices(|_, _| {}).unwrap_or_else(|error| is_overrun(&error)) {}
        }
        let host = self.reader.host().during("list the interfaces")?;
        self.xdp_rounds = XdpRounds::new(&host);
        self.has_lost_track = false;
        Ok(vec![Change::Everything(host.into())])
    }

    fn next_changes(&mut self) -> io::Result<Vec<Change>> {
        netlink::wait_for_any(
            std::iter::once(&self.route).chain(&self.netdev),
            xdp_rounds::PERIOD,
        )?;
        let mut batch = Batch::default();
        take(&mut self.route, |kind, body| batch.note(kind, body))?;
        if let Some(netdev) = &mut self.netdev {
            take(netdev, |_, body| batch.to_read.extend(xdp_support::notice_index(body)))?;
        }
        batch.to_read.extend(self.xdp_rounds.changed(&mut self.reader)?);
        for index in batch.to_read {
            batch.changes.extend(self.reader.interface(index)?.map(Change::Interface));
        }
        batch.changes.extend(batch.filters.into_iter().map(Change::Filters));
        batch.changes.iter().for_each(|change| self.xdp_rounds.note(change));
        Ok(batch.changes)
    }
}

fn take(socket: &mut Netlink, mut each: impl FnMut(u16, &[u8])) -> io::Result<()> {
    for _ in 0..BATCH {
        if !socket.take_notices(&mut each)? {
            break;
        }
    }
    Ok(())
}
