//! Requests to the kernel's nf_tables.
//!
//! The `nft` program may be absent, and would cost a process for each PPP login. The crates for
//! this need C libraries or are under the GPL, and we send only a handful of messages.

use std::io;

use nix::sys::socket::{setsockopt, sockopt::SndBufForce};
use rtnetlink::{
    packet_core::NetlinkBuffer,
    sys::{Socket, SocketAddr, protocols::NETLINK_NETFILTER},
};

/// `struct nlmsghdr`.
const NETLINK_HEADER: usize = 16;
/// `struct nfgenmsg`.
const NETFILTER_HEADER: usize = 4;
const NESTED: u16 = 0x8000;
const SUBSYSTEM: u8 = 10;
const BATCH_BEGIN: u16 = 16;
const BATCH_END: u16 = 17;
const ERROR: u16 = 2;
const DONE: u16 = 3;
const REQUEST: u16 = 1;
/// The kernel puts no more than this into one datagram of a dump.
const LARGEST_REPLY: usize = 32 << 10;

pub(super) const NO_FLAGS: u16 = 0;
pub(super) const DUMP: u16 = 0x300;
pub(super) const CREATE: u16 = 0x400;
pub(super) const APPEND: u16 = 0x800;

/// `NFT_MSG_*`.
#[derive(Clone, Copy)]
pub(super) enum Operation {
    NewTable = 0,
    GetTable = 1,
    DeleteTable = 2,
    NewChain = 3,
    NewRule = 6,
    GetRules = 7,
    DeleteRules = 8,
    NewSet = 9,
    NewElements = 12,
    DeleteElements = 14,
}

/// `NFPROTO_*`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Family {
    Inet = 1,
    Bridge = 7,
}

#[derive(Clone, Default)]
pub(super) struct Attributes(Vec<u8>);

impl Attributes {
    pub(super) fn octets(mut self, kind: u16, value: &[u8]) -> Self {
        let length = u16::try_from(4 + value.len()).expect("long lists are sent in parts");
        self.0.extend(length.to_ne_bytes());
        self.0.extend(kind.to_ne_bytes());
        self.0.extend(value);
        self.0.resize(self.0.len().next_multiple_of(4), 0);
        self
    }

    pub(super) fn number(self, kind: u16, value: u32) -> Self {
        self.octets(kind, &value.to_be_bytes())
    }

    pub(super) fn text(self, kind: u16, value: &str) -> Self {
        self.octets(kind, &[value.as_bytes(), &[0]].concat())
    }

    pub(super) fn nested(self, kind: u16, inner: &Self) -> Self {
        self.octets(kind | NESTED, &inner.0)
    }

    pub(super) fn list(self, kind: u16, items: impl IntoIterator<Item = Self>) -> Self {
        const LIST_ELEMENT: u16 = 1;
        let add = |list: Self, item| list.nested(LIST_ELEMENT, &item);
        self.nested(kind, &items.into_iter().fold(Self::default(), add))
    }
}

pub(super) struct Message {
    pub(super) operation: Operation,
    pub(super) flags: u16,
    pub(super) attributes: Attributes,
}

impl Message {
    fn encode(&self, family: Family) -> Vec<u8> {
        let kind = u16::from_be_bytes([SUBSYSTEM, self.operation as u8]);
        encode(kind, self.flags, family as u8, &self.attributes)
    }
}

fn encode(kind: u16, flags: u16, family: u8, attributes: &Attributes) -> Vec<u8> {
    let mut octets = vec![0; NETLINK_HEADER];
    octets.extend([family, 0, 0, SUBSYSTEM]);
    octets.extend(&attributes.0);
    let length = u32::try_from(octets.len()).expect("attributes have 16-bit lengths");
    let mut header = NetlinkBuffer::new(&mut octets);
    header.set_length(length);
    header.set_message_type(kind);
    header.set_flags(REQUEST | flags);
    octets
}

/// Worth keeping open: closing one after a change waits for a grace period of the kernel.
pub(super) struct Connection(Socket);

impl Connection {
    pub(super) fn open() -> io::Result<Self> {
        let socket = Socket::new(NETLINK_NETFILTER)?;
        socket.connect(&SocketAddr::new(0, 0))?;
        socket.set_non_blocking(true)?;
        socket.set_cap_ack(true)?;
        // A transaction is one datagram. Where this is refused, the default still holds some
        // ten thousand interfaces.
        let _ = setsockopt(&socket, SndBufForce, &(4 << 20));
        Ok(Self(socket))
    }

    /// Makes all the changes at one instant, or none.
    pub(super) fn commit(&self, family: Family, changes: &[Message]) -> io::Result<()> {
        let mut batch = encode(BATCH_BEGIN, NO_FLAGS, 0, &Attributes::default());
        batch.extend(changes.iter().flat_map(|change| change.encode(family)));
        batch.extend(encode(BATCH_END, NO_FLAGS, 0, &Attributes::default()));
        self.exchange(&batch).map(drop)
    }

    /// The attributes of all the replies.
    pub(super) fn ask(&self, family: Family, question: &Message) -> io::Result<Vec<u8>> {
        self.exchange(&question.encode(family))
    }

    /// The kernel answers within the system calls, so an empty socket means that all is said.
    fn exchange(&self, request: &[u8]) -> io::Result<Vec<u8>> {
        self.0.send(request, 0)?;
        let mut attributes = Vec::new();
        let mut outcome = Ok(());
        let mut datagram = Vec::with_capacity(LARGEST_REPLY);
        loop {
            datagram.clear();
            match self.0.recv(&mut datagram, 0) {
                Ok(_) => outcome = outcome.and(read_replies(&datagram, &mut attributes)),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                // Refusals overflowed the socket. Those that fitted must not answer the next request.
                Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => outcome = Err(error),
                Err(error) => return Err(error),
            }
        }
        outcome.map(|()| attributes)
    }
}

fn read_replies(mut datagram: &[u8], attributes: &mut Vec<u8>) -> io::Result<()> {
    while let Ok(reply) = NetlinkBuffer::new_checked(datagram) {
        let payload = reply.payload();
        match reply.message_type() {
            ERROR | DONE => {
                let code = payload.first_chunk().map_or(0, |code| i32::from_ne_bytes(*code));
                if code < 0 {
                    return Err(io::Error::from_raw_os_error(-code));
                }
            }
            _ => attributes.extend(payload.iter().skip(NETFILTER_HEADER)),
        }
        let length = (reply.length() as usize).next_multiple_of(4);
        datagram = datagram.get(length..).unwrap_or_default();
    }
    Ok(())
}
