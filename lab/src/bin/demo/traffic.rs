//! A stream of RTP-sized datagrams, and what arrived of it.

use std::{
    net::SocketAddr,
    thread::sleep,
    time::{Duration, Instant},
};

use rwgate_lab::{Datagram, Udp};

/// With the UDP and IPv4 headers, 200 octets.
const PAYLOAD: [u8; 172] = [0x80; 172];
const PACKET_BITS: u32 = 200 * 8;

/// Sends `kbit` for `seconds`, prints both ends' view, and returns what arrived.
pub(crate) fn stream(
    what: &str,
    from: &Udp,
    to: SocketAddr,
    receiver: &Udp,
    kbit: u32,
    seconds: u32,
) -> Vec<Datagram> {
    let start = Instant::now();
    let count = kbit * 1000 * seconds / PACKET_BITS;
    for sent in 1..=count {
        from.send(to, &PAYLOAD);
        sleep((Duration::from_secs(seconds.into()) * sent / count).saturating_sub(start.elapsed()));
    }
    let elapsed = start.elapsed().as_secs_f64();
    sleep(Duration::from_millis(50));
    let arrived = receiver.drain();
    let rate = |packets: u32| f64::from(packets * PACKET_BITS) / elapsed / 1000.0;
    let got = u32::try_from(arrived.len()).expect("no more arrive than were sent");
    let seen = arrived
        .last()
        .map(|last| format!(", DSCP {}, from {}", last.dscp(), last.from))
        .unwrap_or_default();
    println!(
        "  {what:<9} sent {count:>4} packets, {:>4.0} kbit/s | received {got:>4} packets, {:>4.0} kbit/s{seen}",
        rate(count),
        rate(got)
    );
    arrived
}
