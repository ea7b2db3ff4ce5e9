//! Both ends of many calls: a paced sender, and what became of its packets.

use std::{
    net::SocketAddrV4,
    thread,
    time::{Duration, Instant, UNIX_EPOCH},
};

use rwgate_lab::{Namespace, Wire, packet::Packet};

use super::{
    clocks::{self, Stopwatch},
    receiver::Receiver,
    rtp::{self, Stream},
};
use crate::{figures::Samples, sender::on_cpu};

const TICK: Duration = Duration::from_millis(1);
const TICKS_A_PACKET: usize = 20;
/// A later packet counts as lost, as a jitter buffer would drop it. Otherwise a relay's socket
/// buffers, which hold seconds of a call, would hide its overload.
const LATE: Duration = Duration::from_millis(60);

/// The stream from the access side, and that from the core side.
pub(super) struct Call([Stream; 2]);

impl Call {
    /// Each of `ends` sends to its one of `ports`. The access side's come first.
    pub(super) fn new(ends: [SocketAddrV4; 2], ports: [SocketAddrV4; 2]) -> Self {
        Self([
            Stream::new(ends[0], ports[0], ends[1], Packet::uplink),
            Stream::new(ends[1], ports[1], ends[0], Packet::downlink),
        ])
    }
}

#[derive(Default)]
pub(super) struct Outcome {
    pub(super) sent: u64,
    pub(super) in_time: u64,
    /// The sender fell behind, and left packets unsent.
    pub(super) ran_out: bool,
    /// Of each packet that arrived, in microseconds.
    pub(super) delays: Samples,
    /// CPU time. The sender's includes what the kernel did with the packets in its context.
    pub(super) sender: Duration,
    pub(super) daemons: Duration,
    pub(super) kernel_threads: Duration,
}

pub(super) struct Phones {
    wires: [Wire; 2],
    receivers: [Receiver; 2],
}

/// So that a relay's threads cannot hold up the load. A container may refuse, which costs only pace.
fn take_precedence() {
    let priority = libc::sched_param { sched_priority: 1 };
    // SAFETY: `priority` outlives the call.
    unsafe { libc::sched_setscheduler(0, libc::SCHED_FIFO, &raw const priority) };
}

impl Phones {
    pub(super) fn new(access: &Namespace, core: &Namespace) -> Self {
        Self {
            wires: [access, core].map(|host| host.packet_socket("eth0", 0)),
            receivers: [access, core].map(Receiver::new),
        }
    }

    /// Sends for `time`, and waits for the packets. `daemons` are the processes to be timed.
    pub(super) fn talk(&mut self, calls: &mut [Call], time: Duration, daemons: &[u32]) -> Outcome {
        let kernel_threads = clocks::kernel_threads();
        on_cpu(0, || {
            take_precedence();
            let mut outcome = Outcome::default();
            let kernel_threads = Stopwatch::start(&kernel_threads);
            let daemons = Stopwatch::start(daemons);
            self.send(calls, time, &mut outcome);
            self.wait_for_the_rest(&mut outcome);
            outcome.daemons = daemons.elapsed();
            outcome.kernel_threads = kernel_threads.elapsed();
            outcome
        })
    }

    /// At each tick, a twentieth of the streams send. A call's two are ten ticks apart.
    fn send(&mut self, calls: &mut [Call], time: Duration, outcome: &mut Outcome) {
        let start = Instant::now();
        let ticks = (0..).map(|tick| TICK * tick).take_while(|&due| due < time);
        for (tick, due) in ticks.enumerate() {
            thread::sleep(due.saturating_sub(start.elapsed()));
            if start.elapsed() > time + LATE {
                outcome.ran_out = true;
                return;
            }
            let before = clocks::this_thread();
            for (side, wire) in self.wires.iter().enumerate() {
                let first = (tick + side * TICKS_A_PACKET / 2) % TICKS_A_PACKET;
                for Call(streams) in calls.iter_mut().skip(first).step_by(TICKS_A_PACKET) {
                    let now = UNIX_EPOCH.elapsed().expect("the clock is set");
                    wire.send(streams[side].next_frame(now));
                    outcome.sent += 1;
                }
            }
            outcome.sender += clocks::this_thread().saturating_sub(before);
            self.receive(outcome);
        }
    }

    /// Returns whether anything had arrived.
    fn receive(&mut self, outcome: &mut Outcome) -> bool {
        let before = outcome.delays.0.len();
        for receiver in &mut self.receivers {
            receiver.drain(|frame, arrival| {
                let Some(sent) = rtp::sent(frame) else { return };
                let delay = arrival.saturating_sub(sent);
                outcome.in_time += u64::from(delay <= LATE);
                outcome.delays.0.push(delay.as_secs_f64() * 1e6);
            });
        }
        outcome.delays.0.len() > before
    }

    /// An overloaded relay works off its queues here, and not in another's turn.
    fn wait_for_the_rest(&mut self, outcome: &mut Outcome) {
        let mut last = Instant::now();
        while (outcome.delays.0.len() as u64) < outcome.sent && last.elapsed() < LATE {
            thread::sleep(TICK);
            if self.receive(outcome) {
                last = Instant::now();
            }
        }
    }
}
