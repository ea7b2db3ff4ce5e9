use super::{Avp, Avps, Fault, Flags, Header, MAX_NESTING, Message};
use crate::dictionary::Type;
use crate::{Identity, ResultCode, avp};

impl Message {
    /// Checks the header, and the length and type of every AVP in use, at every depth. The first
    /// fault comes with RFC 6733's result for it.
    ///
    /// Which AVPs a command needs, and which enumerated values it takes, is the application's
    /// business. Reserved bits and padding are ignored.
    pub fn validate(&self) -> Result<(), Fault> {
        let frame = self.as_bytes();
        if frame[0] != Header::VERSION {
            let reason = format!("the Diameter version must be 1, not {}", frame[0]);
            return Err(Fault::new(ResultCode::UNSUPPORTED_VERSION, reason));
        }
        if !frame.len().is_multiple_of(4) {
            let reason = format!("the message length {} is not a multiple of 4", frame.len());
            return Err(Fault::new(ResultCode::INVALID_MESSAGE_LENGTH, reason));
        }
        if self.header().flags.contains(Flags::REQUEST | Flags::ERROR) {
            let reason = "a request must not have the E bit";
            return Err(Fault::new(ResultCode::INVALID_HDR_BITS, reason));
        }
        check_all(self.avps(), 0)
    }
}

impl Avp<'_> {
    /// What [`Message::validate`] checks of this AVP and its members.
    pub fn validate(&self) -> Result<(), Fault> {
        check(self, 0)
    }
}

fn check_all(mut avps: Avps<'_>, depth: usize) -> Result<(), Fault> {
    for avp in avps.by_ref() {
        check(&avp, depth)?;
    }
    avps.remainder()
}

fn check(avp: &Avp<'_>, depth: usize) -> Result<(), Fault> {
    let Some(definition) = avp.id().definition() else {
        if !avp.is_mandatory() || avp.id().is_of_rs() {
            return Ok(());
        }
        let reason = format!("{} is not supported; leave it out or clear its M bit", avp.id());
        return Err(Fault::new(ResultCode::AVP_UNSUPPORTED, reason).with_avp(avp));
    };
    // Failed-AVP holds what is wrong by definition.
    if definition.ignored || avp.id() == avp::FAILED_AVP {
        return Ok(());
    }
    match definition.kind {
        Type::OctetString => Ok(()),
        Type::Integer32 | Type::Unsigned32 | Type::Enumerated | Type::Time | Type::Float32 => {
            avp.u32().map(drop)
        }
        Type::Integer64 | Type::Unsigned64 => avp.u64().map(drop),
        Type::Utf8String | Type::Uri | Type::IpFilterRule => avp.text().map(drop),
        Type::Identity if Identity::is_valid(avp.data()) => Ok(()),
        Type::Identity => avp.identity().map(drop),
        Type::Address => avp.address().map(drop),
        Type::Grouped if depth < MAX_NESTING => check_all(avp.members(), depth + 1),
        Type::Grouped => {
            let reason = format!("{} is nested more than {MAX_NESTING} groups deep", avp.id());
            Err(Fault::new(ResultCode::UNABLE_TO_COMPLY, reason).with_avp(avp))
        }
    }
}
