//! A gateway's charging identifier, on its way from Rw (7.3.3.58) to Gq (6.5.2 and 6.5.3).

use std::net::IpAddr;

use rwgate_diameter::{AvpId, Builder, Header, Message, avp};

use crate::gq::MAX_TEXT;

#[derive(Debug, Clone, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub(super) struct Correlation {
    id: Vec<u8>,
    address: Option<IpAddr>,
}

impl Correlation {
    pub(super) fn read(message: &Message) -> Option<Self> {
        let members = message.get(avp::ACCESS_NETWORK_CHARGING_IDENTIFIER_GX)?.members();
        let id = members.get(avp::ACCESS_NETWORK_CHARGING_IDENTIFIER_VALUE)?.data();
        let address = message.get(avp::ACCESS_NETWORK_CHARGING_ADDRESS);
        (id.len() <= MAX_TEXT)
            .then(|| Self { id: id.to_vec(), address: address.and_then(|it| it.address().ok()) })
    }

    /// Gq' has neither AVP, so there they go without the M bit.
    pub(super) fn write(&self, out: &mut Builder, mandatory: bool) {
        let mut avps = Builder::new(Header::default());
        avps.group(avp::ACCESS_NETWORK_CHARGING_IDENTIFIER, |group| {
            const VALUE: AvpId = avp::ACCESS_NETWORK_CHARGING_IDENTIFIER_VALUE;
            group.flagged(VALUE, mandatory, &self.id);
        });
        if let Some(address) = self.address {
            avps.address(avp::ACCESS_NETWORK_CHARGING_ADDRESS, address);
        }
        for avp in avps.finish().avps() {
            out.flagged(avp.id(), mandatory, avp.data());
        }
    }
}
