//! Finds XDP programs that came or went through a BPF link, of which the kernel sends no notice.

use std::{
    collections::BTreeMap,
    io,
    time::{Duration, Instant},
};

use super::Reader;
use crate::interfaces::host::{Change, Host, Interface};

pub(super) const PERIOD: Duration = Duration::from_secs(1);
/// The interfaces take turns, so that the cost does not grow with their number.
const INTERFACES_PER_PERIOD: usize = 64;

pub(super) struct XdpRounds {
    /// The Ethernet interfaces, and the program that each was last seen with.
    programs: BTreeMap<u32, Option<u32>>,
    last_index: u32,
    last_time: Instant,
}

impl XdpRounds {
    pub(super) fn new(host: &Host) -> Self {
        let mut rounds =
            Self { programs: BTreeMap::new(), last_index: 0, last_time: Instant::now() };
        host.interfaces.iter().for_each(|interface| rounds.insert(interface));
        rounds
    }

    fn insert(&mut self, interface: &Interface) {
        if interface.mac.is_some() {
            self.programs.insert(interface.index, interface.xdp_program);
        }
    }

    pub(super) fn note(&mut self, change: &Change) {
        match change {
            Change::Interface(interface) => self.insert(interface),
            Change::InterfaceGone(index) => drop(self.programs.remove(index)),
            _ => {}
        }
    }

    /// Of the interfaces whose turn it is, those that have another program now.
    pub(super) fn changed(&mut self, reader: &mut Reader) -> io::Result<Vec<u32>> {
        let mut changed = Vec::new();
        if self.last_time.elapsed() < PERIOD {
            return Ok(changed);
        }
        self.last_time = Instant::now();
        let later = self.programs.range(self.last_index + 1..);
        let earlier = self.programs.range(..=self.last_index);
        for (&index, &program) in later.chain(earlier).take(INTERFACES_PER_PERIOD) {
            self.last_index = index;
            if reader.link(index)?.is_some_and(|link| link.interface.xdp_program != program) {
                changed.push(index);
            }
        }
        Ok(changed)
    }
}
