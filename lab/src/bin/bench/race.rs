//! Times gateways so that the machine's changing speed cancels out.
//!
//! A contestant's batches alternate with those of its baseline, which tells the sender's share, and
//! with those of plain forwarding, which is the common reference.

use crate::{
    cases::Case,
    contestants::{Contestant, Hook},
    figures::{Samples, real},
    sender::send,
};

/// The packets that are timed in one turn.
const PACKETS: usize = 40_000;

pub(crate) struct Track {
    reference: Contestant,
    /// By [`Hook`].
    baselines: [Contestant; 2],
}

/// For each batch of one turn, in nanoseconds a packet.
pub(crate) struct Turn {
    /// With the sender's time.
    gross: Samples,
    pub(crate) net: Samples,
    reference: Samples,
}

/// A value for each round, in nanoseconds a packet at the machine's median speed.
#[derive(Clone, Default)]
pub(crate) struct Cost {
    /// With the sender's time.
    pub(crate) gross: Samples,
    pub(crate) net: Samples,
}

impl Track {
    pub(crate) fn new(case: Case) -> Self {
        let baselines = [Hook::Tc, Hook::Xdp].map(|hook| Contestant::baseline(case, hook));
        Self { reference: Contestant::kernel(case), baselines }
    }

    /// Fails unless the packets met the fate that the case is about.
    pub(crate) fn turn(&self, contestant: &mut Contestant) -> Turn {
        // The last contestant has left the caches full of its own tables.
        send([(&contestant.wire, &contestant.frames)], contestant.frames.all.len());
        let delivered_before = contestant.delivered();
        let judged_before = contestant.judged();
        let lanes = [
            &*contestant,
            &self.baselines[contestant.hook as usize],
            &self.reference,
            &self.baselines[Hook::Tc as usize],
        ];
        let [gross, sender, reference, its_sender] =
            send(lanes.map(|lane| (&lane.wire, &lane.frames)), PACKETS);
        let delivered = contestant.delivered() - delivered_before;
        let judged = contestant.judged().zip(judged_before).map(|(after, before)| after - before);
        let is_nearly_all = |count: u64| real(count) >= real(PACKETS as u64) * 0.999;
        let case = contestant.case;
        assert!(
            if case.is_delivered() { is_nearly_all(delivered) } else { delivered == 0 },
            "{case}: {delivered} of {PACKETS} packets were delivered"
        );
        assert!(judged.is_none_or(is_nearly_all), "{case}: only {judged:?} had the verdict");
        Turn { net: gross.less(&sender), gross, reference: reference.less(&its_sender) }
    }

    /// Gives each contestant a turn in each round. The median batch of a turn is one in which the
    /// hypervisor did not take the CPU away.
    pub(crate) fn race<const N: usize>(
        &self,
        rounds: u32,
        contestants: [&mut Contestant; N],
    ) -> [Cost; N] {
        self.race_with_guests(rounds, contestants, &mut []).0
    }

    pub(crate) fn race_with_guests<const N: usize>(
        &self,
        rounds: u32,
        contestants: [&mut Contestant; N],
        guests: &mut [Contestant],
    ) -> ([Cost; N], Vec<Cost>) {
        let mut contestants: Vec<_> = contestants.into_iter().chain(guests).collect();
        let mut shares = vec![Cost::default(); contestants.len()];
        let mut reference = Samples::default();
        for _ in 0..rounds {
            for (contestant, share) in contestants.iter_mut().zip(&mut shares) {
                let turn = self.turn(contestant);
                share.gross.0.push(turn.gross.over(&turn.reference).median());
                share.net.0.push(turn.net.over(&turn.reference).median());
                reference.0.push(turn.reference.median());
            }
        }
        let unit = reference.median();
        let mut costs = shares.into_iter().map(|share| Cost {
            gross: share.gross.map(|share| share * unit),
            net: share.net.map(|share| share * unit),
        });
        (std::array::from_fn(|_| costs.next().expect("each has one")), costs.collect())
    }
}
