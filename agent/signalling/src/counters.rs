//! A session's counters, in the answer to a request that asks for them. Rw has no AVP for usage,
//! so this takes those of accounting (RFC 6733 section 9.8, RFC 7155 section 4.6).

use rwgate_diameter::{Builder, Message, avp};
use rwgate_policy::Name;
use rwgate_policy::enforce::{Timestamp, Usage};

/// Accounting-Record-Type INTERIM_RECORD and STOP_RECORD.
pub(crate) const ASKING_TYPES: [u32; 2] = [3, 4];

pub(crate) fn are_asked_for(request: &Message) -> bool {
    let kind = request.get(avp::ACCOUNTING_RECORD_TYPE).and_then(|kind| kind.u32().ok());
    kind.is_some_and(|kind| ASKING_TYPES.contains(&kind))
}

/// The answer with a Used-Service-Unit for each rule. Input is uplink.
pub(crate) fn append(answer: &Message, rules: &[(Name, Usage)], now: Timestamp) -> Message {
    let mut out = Builder::new(*answer.header());
    answer.avps().for_each(|avp| _ = out.copy(&avp));
    for (name, Usage { traffic, .. }) in rules {
        out.group(avp::USED_SERVICE_UNIT, |out| {
            out.octets(avp::CHARGING_RULE_NAME, name.as_bytes())
                .u64(avp::ACCOUNTING_INPUT_PACKETS, traffic.uplink.packets)
                .u64(avp::ACCOUNTING_INPUT_OCTETS, traffic.uplink.octets)
                .u64(avp::ACCOUNTING_OUTPUT_PACKETS, traffic.downlink.packets)
                .u64(avp::ACCOUNTING_OUTPUT_OCTETS, traffic.downlink.octets);
            if let Some(last) = traffic.uplink.last_packet.max(traffic.downlink.last_packet) {
                let seconds = now.0.saturating_sub(last.0) / 1000;
                out.u32(avp::IDLE_TIMEOUT, seconds.try_into().unwrap_or(u32::MAX));
            }
        });
    }
    out.finish()
}
