//! Paced downlink UDP.

use std::{
    thread,
    time::{Duration, Instant},
};

use nix::sys::socket::{setsockopt, sockopt};
use rwgate_lab::{Gateway, Ip, steps::Ends};

/// G.711 in packets of 20 ms is 80 kbit/s with its headers.
pub(crate) const VOICE_PAYLOAD: usize = 172;
pub(crate) const VOICE_INTERVAL: Duration = Duration::from_millis(20);

pub(crate) struct Stream(Ends);

/// Calls `tick` at each interval, and returns how often. After a delay it catches up.
pub(crate) fn pace(interval: Duration, length: Duration, mut tick: impl FnMut()) -> u32 {
    let start = Instant::now();
    let mut ticks = 0;
    while interval * ticks < length {
        tick();
        ticks += 1;
        thread::sleep((interval * ticks).saturating_sub(start.elapsed()));
    }
    ticks
}

impl Stream {
    pub(crate) fn new(gateway: &Gateway, port: u16) -> Self {
        Self::in_family(gateway, Ip::V4, port)
    }

    pub(crate) fn in_family(gateway: &Gateway, ip: Ip, port: u16) -> Self {
        // A burst would overflow the queue of a neighbour that is not yet known.
        let lab = &gateway.lab;
        for (host, address) in
            [(&lab.subscriber, Ip::access as fn(_, _, _) -> _), (&lab.core, Ip::core)]
        {
            let other = host.udp(address(ip, 2, 7));
            lab.gateway.udp(address(ip, 1, 7)).reaches(other.address, &other);
        }
        let ends = Ends::new(gateway, ip, port);
        // A redirected packet still counts against its socket while it waits in the gateway's queue.
        setsockopt(&ends.far.socket, sockopt::SndBufForce, &(16 << 20)).unwrap();
        Self(ends)
    }

    pub(crate) fn filter(&self) -> String {
        self.0.filter()
    }

    pub(crate) fn send(&self, payload: usize) {
        self.0.far.send(self.0.near.address, &vec![0; payload]);
    }

    /// In packets of 1,250 octets.
    pub(crate) fn flood(&self, megabits: u32, length: Duration) {
        let tick = || (0..megabits / 2).for_each(|_| self.send(1222));
        pace(Duration::from_millis(5), length, tick);
    }

    /// The payload length of each packet that has arrived, once those in flight have too.
    pub(crate) fn arrived(&self) -> Vec<usize> {
        let mut lengths = Vec::new();
        loop {
            thread::sleep(Duration::from_millis(150));
            let more = self.0.near.drain();
            if more.is_empty() {
                return lengths;
            }
            lengths.extend(more.iter().map(|datagram| datagram.payload.len()));
        }
    }

    /// With their IPv4 and UDP headers.
    pub(crate) fn bits_arrived(&self) -> f64 {
        let bits = |payload| f64::from(u32::try_from((payload + 28) * 8).unwrap());
        self.arrived().into_iter().map(bits).sum()
    }
}
