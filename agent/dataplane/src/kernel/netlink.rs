//! A blocking netlink socket.
//!
//! Messages are read attribute by attribute. A typed decoder refuses a whole message for one name
//! that is not UTF-8, or for one attribute that a newer kernel has widened, and an interface that
//! the agent cannot see is one that it does not guard.

use std::{
    io,
    os::fd::{AsFd, BorrowedFd},
    time::Duration,
};

use netlink_packet_core::{
    DefaultNla, Emitable, NLM_F_ACK, NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_REQUEST, NLMSG_DONE,
    NLMSG_ERROR, NetlinkBuffer, NlasIterator,
};
use netlink_sys::{Socket, SocketAddr};
use nix::{
    errno::Errno,
    poll::{PollFd, PollFlags, PollTimeout, poll},
    sys::socket::{setsockopt, sockopt::SndBufForce},
};

const HEADER: usize = 16;
/// The kernel fills at most 32 KiB of a listing at a time.
const LARGEST_DATAGRAM: usize = 64 << 10;
/// A listing that changes disturbed is made again, up to this many times in all.
const LISTING_ATTEMPTS: usize = 4;

pub(crate) struct Netlink {
    socket: Socket,
    sequence: u32,
    buffer: Vec<u8>,
}

/// The attributes of a message, or of a nested attribute.
#[derive(Clone, Copy, Default)]
pub(crate) struct Attributes<'a>(pub(crate) &'a [u8]);

impl<'a> Attributes<'a> {
    pub(crate) fn iter(self) -> impl Iterator<Item = (u16, &'a [u8])> {
        NlasIterator::new(self.0).map_while(Result::ok).map(|attribute| {
            let kind = attribute.kind();
            let end = usize::from(attribute.length());
            (kind, &attribute.into_inner()[4..end])
        })
    }

    pub(crate) fn bytes(self, kind: u16) -> Option<&'a [u8]> {
        self.iter().find_map(|(found, value)| (found == kind).then_some(value))
    }

    pub(crate) fn array<const N: usize>(self, kind: u16) -> Option<[u8; N]> {
        self.bytes(kind)?.try_into().ok()
    }

    pub(crate) fn u32(self, kind: u16) -> Option<u32> {
        self.array(kind).map(u32::from_ne_bytes)
    }

    pub(crate) fn text(self, kind: u16) -> Option<String> {
        self.bytes(kind).map(text)
    }

    pub(crate) fn nested(self, kind: u16) -> Self {
        Self(self.bytes(kind).unwrap_or_default())
    }
}

/// A C string of the kernel's, which need not be UTF-8.
pub(crate) fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes.split(|&byte| byte == 0).next().unwrap_or_default()).into()
}

pub(crate) fn attribute(kind: u16, value: &[u8]) -> Vec<u8> {
    let attribute = DefaultNla::new(kind, value.into());
    let mut bytes = vec![0; attribute.buffer_len()];
    attribute.emit(&mut bytes);
    bytes
}

fn messages(mut datagram: &[u8]) -> impl Iterator<Item = NetlinkBuffer<&[u8]>> {
    std::iter::from_fn(move || {
        let message = NetlinkBuffer::new_checked(datagram).ok()?;
        let length = (message.length() as usize).next_multiple_of(4);
        datagram = datagram.get(length..).unwrap_or_default();
        Some(message)
    })
}

/// What an `NLMSG_ERROR` or `NLMSG_DONE` says.
fn outcome(payload: &[u8]) -> io::Result<()> {
    match payload.first_chunk().copied().map(i32::from_ne_bytes) {
        Some(code @ ..0) => Err(io::Error::from_raw_os_error(-code)),
        _ => Ok(()),
    }
}

/// Whether the socket had no room for some messages.
pub(crate) fn is_overrun(error: &io::Error) -> bool {
    error.raw_os_error() == Some(libc::ENOBUFS)
}

/// Returns when one of the sockets has something to read, and after `patience` at the latest.
pub(crate) fn wait_for_any<'a>(
    sockets: impl IntoIterator<Item = &'a Netlink>,
    patience: Duration,
) -> io::Result<()> {
    let readable = |netlink: &'a Netlink| PollFd::new(netlink.as_fd(), PollFlags::POLLIN);
    let mut sockets: Vec<_> = sockets.into_iter().map(readable).collect();
    match poll(&mut sockets, PollTimeout::try_from(patience).unwrap_or(PollTimeout::MAX)) {
        Ok(_) | Err(Errno::EINTR) => Ok(()),
        Err(error) => Err(error.into()),
    }
}

impl Netlink {
    pub(crate) fn open(protocol: isize) -> io::Result<Self> {
        let mut socket = Socket::new(protocol)?;
        socket.bind_auto()?;
        Ok(Self { socket, sequence: 0, buffer: Vec::with_capacity(LARGEST_DATAGRAM) })
    }

    /// A socket for the notices of `groups`. The kernel caps its room at `net.core.rmem_max`.
    pub(crate) fn subscribe(protocol: isize, groups: &[u32]) -> io::Result<Self> {
        const ROOM: libc::c_int = 4 << 20;
        let netlink = Self::open(protocol)?;
        netlink.socket.set_rx_buf_sz(ROOM)?;
        groups.iter().try_for_each(|&group| netlink.socket.add_membership(group))?;
        Ok(netlink)
    }

    pub(crate) fn open_for_batches(protocol: isize) -> io::Result<Self> {
        let netlink = Self::open(protocol)?;
        netlink.socket.set_cap_ack(true)?;
        // A batch is one datagram. Where this is refused, the default still holds 200 KiB.
        _ = setsockopt(&netlink.socket, SndBufForce, &(4 << 20));
        Ok(netlink)
    }

    /// Sends each request's type, flags and body, in one datagram and under a new sequence number.
    fn send<B: AsRef<[u8]>>(
        &mut self,
        requests: impl IntoIterator<Item = (u16, u16, B)>,
    ) -> io::Result<()> {
        self.sequence = self.sequence.wrapping_add(1);
        let mut datagram = Vec::new();
        for (kind, flags, body) in requests {
            let mut request = [&[0; HEADER], body.as_ref()].concat();
            let length = u32::try_from(request.len()).map_err(io::Error::other)?;
            let mut header = NetlinkBuffer::new(&mut request);
            header.set_length(length);
            header.set_message_type(kind);
            header.set_flags(NLM_F_REQUEST | flags);
            header.set_sequence_number(self.sequence);
            datagram.extend(request);
        }
        self.socket.send_to(&datagram, &SocketAddr::new(0, 0), 0).map(drop)
    }

    /// Returns the first refusal. The kernel answers within the call, and only to refuse.
    pub(crate) fn send_batch(
        &mut self,
        requests: impl IntoIterator<Item = (u16, u16, Vec<u8>)>,
    ) -> io::Result<()> {
        self.send(requests)?;
        let mut result = Ok(());
        let mut overrun = Ok(());
        loop {
            let taken = self.take_notices(|kind, payload| {
                if kind == NLMSG_ERROR && result.is_ok() {
                    result = outcome(payload);
                }
            });
            match taken {
                Ok(true) => {}
                Ok(false) => return result.and(overrun),
                // The refusals that did fit tell more.
                Err(error) if is_overrun(&error) => overrun = Err(error),
                Err(error) => return Err(error),
            }
        }
    }

    fn receive(&mut self, flags: libc::c_int) -> io::Result<()> {
        loop {
            self.buffer.clear();
            match self.socket.recv(&mut self.buffer, flags) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                result => return result.map(drop),
            }
        }
    }

    /// Gives `each` the type and the body of the next notices. Tells whether there were any.
    pub(crate) fn take_notices(&mut self, mut each: impl FnMut(u16, &[u8])) -> io::Result<bool> {
        match self.receive(libc::MSG_DONTWAIT) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(false),
            result => result?,
        }
        messages(&self.buffer).for_each(|message| each(message.message_type(), message.payload()));
        Ok(true)
    }

    /// Returns what `read` makes of the answers, and whether changes disturbed them.
    fn exchange<T>(
        &mut self,
        kind: u16,
        flags: u16,
        body: &[u8],
        mut read: impl FnMut(&[u8]) -> Option<T>,
    ) -> io::Result<(Vec<T>, bool)> {
        self.send([(kind, flags, body)])?;
        let mut answers = Vec::new();
        let mut is_disturbed = false;
        loop {
            self.receive(0)?;
            for message in messages(&self.buffer) {
                if message.sequence_number() != self.sequence {
                    continue;
                }
                is_disturbed |= message.flags() & NLM_F_DUMP_INTR != 0;
                if !matches!(message.message_type(), NLMSG_DONE | NLMSG_ERROR) {
                    answers.extend(read(message.payload()));
                    continue;
                }
                return outcome(message.payload()).map(|()| (answers, is_disturbed));
            }
        }
    }

    pub(crate) fn get<T>(
        &mut self,
        kind: u16,
        body: &[u8],
        read: impl FnMut(&[u8]) -> Option<T>,
    ) -> io::Result<Option<T>> {
        Ok(self.exchange(kind, NLM_F_ACK, body, read)?.0.pop())
    }

    pub(crate) fn change(&mut self, kind: u16, flags: u16, body: &[u8]) -> io::Result<()> {
        self.exchange(kind, NLM_F_ACK | flags, body, |_| None::<()>).map(drop)
    }

    /// A listing that changes disturb can skip an entry that did not change, and no notice would
    /// bring that back. So if every attempt is disturbed, the answers of all are returned, the
    /// latest last. Notices then tell of the entries that have gone.
    pub(crate) fn list<T>(
        &mut self,
        kind: u16,
        body: &[u8],
        mut read: impl FnMut(&[u8]) -> Option<T>,
    ) -> io::Result<Vec<T>> {
        let mut all = Vec::new();
        for _ in 0..LISTING_ATTEMPTS {
            match self.exchange(kind, NLM_F_DUMP, body, &mut read)? {
                (answers, false) => return Ok(answers),
                (answers, true) => all.extend(answers),
            }
        }
        Ok(all)
    }
}

impl AsFd for Netlink {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
