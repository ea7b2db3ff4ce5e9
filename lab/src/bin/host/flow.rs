//! UDP between a subscriber and the core, through the guest.

use std::{
    net::SocketAddr,
    sync::mpsc::{self, RecvTimeoutError},
    thread,
    time::{Duration, Instant},
};

use rwgate_lab::{Datagram, Ip, Udp};

use crate::link::{Link, Links};

/// The standing session permits the core's ports 6000 to 6999, and marks their packets.
pub(crate) const PERMITTED: u16 = 6000;
pub(crate) const FORBIDDEN: u16 = 7000;
pub(crate) const MARK: u8 = 46;

/// Between two rounds of a stream. More packets would take much of the emulated CPU.
pub(crate) const PERIOD: Duration = Duration::from_millis(20);
const STREAMED: &[u8] = b"a packet of the stream";
const LONGEST_STREAM: Duration = Duration::from_mins(15);
const PATIENCE: Duration = Duration::from_secs(30);

/// Polls for what takes no boot and no loading, and so can fail sooner than the lab's `until`.
#[track_caller]
pub(crate) fn soon(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        thread::sleep(PERIOD);
    }
}

/// Waits for `count` datagrams.
#[track_caller]
pub(crate) fn collect(socket: &Udp, count: usize) -> Vec<Datagram> {
    let start = Instant::now();
    let mut arrived = socket.drain();
    while arrived.len() < count {
        assert!(start.elapsed() < PATIENCE, "{} of {count} datagrams arrived", arrived.len());
        thread::sleep(Duration::from_millis(2));
        arrived.extend(socket.drain());
    }
    arrived
}

pub(crate) struct Flow {
    pub(crate) near: Udp,
    pub(crate) far: Udp,
}

impl Flow {
    pub(crate) fn new(links: &Links, access: &Link, ip: Ip, port: u16) -> Self {
        let socket = |link: &Link| link.namespace.udp(SocketAddr::new(link.address(ip, 2), port));
        Self { near: socket(access), far: socket(&links.core) }
    }

    /// One of each IP version on `acc0`.
    pub(crate) fn pair(links: &Links, port: u16) -> [Self; 2] {
        Ip::BOTH.map(|ip| Self::new(links, &links.access, ip, port))
    }

    /// Each as its sender and its receiver.
    pub(crate) fn directions(&self) -> [(&Udp, &Udp); 2] {
        [(&self.near, &self.far), (&self.far, &self.near)]
    }

    /// Waits until a datagram has crossed in each direction, and returns their DSCPs.
    #[track_caller]
    fn cross(&self) -> [u8; 2] {
        self.directions().map(|(from, to)| {
            let payload = rand::random::<[u8; 16]>();
            let mut arrived = None;
            soon(&format!("a datagram from {} reaches {}", from.address, to.address), || {
                arrived = to.drain().into_iter().find(|datagram| datagram.payload == payload);
                if arrived.is_none() {
                    from.send(to.address, &payload);
                }
                arrived.is_some()
            });
            arrived.expect("it was waited for").dscp()
        })
    }

    #[track_caller]
    pub(crate) fn assert_passes_unchecked(&self) {
        assert_eq!(self.cross(), [0, 0]);
    }

    #[track_caller]
    pub(crate) fn assert_passes_marked(&self) {
        assert_eq!(self.cross(), [MARK, MARK]);
    }

    /// How many datagrams have arrived at either end since the last look.
    pub(crate) fn arrivals(&self) -> usize {
        self.near.drain().len() + self.far.drain().len()
    }
}

/// Runs `action` while each flow sends in both directions, and for some rounds after it. Returns
/// how many datagrams went in each direction.
pub(crate) fn under_stream<'a>(
    flows: impl IntoIterator<Item = &'a Flow>,
    action: impl FnOnce(),
) -> usize {
    const ROUNDS_AFTER: usize = 25;
    let directions: Vec<_> = flows.into_iter().flat_map(Flow::directions).collect();
    let (running, ended) = mpsc::channel::<()>();
    let send_round = || {
        for (from, to) in &directions {
            from.send(to.address, STREAMED);
        }
    };
    thread::scope(|scope| {
        let sender = scope.spawn(move || {
            let start = Instant::now();
            let mut rounds = 0;
            while ended.recv_timeout(PERIOD) == Err(RecvTimeoutError::Timeout) {
                assert!(start.elapsed() < LONGEST_STREAM, "the stream has run too long");
                send_round();
                rounds += 1;
            }
            for _ in 0..ROUNDS_AFTER {
                send_round();
                thread::sleep(PERIOD);
            }
            rounds + ROUNDS_AFTER
        });
        // A panic drops it too.
        let running = running;
        action();
        drop(running);
        sender.join().expect("sending does not fail")
    })
}

#[track_caller]
pub(crate) fn assert_none_passes(flows: &[Flow], action: impl FnOnce()) {
    let sent = under_stream(flows, action);
    for (from, to) in flows.iter().flat_map(Flow::directions) {
        let passed = to.drain().len();
        assert_eq!(passed, 0, "of {sent} datagrams from {} to {}", from.address, to.address);
    }
}

#[track_caller]
pub(crate) fn assert_none_is_lost(flows: &[Flow], action: impl FnOnce()) {
    let sent = under_stream(flows, action);
    for (_, receiver) in flows.iter().flat_map(Flow::directions) {
        let mut arrived = 0;
        while arrived < sent {
            let more = collect(receiver, sent - arrived);
            arrived += more.iter().filter(|datagram| datagram.payload == STREAMED).count();
        }
    }
}

/// The standing session's packets pass on this link, and others do not.
#[track_caller]
pub(crate) fn assert_enforced(links: &Links, access: &Link) {
    let permitted = Flow::new(links, access, Ip::V4, PERMITTED + 999);
    permitted.assert_passes_marked();
    assert_none_passes(&[Flow::new(links, access, Ip::V4, FORBIDDEN + 999)], || {});
}
