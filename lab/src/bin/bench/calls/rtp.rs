//! One direction of a G.711 call, whose packets tell when they left and where they should arrive.

use std::{net::SocketAddrV4, time::Duration};

use rwgate_lab::packet::Packet;

/// Offsets in a frame.
const DESTINATION_ADDRESS: usize = 30;
const DESTINATION_PORT: usize = 36;
const SEQUENCE: usize = 44;
const TIMESTAMP: usize = 46;
/// The rest are in the samples.
const RECIPIENT: usize = 54;
const SENT: usize = 60;
const COMPLEMENTS: usize = 68;

pub(super) struct Stream {
    frame: Vec<u8>,
    sequence: u16,
}

impl Stream {
    /// `link` is [`Packet::uplink`] or [`Packet::downlink`].
    pub(super) fn new(
        from: SocketAddrV4,
        relay: SocketAddrV4,
        recipient: SocketAddrV4,
        link: fn(&Packet) -> Vec<u8>,
    ) -> Self {
        let mut rtp = vec![0x80, 0, 0, 0, 0, 0, 0, 0];
        rtp.extend((from.ip().to_bits() ^ u32::from(from.port()) << 16).to_be_bytes());
        rtp.extend(recipient.ip().octets());
        rtp.extend(recipient.port().to_be_bytes());
        rtp.extend([0; COMPLEMENTS - SENT]);
        rtp.resize(172, 0xff);
        Self { frame: link(&Packet::udp(from.into(), relay.into(), &rtp)), sequence: 0 }
    }

    /// Each field that changes has its complement in the samples, so the UDP checksum stays right.
    pub(super) fn next_frame(&mut self, now: Duration) -> &[u8] {
        self.sequence = self.sequence.wrapping_add(1);
        let nanoseconds = u64::try_from(now.as_nanos()).expect("it fits until 2554");
        let fields: [(usize, &[u8]); 3] = [
            (SEQUENCE, &self.sequence.to_be_bytes()),
            (TIMESTAMP, &(u32::from(self.sequence) * 160).to_be_bytes()),
            (SENT, &nanoseconds.to_be_bytes()),
        ];
        let mut complement = COMPLEMENTS;
        for (start, field) in fields {
            for (at, &octet) in (start..).zip(field) {
                self.frame[at] = octet;
                self.frame[complement] = !octet;
                complement += 1;
            }
        }
        &self.frame
    }
}

/// When a frame left, if it is of a stream and is now addressed to that stream's recipient.
pub(super) fn sent(frame: &[u8]) -> Option<Duration> {
    let time = frame.get(SENT..COMPLEMENTS)?.try_into().ok()?;
    let (address, port) = frame[RECIPIENT..SENT].split_at(4);
    (frame[DESTINATION_ADDRESS..].starts_with(address)
        && frame[DESTINATION_PORT..].starts_with(port))
    .then(|| Duration::from_nanos(u64::from_be_bytes(time)))
}
