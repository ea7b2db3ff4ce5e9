//! One task keeps time, one serves each listener, and one carries each connection.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::BytesMut;
use tokio::sync::Notify;
use tokio::time;

use super::shared::{Shared, now};
use crate::Endpoint;
use crate::codec::Framer;
use crate::router::LinkId;
use crate::transport::{Listener, Reader, Stream, Writer};

/// Many messages come in with one read, and share its buffer.
const READ_BUFFER: usize = 64 << 10;
const LEAST_READ: usize = 4 << 10;

/// After a failed accept, which usually means that descriptors have run out.
const ACCEPT_PAUSE: Duration = Duration::from_millis(500);

pub(super) async fn keep_time(shared: Arc<Shared>) {
    loop {
        let next = shared.update(|router, now| {
            if router.poll_timeout().is_some_and(|at| at <= now) {
                router.handle_timeout(now);
            }
            router.poll_timeout()
        });
        match next {
            Some(at) => _ = time::timeout_at(at.into(), shared.timer.notified()).await,
            None => shared.timer.notified().await,
        }
    }
}

pub(super) async fn accept(shared: Arc<Shared>, listener: Listener, endpoint: Endpoint) {
    loop {
        match listener.accept().await {
            Ok((accepted, from)) => {
                let remote = Endpoint::new(endpoint.transport(), from);
                let tls = shared.tls.clone();
                shared
                    .adopt(remote.clone(), Stream::accept(accepted, remote, endpoint.clone(), tls));
                // Lets the new connection be read before a flood of others can push it out.
                tokio::task::yield_now().await;
            }
            Err(error) => {
                tracing::warn!("cannot accept on {endpoint}: {error}");
                time::sleep(ACCEPT_PAUSE).await;
            }
        }
    }
}

pub(super) async fn carry(
    shared: Arc<Shared>,
    link: LinkId,
    stream: impl Future<Output = io::Result<Stream>>,
    wake_writer: Arc<Notify>,
) {
    let outcome = async {
        let Stream { connection, reader, writer } = stream.await?;
        shared.update(|router, now| router.handle_connected(now, link, connection));
        tokio::try_join!(read(&shared, link, reader), write(&shared, link, writer, &wake_writer))
    };
    let reason = outcome.await.map_or_else(|error| error.to_string(), |_| "closed".to_owned());
    shared.link_ended(link, &reason);
}

async fn read(shared: &Arc<Shared>, link: LinkId, mut reader: Reader) -> io::Result<()> {
    let mut buffer = BytesMut::new();
    let mut framer = Framer::default();
    loop {
        if buffer.capacity() - buffer.len() < LEAST_READ {
            buffer.reserve(READ_BUFFER);
        }
        if reader.read(&mut buffer).await? == 0 {
            shared.update(|router, now| router.handle_end_of_input(now, link));
            return Ok(());
        }
        let all_taken = shared.wait_until(|router| {
            let now = now();
            while router.wants_input(link) {
                match framer.next_frame(&mut buffer) {
                    Some(frame) => router.handle_frame(now, link, frame),
                    None => return Some(()),
                }
            }
            None
        });
        all_taken.await;
        // A socket that is always readable must not starve the writer or the application.
        tokio::task::coop::consume_budget().await;
    }
}

async fn write(
    shared: &Arc<Shared>,
    link: LinkId,
    mut writer: Writer,
    wake: &Notify,
) -> io::Result<()> {
    let mut batch = Vec::new();
    loop {
        let (more, was_held_back) = shared.update(|router, _| {
            let was_held_back = !router.wants_input(link);
            (router.poll_transmit(link, &mut batch), was_held_back)
        });
        if was_held_back {
            shared.announce_progress();
        }
        if !batch.is_empty() {
            writer.write(&batch).await?;
            batch.clear();
        } else if more {
            wake.notified().await;
        }
        if !more {
            return writer.shutdown().await;
        }
    }
}
