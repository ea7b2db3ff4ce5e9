//! Messages as people read them. Whatever a peer sent is escaped.

use std::fmt::{self, Display, Formatter};

use rwgate_text::escape;

use super::{Avp, Avps, Flags, MAX_NESTING, Message};
use crate::dictionary::Type;
use crate::{ResultCode, application, avp, command};

impl Display for Message {
    /// A line for the header, then an indented line for each AVP.
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let header = self.header();
        match command::abbreviation(header.command, header.is_request()) {
            Some(name) => f.write_str(name)?,
            None if header.is_request() => write!(f, "request {}", header.command)?,
            None => write!(f, "answer {}", header.command)?,
        }
        write!(f, " application={} flags=", header.application)?;
        for (flag, letter) in [
            (Flags::REQUEST, "R"),
            (Flags::PROXIABLE, "P"),
            (Flags::ERROR, "E"),
            (Flags::RETRANSMITTED, "T"),
        ] {
            f.write_str(if header.flags.contains(flag) { letter } else { "-" })?;
        }
        write!(f, " hop-by-hop={:08x} end-to-end={:08x}", header.hop_by_hop, header.end_to_end)?;
        tree(f, self.avps(), 1, header.application)
    }
}

impl fmt::Debug for Message {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        Display::fmt(self, f)
    }
}

fn tree(f: &mut Formatter<'_>, mut avps: Avps<'_>, depth: usize, application: u32) -> fmt::Result {
    let indent = depth * 2;
    for avp in avps.by_ref() {
        write!(f, "\n{:indent$}{}", "", avp.id())?;
        let grouped = avp.id().definition().is_some_and(|known| known.kind == Type::Grouped);
        if grouped && depth <= MAX_NESTING {
            tree(f, avp.members(), depth + 1, application)?;
        } else {
            write!(f, ": {}", value(&avp, application).unwrap_or_else(|| octets(avp.data())))?;
        }
    }
    avps.remainder().or_else(|fault| write!(f, "\n{:indent$}malformed: {}", "", fault.message))
}

fn value(avp: &Avp<'_>, application: u32) -> Option<String> {
    let definition = avp.id().definition()?;
    Some(match (avp.id(), definition.kind) {
        (avp::RESULT_CODE, _) => ResultCode::base(avp.u32().ok()?).to_string(),
        (avp::FRAMED_IP_ADDRESS, _) | (_, Type::Address) => avp.address().ok()?.to_string(),
        (avp::FRAMED_IPV6_PREFIX, _) => avp.ipv6_prefix().ok()?.to_string(),
        (avp::TOS_TRAFFIC_CLASS, _) => hex(avp.data()),
        (_, Type::Enumerated) => {
            let number = avp.u32().ok()?;
            // The dictionary has Rw's names, and Gx numbers its events differently from 8 up.
            let differs =
                application == application::GX && avp.id() == avp::EVENT_TRIGGER && number >= 8;
            match definition.value_name(number) {
                Some(name) if !differs => format!("{name} ({number})"),
                _ => number.to_string(),
            }
        }
        (_, Type::Unsigned32 | Type::Time) => avp.u32().ok()?.to_string(),
        (_, Type::Integer32) => avp.i32().ok()?.to_string(),
        (_, Type::Unsigned64) => avp.u64().ok()?.to_string(),
        (_, Type::Integer64) => avp.i64().ok()?.to_string(),
        (_, Type::Float32) => f32::from_bits(avp.u32().ok()?).to_string(),
        (_, Type::Utf8String | Type::Identity | Type::Uri | Type::IpFilterRule) => {
            escape(avp.data()).to_string()
        }
        (_, Type::OctetString | Type::Grouped) => return None,
    })
}

fn octets(data: &[u8]) -> String {
    if data.iter().all(|byte| matches!(byte, b' '..=b'~')) {
        escape(data).to_string()
    } else {
        hex(data)
    }
}

fn hex(data: &[u8]) -> String {
    format!("0x{:x}", bytes::Bytes::copy_from_slice(data))
}
