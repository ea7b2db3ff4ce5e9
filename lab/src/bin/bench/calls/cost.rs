//! The CPU time, loss and delay of a packet at a load that every relay can carry.
//!
//! `/proc/stat` samples at each timer tick, which is far too coarse for a cost near 1 µs. The
//! scheduler's clocks count nanoseconds, so a turn's time is the sum of three of them:
//!
//! - The sender's thread, while it sends. veth delivers a frame in a softirq at the end of the
//!   `send`, so this holds the gateway's receive path, NAPI, and nearly all of rwgate's work.
//! - All threads of the relay's daemons, with their system calls and the softirqs that end those.
//! - All kernel threads, for work that is put off to `ksoftirqd`, RCU or a worker.
//!
//! The same sum is taken for the same sender and receivers on one veth pair with no gateway, and is
//! subtracted round by round. What is left is one crossing of a veth and all that the relay does.
//! That includes the copy that veth makes for an XDP program, and the socket buffer that the
//! receiver must build for an XDP frame, though a NIC has neither.
//!
//! Interrupts on an idle CPU, and entering and leaving idle, are in no thread's clock. Leaving them
//! out favours a relay that sleeps between packets, which is rtpengine.

use std::time::Duration;

use rwgate_lab::{ACCESS_PORT_MAC, CORE_PORT_MAC, Namespace, mac_text};

use super::{
    clocks,
    media::{Call, Outcome, Phones},
    ng,
    relay::Relay,
    row,
};
use crate::figures::{Samples, Table, real};

const CALLS: u16 = 250;
const TURN: Duration = Duration::from_millis(500);
/// Short turns, there and back, so that the machine's changing speed meets all alike.
const TURNS_A_ROUND: usize = 4;

/// The ends of the calls with only a veth pair between them.
struct Baseline {
    phones: Phones,
    calls: Vec<Call>,
    _hosts: [Namespace; 2],
}

impl Baseline {
    fn new() -> Self {
        let hosts = [Namespace::new(), Namespace::new()];
        hosts[0].ip(&format!(
            "link add eth0 address {} type veth peer name eth0 address {} netns {}",
            mac_text(CORE_PORT_MAC),
            mac_text(ACCESS_PORT_MAC),
            hosts[1].path()
        ));
        for host in &hosts {
            host.ip("link set eth0 up");
        }
        for host in &hosts {
            host.wait_for_link("eth0");
        }
        let call = |[phone, far_end]: [_; 2]| Call::new([phone, far_end], [far_end, phone]);
        let calls = (0..CALLS.into()).map(ng::ends).map(call).collect();
        Self { phones: Phones::new(&hosts[0], &hosts[1]), calls, _hosts: hosts }
    }
}

/// The turns of one contestant.
#[derive(Default)]
struct Turns(Vec<Outcome>);

fn nanoseconds_a_packet(turns: &[Outcome], time: fn(&Outcome) -> Duration) -> f64 {
    let sent = turns.iter().map(|turn| turn.sent).sum();
    turns.iter().map(time).sum::<Duration>().as_secs_f64() * 1e9 / real(sent)
}

impl Turns {
    fn by_round(&self, figure: impl Fn(&[Outcome]) -> f64) -> Samples {
        Samples(self.0.chunks(TURNS_A_ROUND).map(figure).collect())
    }

    fn gross(&self) -> Samples {
        let time = |turn: &Outcome| turn.sender + turn.daemons + turn.kernel_threads;
        self.by_round(|turns| nanoseconds_a_packet(turns, time))
    }

    fn delay(&self) -> Samples {
        self.by_round(|turns| {
            Samples(turns.iter().flat_map(|turn| &turn.delays.0).copied().collect()).percentile(99)
        })
    }

    fn loss(&self) -> String {
        let sent: u64 = self.0.iter().map(|turn| turn.sent).sum();
        let in_time = self.0.iter().map(|turn| turn.in_time).sum();
        format!("{} of {sent}", sent.saturating_sub(in_time))
    }
}

/// The baseline's turns come first.
fn take_turns(rounds: u32, mut relays: [Relay; 3]) -> [Turns; 4] {
    let mut baseline = Baseline::new();
    for relay in &mut relays {
        relay.carry(CALLS);
    }
    let mut all: [Turns; 4] = Default::default();
    let mut order = [0, 1, 2, 3];
    for _ in 0..rounds as usize * TURNS_A_ROUND {
        for place in order {
            let turn = match place {
                0 => baseline.phones.talk(&mut baseline.calls, TURN, &[]),
                _ => relays[place - 1].talk(TURN),
            };
            // To drop a packet is cheaper than to relay it.
            let arrived = turn.delays.0.len() as u64;
            assert!(arrived > turn.sent / 10 * 9, "{arrived} of {} packets arrived", turn.sent);
            all[place].0.push(turn);
        }
        order.reverse();
    }
    all
}

/// Adds its rows, and returns a note about the baseline.
pub(super) fn measure(table: &mut Table, rounds: u32, relays: [Relay; 3]) -> String {
    let [baseline, relays @ ..] = take_turns(rounds, relays);
    let relays = relays.each_ref();
    let net = relays.map(|turns| turns.gross().less(&baseline.gross()));
    let share = |own: &Samples| format!("{:.1}", own.over(&net[0]).map(|share| share * 100.0));
    let in_daemons = |turns: &Turns| nanoseconds_a_packet(&turns.0, |turn| turn.daemons);
    row(table, &format!("CPU time at {CALLS} calls, ns a packet"), net.each_ref());
    row(table, "That as % of rtpengine's", net.each_ref().map(share));
    // A median would hide work that a daemon does only now and then.
    row(table, "Its mean, ns", net.each_ref().map(|net| format!("{:.0}", net.mean())));
    row(table, "Of that in daemons, ns", relays.map(|turns| format!("{:.0}", in_daemons(turns))));
    row(table, "Packets lost", relays.map(Turns::loss));
    row(table, "99th percentile of delay, µs", relays.map(Turns::delay));
    let caveat = if clocks::omit_interrupts() {
        "\nTHE CPU TIMES ARE TOO LOW: with CONFIG_IRQ_TIME_ACCOUNTING, they lack all softirq work."
    } else {
        ""
    };
    format!(
        "With no gateway, a packet takes {} ns, which is subtracted, and the 99th percentile of delay is {} µs.{caveat}",
        baseline.gross(),
        baseline.delay()
    )
}
