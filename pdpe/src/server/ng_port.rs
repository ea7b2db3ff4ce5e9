//! The ng socket. The protocol has no authentication, so the source address is all there is.

use std::io;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use rwgate_policy::Prefix;
use socket2::{Domain, Socket, Type};
use tokio::net::UdpSocket;

use super::Calls;

/// Requests wait here during a burst. The kernel may grant less.
const RECEIVE_BUFFER: usize = 4 << 20;
/// The datagrams that are taken before anything is sent.
const BATCH: usize = 16;
const WARNING_PERIOD: Duration = Duration::from_mins(1);

pub(super) struct NgPort {
    socket: UdpSocket,
    allowed: Vec<Prefix>,
    buffer: Vec<u8>,
    warned: Option<Instant>,
}

impl NgPort {
    pub(super) fn bind(address: SocketAddr, allowed: Vec<Prefix>) -> io::Result<Self> {
        let socket = Socket::new(Domain::for_address(address), Type::DGRAM.nonblocking(), None)?;
        socket.set_recv_buffer_size(RECEIVE_BUFFER)?;
        socket.set_send_buffer_size(RECEIVE_BUFFER)?;
        socket.bind(&address.into())?;
        // No datagram is longer, so none is cut.
        let buffer = vec![0; 1 << 16];
        Ok(Self { socket: UdpSocket::from_std(socket.into())?, allowed, buffer, warned: None })
    }

    pub(super) fn address(&self) -> io::Result<SocketAddr> {
        self.socket.local_addr()
    }

    /// Without a port it never returns.
    pub(super) async fn readable(port: Option<&Self>) {
        match port {
            // An error shows again when the socket is read.
            Some(port) => drop(port.socket.readable().await),
            None => std::future::pending().await,
        }
    }

    pub(super) fn receive<R>(&mut self, now: Instant, calls: &mut Calls<R>) {
        for _ in 0..BATCH {
            let Ok((length, from)) = self.socket.try_recv_from(&mut self.buffer) else { return };
            let source = from.ip().to_canonical();
            if source.is_loopback() || self.allowed.iter().any(|prefix| prefix.contains(source)) {
                calls.on_datagram(now, from, &self.buffer[..length]);
                continue;
            }
            // A reply could be aimed at a forged source, so there is none.
            calls.context.totals.strangers += 1;
            if self.warned.is_none_or(|last| last + WARNING_PERIOD <= now) {
                tracing::warn!(
                    "an ng request from {source} is ignored; --ng-allow {source} would serve it"
                );
                self.warned = Some(now);
            }
        }
    }

    /// A reply that finds no room is lost, and the proxy's next copy of the request gets it.
    pub(super) fn send<R>(&self, calls: &mut Calls<R>) {
        while let Some((to, datagram)) = calls.poll_datagram() {
            if let Err(error) = socket2::SockRef::from(&self.socket).send_to(&datagram, &to.into())
            {
                tracing::debug!("an ng reply to {to} was not sent: {error}");
            }
        }
    }
}
