//! Finds the busiest rules, without the help of the thread that owns the tables.

use std::{cmp::Reverse, time::Duration};

use aya::maps::MapData;
use rwgate_layout::Counters;
use rwgate_policy::enforce::{PerDirection, RuleId};

use crate::{Error, error::During, kernel::shared::SharedArray};

pub struct Sampler(SharedArray<Counters>);

/// What a rule saw in the period of a sample.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Activity {
    pub rule: RuleId,
    pub octets: PerDirection<u64>,
    pub packets: u64,
    pub drops: u64,
}

impl Sampler {
    pub(crate) fn new(counters: &MapData) -> Result<Self, Error> {
        SharedArray::map(counters).map(Self).during("map the `counters` array")
    }

    fn read(&self, slot: u32) -> Activity {
        let Counters { uplink, downlink, rule, refused, .. } = self.0.get(slot);
        let drops =
            uplink.gate_drops + uplink.rate_drops + downlink.gate_drops + downlink.rate_drops;
        Activity {
            rule: RuleId(rule),
            octets: PerDirection { uplink: uplink.octets, downlink: downlink.octets },
            packets: uplink.packets + downlink.packets,
            drops: drops + refused,
        }
    }

    /// Blocks for `period`. Returns the `count` rules that met the most packets in it.
    pub fn busiest(&self, period: Duration, count: usize) -> Vec<Activity> {
        let all = (1..self.0.len()).map(|slot| (slot, self.read(slot)));
        let before: Vec<_> = all.filter(|(_, activity)| activity.rule != RuleId(0)).collect();
        std::thread::sleep(period);
        let since = |(slot, before): (u32, Activity)| {
            let now = Some(self.read(slot)).filter(|now| now.rule == before.rule)?;
            let octets = PerDirection {
                uplink: now.octets.uplink.checked_sub(before.octets.uplink)?,
                downlink: now.octets.downlink.checked_sub(before.octets.downlink)?,
            };
            let packets = now.packets.checked_sub(before.packets)?;
            let drops = now.drops.checked_sub(before.drops)?;
            (packets + drops != 0).then_some(Activity { octets, packets, drops, ..now })
        };
        let mut active: Vec<_> = before.into_iter().filter_map(since).collect();
        active.sort_unstable_by_key(|activity| Reverse(activity.packets + activity.drops));
        active.truncate(count);
        active
    }
}
