//! A blocking netlink socket.
//!
//! Messages are read attribute by attribute. A typed decoder refuses a whole message for one name
//! that is not UTF-8, or for one attribute that a newer kernel has widened, and an interface that
//! the agent cannot see is one that it does not guard.

use std::{
    io,
    os::fd::{AsFd, BorrowedFd},
};

use netlink_packet_core::{
    DefaultNla, Emitable, NLM_F_ACK, NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_REQUEST, NLMSG_DONE,
    NLMSG_ERROR, NetlinkBuffer, NlasIterator,
};
use netlink_sys::{Socket, SocketAddr};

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
        self.sequence = self.sequence.wrapping_add(1);
        let mut request = [&[0; HEADER], body].concat();
        let length = u32::try_from(request.len()).map_err(io::Error::other)?;
        let mut header = NetlinkBuffer::new(&mut request);
        header.set_length(length);
        header.set_message_type(kind);
        header.set_flags(NLM_F_REQUEST | flags);
        header.set_sequence_number(self.sequence);
        self.socket.send_to(&request, &SocketAddr::new(0, 0), 0)?;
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
                return match message.payload().first_chunk().copied().map(i32::from_ne_bytes) {
                    Some(code @ ..0) => Err(io::Error::from_raw_os_error(-code)),
                    _ => Ok((answers, is_disturbed)),
                };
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

    pub(crate) fn list<T>(
        &mut self,
        kind: u16,
        body: &[u8],
        mut read: impl FnMut(&[u8]) -> Option<T>,
    ) -> io::Result<Vec<T>> {
        for _ in 1..LISTING_ATTEMPTS {
            if let (answers, false) = self.exchange(kind, NLM_F_DUMP, body, &mut read)? {
                return Ok(answers);
            }
        }
        Ok(self.exchange(kind, NLM_F_DUMP, body, read)?.0)
    }
}

impl AsFd for Netlink {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
