//! The subscriber's addresses and networks, and multicast groups.

use rwgate_diameter::{Avp, Avps, Fault, avp};
use rwgate_policy::Prefix;

pub(super) fn subscriber(avps: &Avps<'_>) -> Result<Vec<Prefix>, Fault> {
    let mut addresses = Vec::new();
    for avp in avps.clone() {
        addresses.extend(match avp.id() {
            avp::FRAMED_ROUTE | avp::FRAMED_IPV6_ROUTE => Some(route(&avp)?),
            _ => prefix(&avp).transpose()?,
        });
    }
    // Some servers send zeros for the family that a subscriber lacks.
    addresses.retain(|address| !(address.is_host() && address.first().is_unspecified()));
    if let Some(mask) = avps.optional(avp::FRAMED_IP_NETMASK)? {
        let bits = mask.ipv4()?.to_bits();
        let length = u8::try_from(bits.leading_ones()).ok();
        let length = length.filter(|_| bits.leading_ones() == bits.count_ones());
        let address = avps.require(avp::FRAMED_IP_ADDRESS)?.address()?;
        let network = length.and_then(|length| Prefix::new(address, length));
        let network = network.ok_or_else(|| Fault::invalid_value(&mask, "is not a netmask"))?;
        for own in addresses.iter_mut().filter(|own| **own == address.into()) {
            *own = network;
        }
    }
    Ok(addresses)
}

/// RFC 2865 section 5.22: the network, and then a gateway and metrics that are of no use here.
fn route(avp: &Avp<'_>) -> Result<Prefix, Fault> {
    let network = avp.text()?.split_whitespace().next().filter(|text| text.contains('/'));
    let network = network.and_then(|text| text.parse().ok());
    network.ok_or_else(|| Fault::invalid_value(avp, "must start with a network and its length"))
}

/// `None` if the AVP is neither Framed-IP-Address nor Framed-IPv6-Prefix.
fn prefix(avp: &Avp<'_>) -> Option<Result<Prefix, Fault>> {
    match avp.id() {
        avp::FRAMED_IP_ADDRESS => Some(avp.address().map(Prefix::from)),
        avp::FRAMED_IPV6_PREFIX => Some(avp.ipv6_prefix().and_then(|network| {
            Prefix::new(network.ip().into(), network.prefix())
                .ok_or_else(|| Fault::invalid_value(avp, "is longer than 128 bits"))
        })),
        _ => None,
    }
}

/// The groups of every Multicast ACL among `avps`, if there is one.
pub(super) fn multicast(avps: &Avps<'_>) -> Result<Option<Vec<Prefix>>, Fault> {
    let mut groups = None;
    for list in avps.every(avp::MULTICAST_ACL) {
        let groups: &mut Vec<_> = groups.get_or_insert_default();
        for member in list.members() {
            let Some(range) = prefix(&member).transpose()? else { continue };
            if !range.first().is_multicast() {
                return Err(Fault::invalid_value(&member, "in a Multicast ACL must be multicast"));
            }
            groups.push(range);
        }
    }
    Ok(groups)
}
