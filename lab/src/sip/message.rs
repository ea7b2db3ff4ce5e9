//! SIP messages in SIPp's notation. A phone's tag is its name.

use super::{Party, Sdp, kamailio::DOMAIN};

const CONTACT: &str = "Contact: <sip:[service]@[local_ip]:[local_port]>";

#[derive(Clone, Copy)]
pub(super) struct Request {
    pub(super) method: &'static str,
    pub(super) from: Party,
    pub(super) sequence: usize,
    /// It follows the route that Kamailio recorded.
    pub(super) is_in_dialog: bool,
    /// The method of its transaction: INVITE for a CANCEL, and for the ACK of a failure.
    pub(super) transaction: &'static str,
}

impl Request {
    pub(super) fn head(self) -> String {
        let Self { method, from, sequence, transaction, .. } = self;
        let to = from.peer();
        let (target, routes) =
            if self.is_in_dialog { ("[next_url]", "[routes]\n") } else { ("sip:[callee]", "") };
        let has_tag = self.is_in_dialog || method == "ACK";
        let tag = if has_tag { format!(";tag={to}") } else { String::new() };
        format!(
            "{method} {target} SIP/2.0
             Via: SIP/2.0/UDP [local_ip]:[local_port];branch=z9hG4bK-[local_port]-{transaction}-{sequence}
             {routes}From: <sip:{from}@{DOMAIN}>;tag={from}
             To: <sip:{to}@{DOMAIN}>{tag}
             Call-ID: [call_id]
             CSeq: {sequence} {method}
             Max-Forwards: 70
             {CONTACT}"
        )
    }
}

pub(super) fn response_head(from: Party, status: &str, is_in_dialog: bool) -> String {
    let tag = if is_in_dialog { String::new() } else { format!(";tag={from}") };
    format!(
        "SIP/2.0 {status}
         [last_Via:]
         [last_Record-Route:]
         [last_From:]
         [last_To:]{tag}
         [last_Call-ID:]
         [last_CSeq:]
         {CONTACT}"
    )
}

pub(super) fn with_body(head: &str, sdp: Option<&Sdp>, version: usize) -> String {
    match sdp.map(|sdp| sdp.text(version)) {
        Some(body) => {
            format!("{head}\nContent-Type: application/sdp\nContent-Length: [len]\n\n{body}")
        }
        None => format!("{head}\nContent-Length: 0\n"),
    }
}
