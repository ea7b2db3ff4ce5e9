//! Lends a first fragment's ports to the later ones, which are then judged like any packet.

use rwgate_layout::{Datagram, DatagramKey, Verdict, bucket::Word, protocol};

use crate::{
    atomic::Atomic,
    job::{Job, Part},
    maps,
    stage::Step,
};

/// Short, since an IPv4 id soon comes round again.
const LIFETIME_NS: u64 = 2_000_000_000;

#[inline(always)]
fn key(job: &Job) -> DatagramKey {
    let tuple = &job.packet.tuple;
    DatagramKey {
        source: tuple.source,
        destination: tuple.destination,
        id: job.packet.id,
        family: tuple.family,
        protocol: if job.packet.is_v4() { tuple.protocol } else { 0 },
        reserved: 0,
    }
}

stage!(
    /// Gives a later fragment the ports of its first. Without one, it has no ports.
    pub fn recall_first_fragment(job: &mut Job) -> bool {
        // SAFETY: the fields are plain numbers. An element is reused only when it is the oldest.
        let Some(first) = (unsafe { maps::datagrams.get(key(job)) }) else { return false };
        if first.expires_ns < job.now_ns {
            return false;
        }
        let tuple = &mut job.packet.tuple;
        (tuple.source_port, tuple.destination_port) = (first.source_port, first.destination_port);
        (tuple.protocol, tuple.has_ports) = (first.protocol, protocol::has_ports(first.protocol));
        job.new_id = first.new_id;
        true
    }
);

stage!(
    /// Only what matched a rule or is for the host is remembered, so that a flood of stray
    /// fragments evicts nothing.
    pub fn remember_first_fragment(job: &mut Job) -> Step {
        let tuple = &job.packet.tuple;
        let next_id = Atomic::of(&mut maps::current_runtime()?.next_datagram_id);
        job.new_id = if job.translated { next_id.fetch_add(1) as u32 } else { 0 };
        let datagram = Datagram {
            expires_ns: job.now_ns + LIFETIME_NS,
            new_id: job.new_id,
            source_port: tuple.source_port,
            destination_port: tuple.destination_port,
            protocol: tuple.protocol,
            reserved: [0; 7],
        };
        maps::datagrams.insert(key(job), datagram, 0).map_err(|_| Verdict::Internal)
    }
);

#[inline(always)]
pub fn is_orphan(job: &Job) -> bool {
    job.packet.part == Part::LaterFragment && !job.packet.tuple.has_ports
}
