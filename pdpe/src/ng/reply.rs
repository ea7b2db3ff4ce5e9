//! The replies, with the keys that rtpengine's have.

use std::net::SocketAddr;

use super::branch::Branch;
use super::line::Line;
use super::{MAX_COOKIE, MAX_MESSAGE, Relay, Side, Value};
use crate::counters::{Count, Counters};

/// The IP and UDP headers, which rtpengine's counts leave out.
const HEADERS: [u64; 2] = [28, 48];
/// What a reply has room for, besides its cookie and its last keys.
const ROOM: usize = MAX_MESSAGE - MAX_COOKIE - 512;
/// Enough for the statistics of a call with one stream.
const USUAL_SIZE: usize = 1536;

/// Proxies look for these two texts.
pub(crate) const UNKNOWN_CALL: &str = "Unknown call-id";
const NOT_FOUND: &str = "Call-ID not found or tags didn't match";

pub(crate) type Reply = Vec<(&'static str, Value)>;

pub(crate) fn encode(cookie: &[u8], reply: Reply) -> Vec<u8> {
    let mut out = Vec::with_capacity(USUAL_SIZE);
    out.extend(cookie);
    out.push(b' ');
    Value::dictionary(reply).encode(&mut out);
    out
}

fn result(word: &str) -> Reply {
    vec![("result", Value::text(word))]
}

pub(crate) fn is_refusal(reply: &Reply) -> bool {
    reply.iter().any(|(key, _)| ["error-reason", "message"].contains(key))
}

pub(crate) fn pong() -> Reply {
    result("pong")
}

pub(crate) fn error(reason: &str) -> Reply {
    [result("error"), vec![("error-reason", Value::text(reason))]].concat()
}

/// It has the proxy try its next relay.
pub(crate) fn load_limit(reason: &str) -> Reply {
    [result("load limit"), vec![("message", Value::text(reason))]].concat()
}

pub(crate) fn warned(mut reply: Reply, warning: Option<&str>) -> Reply {
    reply.extend(warning.map(|warning| ("warning", Value::text(warning))));
    reply
}

pub(crate) fn nothing_deleted(is_fatal: bool) -> Reply {
    if is_fatal { error(NOT_FOUND) } else { warned(result("ok"), Some(NOT_FOUND)) }
}

pub(crate) fn sdp(body: Vec<u8>) -> Reply {
    vec![("result", Value::text("ok")), ("sdp", Value::Text(body))]
}

pub(crate) fn list<'a>(ids: impl Iterator<Item = &'a str>) -> Reply {
    let mut size = 0;
    let fitting = ids.take_while(|id| {
        size += id.len() + 5;
        size < ROOM
    });
    let reply = [result("ok"), vec![("calls", Value::List(fitting.map(Value::text).collect()))]];
    warned(reply.concat(), (size >= ROOM).then_some("the list is cut to fit a datagram"))
}

/// What each phone has sent through the gateway. Without `counters` the reply has no counts.
pub(crate) fn statistics(relay: &Relay, counters: Option<&Counters>) -> Reply {
    let mut report = Report { relay, counters, totals: [Count::default(); 2] };
    let phones = relay.branches.iter().flat_map(|branch| [(branch, 0), (branch, 1)]);
    let tags = phones.filter_map(|(branch, phone)| report.phone(branch, phone));
    let mut tags: Vec<_> = tags.collect();
    // A caller is on each of its branches, and is shown with one that has been answered.
    tags.sort_by_key(|(is_answered, _)| !is_answered);
    let tags = Value::Dictionary(tags.into_iter().map(|(_, entry)| entry).collect());
    let mut reply = result("ok");
    reply.push(("created", Value::number(relay.created)));
    reply.push(("last signal", Value::number(relay.last_signal)));
    let mut encoded = Vec::with_capacity(USUAL_SIZE);
    tags.encode(&mut encoded);
    reply.extend((encoded.len() < ROOM).then_some(("tags", tags)));
    if counters.is_some() {
        let totals = ["RTP", "RTCP"].into_iter().zip(report.totals.map(stats));
        reply.push(("totals", Value::dictionary(totals)));
    }
    reply
}

struct Report<'a> {
    relay: &'a Relay,
    counters: Option<&'a Counters>,
    /// Of RTP and of RTCP.
    totals: [Count; 2],
}

impl Report<'_> {
    fn phone(&mut self, branch: &Branch, phone: usize) -> Option<(bool, (Vec<u8>, Value))> {
        let tag = branch.phones[phone].tag.as_ref()?;
        let medias = branch.lines.iter().map(|(&index, line)| {
            let flows = [false, true].into_iter().take(1 + usize::from(line.rtcp_rates.is_some()));
            let streams = flows.map(|is_rtcp| self.stream(branch, (index, line), phone, is_rtcp));
            Value::dictionary([
                ("index", Value::number(index + 1)),
                ("type", Value::text(&line.medium)),
                ("protocol", Value::text(&line.transport)),
                ("streams", Value::List(streams.collect())),
            ])
        });
        let mut entries = vec![
            ("medias", Value::List(medias.collect())),
            ("tag", Value::text(tag)),
            ("created", Value::number(self.relay.created)),
        ];
        let other = branch.phones[1 - phone].tag.as_ref();
        entries.extend(other.map(|tag| ("in dialogue with", Value::text(tag))));
        Some((branch.is_answered, (tag.clone().into_bytes(), Value::dictionary(entries))))
    }

    fn stream(
        &mut self,
        branch: &Branch,
        (index, line): (usize, &Line),
        phone: usize,
        is_rtcp: bool,
    ) -> Value {
        let end = if is_rtcp { line.ends[phone].rtcp } else { line.ends[phone].media };
        let mut entries = vec![
            ("flags", Value::List(vec![Value::text(if is_rtcp { "RTCP" } else { "RTP" })])),
            ("advertised endpoint", endpoint(end)),
        ];
        if let Some(local) = self.relay.port_for(branch, index, phone, is_rtcp) {
            entries.push(("local address", Value::text(local.ip())));
            entries.push(("local port", Value::number(local.port())));
        }
        if let Some(counters) = self.counters {
            let counts = counters.of(branch.rule_of(index, phone, is_rtcp));
            let is_uplink = branch.phones[phone].side == Side::Access;
            let Count { packets, octets } = if is_uplink { counts.uplink } else { counts.downlink };
            let headers = packets.saturating_mul(HEADERS[usize::from(end.is_ipv6())]);
            let count = Count { packets, octets: octets.saturating_sub(headers) };
            let total = &mut self.totals[usize::from(is_rtcp)];
            total.packets = total.packets.saturating_add(count.packets);
            total.octets = total.octets.saturating_add(count.octets);
            entries.push(("stats", stats(count)));
        }
        Value::dictionary(entries)
    }
}

fn stats(count: Count) -> Value {
    Value::dictionary([
        ("packets", Value::number(count.packets)),
        ("bytes", Value::number(count.octets)),
    ])
}

fn endpoint(end: SocketAddr) -> Value {
    Value::dictionary([
        ("family", Value::text(if end.is_ipv4() { "IPv4" } else { "IPv6" })),
        ("address", Value::text(end.ip())),
        ("port", Value::number(end.port())),
    ])
}
