//! QoS-Information (clause 7.3.3.49).

use rwgate_diameter::{AvpId, Avps, Fault, avp};
use rwgate_policy::enforce::{BitsPerSecond, MaskedTos, Octets, PerDirection};
use rwgate_policy::{Qos, Rates};

use super::number;

const DSCP_BITS: u8 = 0xfc;

/// A rate's AVP in bits a second, and the one in kilobits that later releases of Gx put beside
/// it for rates past 2^32.
type RateAvps = (AvpId, AvpId);

pub(super) fn qos(members: &Avps<'_>) -> Result<Qos, Fault> {
    let uplink = rates(
        members,
        (avp::MAX_REQUESTED_BANDWIDTH_UL, avp::EXTENDED_MAX_REQUESTED_BW_UL),
        (avp::GUARANTEED_BITRATE_UL, avp::EXTENDED_GBR_UL),
        avp::TRAFFIC_DESCRIPTOR_UL,
    )?;
    let downlink = rates(
        members,
        (avp::MAX_REQUESTED_BANDWIDTH_DL, avp::EXTENDED_MAX_REQUESTED_BW_DL),
        (avp::GUARANTEED_BITRATE_DL, avp::EXTENDED_GBR_DL),
        avp::TRAFFIC_DESCRIPTOR_DL,
    )?;
    // A mark never touches the ECN bits.
    let mark = tos(members)?;
    Ok(Qos {
        class: number(members, avp::QOS_CLASS_IDENTIFIER)?,
        tos: mark.map(|tos| MaskedTos { value: tos.value & DSCP_BITS, mask: tos.mask & DSCP_BITS }),
        rates: PerDirection { uplink, downlink },
    })
}

/// APN-AMBR has no place in a rule. Where it stands there, it limits that rule as it would any other.
pub(super) fn of_rule(members: &Avps<'_>) -> Result<Qos, Fault> {
    let mut qos = qos(members)?;
    let PerDirection { uplink, downlink } = aggregate(members)?;
    for (rates, limit) in [(&mut qos.rates.uplink, uplink), (&mut qos.rates.downlink, downlink)] {
        if rates.guaranteed.is_none_or(|rate| rate.0 == 0) {
            rates.maximum = rates.maximum.into_iter().chain(limit).min();
        }
    }
    Ok(qos)
}

fn rates(
    members: &Avps<'_>,
    maximum: RateAvps,
    guaranteed: RateAvps,
    descriptor: AvpId,
) -> Result<Rates, Fault> {
    let descriptor = members.optional(descriptor)?.map_or(Avps::new(&[]), |avp| avp.members());
    let size = |id| Ok::<_, Fault>(number(&descriptor, id)?.map(|size| Octets(size.into())));
    Ok(Rates {
        maximum: rate(members, maximum)?,
        maximum_burst: size(avp::MAXIMUM_BURST_SIZE)?,
        // Alone among the rates, this one is in octets (clause 7.3.3.6).
        committed: size(avp::COMMITTED_DATA_RATE)?.map(|octets| BitsPerSecond(octets.0 * 8)),
        committed_burst: size(avp::COMMITTED_BURST_SIZE)?,
        excess_burst: size(avp::EXCESS_BURST_SIZE)?,
        guaranteed: rate(members, guaranteed)?,
    })
}

fn rate(members: &Avps<'_>, (bits, kilobits): RateAvps) -> Result<Option<BitsPerSecond>, Fault> {
    let extended = number(members, kilobits)?.map(|rate| u64::from(rate) * 1000);
    Ok(extended.or(number(members, bits)?.map(u64::from)).map(BitsPerSecond))
}

/// APN-AMBR.
pub(super) fn aggregate(members: &Avps<'_>) -> Result<PerDirection<Option<BitsPerSecond>>, Fault> {
    Ok(PerDirection {
        uplink: rate(members, (avp::APN_AGGREGATE_MAX_BITRATE_UL, avp::EXTENDED_APN_AMBR_UL))?,
        downlink: rate(members, (avp::APN_AGGREGATE_MAX_BITRATE_DL, avp::EXTENDED_APN_AMBR_DL))?,
    })
}

/// ToS-Traffic-Class: a value, then perhaps its mask.
pub(super) fn tos(members: &Avps<'_>) -> Result<Option<MaskedTos>, Fault> {
    let Some(avp) = members.optional(avp::TOS_TRAFFIC_CLASS)? else { return Ok(None) };
    let (value, mask) = match *avp.data() {
        [value] => (value, DSCP_BITS),
        [value, mask] => (value, mask),
        _ => return Err(Fault::invalid_value(&avp, "must be one octet, or two with a mask")),
    };
    Ok(Some(MaskedTos { value: value & mask, mask }))
}

/// Reservation-Priority, where 15 is the highest, or else Gx's Priority-Level, where 1 is.
pub(super) fn priority(avps: &Avps<'_>) -> Result<Option<u8>, Fault> {
    if let Some(avp) = avps.optional(avp::RESERVATION_PRIORITY)? {
        let priority = u8::try_from(avp.u32()?).ok().filter(|&priority| priority <= 15);
        return priority
            .map(Some)
            .ok_or_else(|| Fault::invalid_value(&avp, "must be from 0 to 15"));
    }
    let Some(retention) = avps.optional(avp::ALLOCATION_RETENTION_PRIORITY)? else {
        return Ok(None);
    };
    let level = number(&retention.members(), avp::PRIORITY_LEVEL)?;
    let level = level.and_then(|level| u8::try_from(level).ok());
    Ok(level.filter(|level| (1..=15).contains(level)).map(|level| 16 - level))
}
