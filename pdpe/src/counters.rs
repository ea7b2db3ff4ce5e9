//! What a session's rules have passed, as an rwgate agent tells it when a request asks.

use std::collections::BTreeMap;
use std::time::Duration;

use rwgate_diameter::{Builder, Message, avp};

use crate::gq::{FlowId, UpDown};

/// Accounting-Record-Type INTERIM_RECORD.
const INTERIM: u32 = 3;

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Count {
    pub(crate) packets: u64,
    /// Whole IP packets.
    pub(crate) octets: u64,
}

#[derive(Debug, Default)]
pub(crate) struct Counters {
    rules: BTreeMap<FlowId, UpDown<Count>>,
    /// The time since any rule saw a packet, if one has.
    pub(crate) silence: Option<Duration>,
}

impl Counters {
    /// Without the M bit, so that a gateway which lacks it still ends the session.
    pub(crate) fn ask(request: &mut Builder) {
        request.flagged(avp::ACCOUNTING_RECORD_TYPE, false, INTERIM.to_be_bytes());
    }

    /// `None` if the gateway has not told them.
    pub(crate) fn read(answer: &Message) -> Option<Self> {
        let mut counters = Self::default();
        for members in answer.every(avp::USED_SERVICE_UNIT).map(|group| group.members()) {
            let id = FlowId::from_rule_name(members.get(avp::CHARGING_RULE_NAME)?.text().ok()?)?;
            let count = |packets, octets| {
                let read = |id| members.get(id)?.u64().ok();
                Some(Count { packets: read(packets)?, octets: read(octets)? })
            };
            let uplink = count(avp::ACCOUNTING_INPUT_PACKETS, avp::ACCOUNTING_INPUT_OCTETS)?;
            let downlink = count(avp::ACCOUNTING_OUTPUT_PACKETS, avp::ACCOUNTING_OUTPUT_OCTETS)?;
            counters.rules.insert(id, UpDown::new(uplink, downlink));
            let idle = members.get(avp::IDLE_TIMEOUT).and_then(|seconds| seconds.u32().ok());
            let idle = idle.map(|seconds| Duration::from_secs(seconds.into()));
            counters.silence = counters.silence.into_iter().chain(idle).min();
        }
        (!counters.rules.is_empty()).then_some(counters)
    }

    pub(crate) fn of(&self, rule: FlowId) -> UpDown<Count> {
        self.rules.get(&rule).copied().unwrap_or_default()
    }
}
