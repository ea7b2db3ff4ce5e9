//! An ng client that keeps many calls under way, and reads no more of a reply than it must.

use std::{
    collections::HashMap,
    net::{Ipv4Addr, SocketAddrV4, UdpSocket},
    ops::Range,
    time::{Duration, Instant},
};

use rwgate_lab::{Namespace, PATIENCE, rtpengine::NG};

use super::media::Call;
use crate::figures::real;

pub(super) const IN_FLIGHT: usize = 64;
/// The start of a /18, in which each phone's NAT has an address.
pub(super) const PHONES: Ipv4Addr = Ipv4Addr::new(198, 18, 64, 0);
/// What every phone believes its address to be.
const PRIVATE: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(192, 168, 1, 2), 4000);

#[derive(Clone, Copy)]
enum Command {
    Offer,
    Answer,
    Delete,
}

/// The access-side phone as its NAT shows it, and the core-side end.
pub(super) fn ends(call: u32) -> [SocketAddrV4; 2] {
    let place = u16::try_from(call % (1 << 14)).expect("it has 14 bits");
    [
        SocketAddrV4::new(Ipv4Addr::from_bits(PHONES.to_bits() + u32::from(place)), 40_000 + place),
        SocketAddrV4::new(Ipv4Addr::new(198, 19, 0, 2), 10_000 + 2 * place),
    ]
}

fn string(text: &str) -> String {
    format!("{}:{text}", text.len())
}

/// The keys that a proxy sends with a body.
fn description(media: SocketAddrV4, received_from: Ipv4Addr) -> String {
    let sdp = format!(
        "v=0\r\no=- 1 1 IN IP4 {address}\r\ns=-\r\nc=IN IP4 {address}\r\nt=0 0\r\n\
         m=audio {port} RTP/AVP 0 101\r\na=rtpmap:0 PCMU/8000\r\n\
         a=rtpmap:101 telephone-event/8000\r\na=fmtp:101 0-16\r\na=ptime:20\r\na=sendrecv\r\n",
        address = media.ip(),
        port = media.port(),
    );
    let source = string(&received_from.to_string());
    format!(
        "3:sdp{}13:received-froml3:IP4{source}e7:replacel6:origin18:session-connectione",
        string(&sdp)
    )
}

fn request(command: Command, call: u32) -> String {
    let [phone, far_end] = ends(call);
    let rest = match command {
        Command::Offer => {
            format!("5:offer9:directionl6:access4:coree{}", description(PRIVATE, *phone.ip()))
        }
        Command::Answer => {
            format!("6:answer6:to-tag6:callee{}", description(far_end, *far_end.ip()))
        }
        // Without the flag, an unknown call is no error.
        Command::Delete => "6:delete5:flagsl5:fatale".into(),
    };
    format!(
        "d7:call-id{}8:from-tag6:caller7:command{rest}e",
        string(&format!("{call}@lab.example"))
    )
}

/// The relay's address and port in the body of a reply.
fn relay_port(reply: &str) -> Option<SocketAddrV4> {
    let word_after = |start| reply.split_once(start)?.1.split_whitespace().next();
    let port = word_after("\nm=audio ")?.parse().ok().filter(|&port| port != 0)?;
    let address: Ipv4Addr = word_after("\nc=IN IP4 ")?.parse().ok()?;
    (address.octets()[3] == 1).then_some(SocketAddrV4::new(address, port))
}

pub(super) struct Ng {
    socket: UdpSocket,
    cookies: u64,
    /// The calls that [`Self::rate`] has yet to use, which are none of those that carry media.
    unused: Range<u32>,
}

impl Ng {
    pub(super) fn connect(namespace: &Namespace) -> Self {
        let socket = namespace.run(|| UdpSocket::bind((NG.ip(), 0))).expect("loopback is up");
        socket.connect(NG).expect("loopback is up");
        socket.set_read_timeout(Some(PATIENCE)).expect("a timeout is valid");
        socket2::SockRef::from(&socket).set_recv_buffer_size(1 << 22).expect("any size is valid");
        Self { socket, cookies: 0, unused: 1 << 16..u32::MAX }
    }

    /// Takes each call through `commands`, all of which must succeed. `found` gets the relay's
    /// port from each offer and answer. Nothing is sent twice, so a lost message fails the run.
    fn drive(
        &mut self,
        mut calls: impl Iterator<Item = u32>,
        commands: &[Command],
        mut found: impl FnMut(u32, SocketAddrV4),
    ) {
        let mut waiting = HashMap::new();
        let mut due: Vec<_> = calls.by_ref().take(IN_FLIGHT).map(|call| (call, 0)).collect();
        let mut buffer = vec![0; 1 << 16];
        while !due.is_empty() || !waiting.is_empty() {
            for (call, step) in due.drain(..) {
                self.cookies += 1;
                let message = format!("{} {}", self.cookies, request(commands[step], call));
                self.socket.send(message.as_bytes()).expect("the relay listens");
                waiting.insert(self.cookies, (call, step));
            }
            let length = self.socket.recv(&mut buffer).expect("the relay replies");
            let reply = String::from_utf8_lossy(&buffer[..length]);
            let (call, step) = (reply.split_once(' '))
                .and_then(|(cookie, _)| waiting.remove(&cookie.parse().ok()?))
                .unwrap_or_else(|| panic!("nothing asked for {reply}"));
            assert!(reply.contains("6:result2:ok"), "call {call}: {reply}");
            if !matches!(commands[step], Command::Delete) {
                found(call, relay_port(&reply).unwrap_or_else(|| panic!("no port in {reply}")));
            }
            if step + 1 < commands.len() {
                due.push((call, step + 1));
            } else {
                due.extend(calls.next().map(|call| (call, 0)));
            }
        }
    }

    pub(super) fn set_up(&mut self, calls: Range<u16>) -> Vec<Call> {
        let mut ports: HashMap<u32, Vec<_>> = HashMap::new();
        let found = |call, port| ports.entry(call).or_default().push(port);
        self.drive(calls.clone().map(u32::from), &[Command::Offer, Command::Answer], found);
        // The offer's port is for the core-side end, and the answer's for the phone.
        let call = |call| Call::new(ends(call), [ports[&call][1], ports[&call][0]]);
        calls.map(u32::from).map(call).collect()
    }

    pub(super) fn delete(&mut self, calls: Range<u16>) {
        self.drive(calls.map(u32::from), &[Command::Delete], |_, _| {});
    }

    /// Starts calls for `time`, and returns how many were offered, answered and deleted a second.
    pub(super) fn rate(&mut self, time: Duration) -> f64 {
        let start = Instant::now();
        let mut count = 0;
        let calls = self.unused.clone().take_while(|_| start.elapsed() < time);
        let commands = [Command::Offer, Command::Answer, Command::Delete];
        self.drive(calls.inspect(|_| count += 1), &commands, |_, _| {});
        self.unused.start += count;
        real(count.into()) / start.elapsed().as_secs_f64()
    }
}
