//! Usage-Monitoring-Information (3GPP TS 29.212 clause 5.3.60).

use rwgate_diameter::{Avp, Avps, Fault, avp};
use rwgate_policy::{Grant, MonitoringLevel, MonitoringOrder};

use super::{choice, name};

pub(super) fn order(members: &Avps<'_>) -> Result<MonitoringOrder, Fault> {
    let levels = [MonitoringLevel::Session, MonitoringLevel::Rule];
    let order = MonitoringOrder {
        key: name(members, avp::MONITORING_KEY)?,
        level: choice(members, avp::USAGE_MONITORING_LEVEL, &levels)?,
        grant: members.optional(avp::GRANTED_SERVICE_UNIT)?.as_ref().map(grant).transpose()?,
        report: choice(members, avp::USAGE_MONITORING_REPORT, &[()])?.is_some(),
        disable: choice(members, avp::USAGE_MONITORING_SUPPORT, &[()])?.is_some(),
    };
    if order.key.is_none() && order.grant.is_some() && order.level == Some(MonitoringLevel::Rule) {
        return Err(Fault::missing(avp::MONITORING_KEY));
    }
    Ok(order)
}

fn grant(unit: &Avp<'_>) -> Result<Grant, Fault> {
    let octets = |id| unit.members().optional(id)?.map(|avp| avp.u64()).transpose();
    let grant = Grant {
        total: octets(avp::CC_TOTAL_OCTETS)?,
        uplink: octets(avp::CC_INPUT_OCTETS)?,
        downlink: octets(avp::CC_OUTPUT_OCTETS)?,
    };
    if grant == Grant::default() {
        return Err(Fault::invalid_value(unit, "must grant total, input or output octets"));
    }
    // A server may fill the members that it does not use with 0.
    let [total, uplink, downlink] =
        [grant.total, grant.uplink, grant.downlink].map(|it| it.filter(|&octets| octets != 0));
    let others = Grant { total, uplink, downlink };
    Ok(if others == Grant::default() { grant } else { others })
}
