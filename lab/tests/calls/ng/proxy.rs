//! An ng client, with bencode of its own, and the phones that it speaks for.

use std::{
    cell::Cell,
    net::{IpAddr, SocketAddr},
};

use rwgate_lab::{Gateway, Ip, Namespace, Udp};
use serde_json::{Value, json};

pub(crate) const ACCESS: &str =
    "--ng udp://127.0.0.1:2223 --access 198.18.0.0/16 --access 2001:db8:a::/64";
pub(crate) const RTP: [u8; 172] = packet(8);
pub(crate) const RTCP: [u8; 32] = packet(201);

const fn packet<const N: usize>(kind: u8) -> [u8; N] {
    let mut packet = [0; N];
    packet[0] = 0x80;
    packet[1] = kind;
    packet
}

/// Keys go backwards, since proxies do not sort theirs.
pub(crate) fn encode(value: &Value) -> String {
    match value {
        Value::String(text) => format!("{}:{text}", text.len()),
        Value::Array(items) => format!("l{}e", items.iter().map(encode).collect::<String>()),
        Value::Object(entries) => {
            let entries = entries.iter().rev().filter(|(_, value)| !value.is_null());
            let entries = entries.map(|(key, value)| encode(&json!(key)) + &encode(value));
            format!("d{}e", entries.collect::<String>())
        }
        number => format!("i{number}e"),
    }
}

fn decode(rest: &mut &[u8]) -> Value {
    let kind = rest[0];
    if kind == b'l' || kind == b'd' {
        *rest = &rest[1..];
        let mut items = Vec::new();
        while rest[0] != b'e' {
            items.push(decode(rest));
        }
        *rest = &rest[1..];
        let entry = |pair: &[Value]| (pair[0].as_str().unwrap().to_owned(), pair[1].clone());
        return if kind == b'l' { items.into() } else { items.chunks(2).map(entry).collect() };
    }
    let end = rest.iter().position(|octet| b"e:".contains(octet)).unwrap();
    let digits = str::from_utf8(&rest.split_off(..=end).unwrap()[..end]).unwrap();
    match digits.strip_prefix('i') {
        Some(number) => json!(number.parse::<i64>().unwrap()),
        None => json!(String::from_utf8_lossy(rest.split_off(..digits.parse().unwrap()).unwrap())),
    }
}

pub(crate) struct Proxy {
    pub(crate) socket: Udp,
    cookie: Cell<u32>,
}

impl Proxy {
    pub(crate) fn new(gateway: &Gateway) -> Self {
        Self { socket: gateway.lab.gateway.udp(([127, 0, 0, 1], 0).into()), cookie: Cell::new(0) }
    }

    pub(crate) fn post(&self, datagram: &[u8]) {
        self.socket.send(([127, 0, 0, 1], 2223).into(), datagram);
    }

    /// The next reply's cookie and dictionary.
    pub(crate) fn reply(&self) -> (String, Value) {
        let mut datagram = vec![0; 1 << 16];
        let length = self.socket.socket.recv(&mut datagram).unwrap();
        let space = datagram.iter().position(|&octet| octet == b' ').unwrap();
        let mut rest = &datagram[space + 1..length];
        let reply = decode(&mut rest);
        assert!(rest.is_empty());
        (String::from_utf8_lossy(&datagram[..space]).into(), reply)
    }

    pub(crate) fn raw(&self, message: &[u8]) -> Value {
        let cookie = format!(
            "{}_{}",
            self.socket.address.port(),
            self.cookie.replace(self.cookie.get() + 1)
        );
        self.post(&[cookie.as_bytes(), b" ", message].concat());
        let (echoed, reply) = self.reply();
        assert_eq!(echoed, cookie);
        reply
    }

    /// The keys of `more` add to those of `request`.
    pub(crate) fn ask(&self, mut request: Value, more: &Value) -> Value {
        request.as_object_mut().unwrap().extend(more.as_object().cloned().unwrap_or_default());
        self.raw(encode(&request).as_bytes())
    }

    pub(crate) fn try_offer(&self, call: &str, from: &Phone, more: &Value) -> Value {
        self.ask(from.request("offer", call, from.tag), more)
    }

    pub(crate) fn try_answer(
        &self,
        call: &str,
        offerer: &Phone,
        from: &Phone,
        more: &Value,
    ) -> Value {
        let mut request = from.request("answer", call, offerer.tag);
        request["to-tag"] = json!(from.tag);
        self.ask(request, more)
    }

    /// The SDP for the other phone.
    #[track_caller]
    pub(crate) fn offer(&self, call: &str, from: &Phone, more: &Value) -> String {
        sdp_of(&self.try_offer(call, from, more))
    }

    #[track_caller]
    pub(crate) fn answer(&self, call: &str, offerer: &Phone, from: &Phone, more: &Value) -> String {
        sdp_of(&self.try_answer(call, offerer, from, more))
    }

    /// An offer and its answer. Gives the gateway's port for each of the two.
    #[track_caller]
    pub(crate) fn connect(
        &self,
        call: &str,
        offerer: &Phone,
        answerer: &Phone,
        more: &Value,
    ) -> [SocketAddr; 2] {
        let for_answerer = port_in(&self.offer(call, offerer, more), 0);
        [port_in(&self.answer(call, offerer, answerer, &Value::Null), 0), for_answerer]
    }

    /// The same within a call.
    #[track_caller]
    pub(crate) fn reinvite(
        &self,
        call: &str,
        offerer: &Phone,
        answerer: &Phone,
    ) -> [SocketAddr; 2] {
        self.connect(call, offerer, answerer, &json!({ "to-tag": answerer.tag }))
    }

    pub(crate) fn command(&self, command: &str, call: &str, more: &Value) -> Value {
        self.ask(json!({ "command": command, "call-id": call }), more)
    }

    #[track_caller]
    pub(crate) fn delete(&self, call: &str, by: &Phone) -> Value {
        let reply = self.command("delete", call, &json!({ "from-tag": by.tag }));
        assert_eq!(reply["result"], "ok", "{reply}");
        reply
    }

    pub(crate) fn list(&self) -> Value {
        self.ask(json!({ "command": "list" }), &Value::Null)["calls"].take()
    }
}

#[track_caller]
fn sdp_of(reply: &Value) -> String {
    assert_eq!(reply["result"], "ok", "{reply}");
    reply["sdp"].as_str().unwrap().to_owned()
}

/// Where a body wants the stream at this place.
#[track_caller]
pub(crate) fn port_in(sdp: &str, place: usize) -> SocketAddr {
    let sections: Vec<_> = sdp.split("\nm=").collect();
    let address = |section: &str| {
        section.lines().find(|line| line.starts_with("c="))?.split(' ').nth(2)?.parse().ok()
    };
    let media = sections[place + 1];
    let port = media.split(' ').nth(1).unwrap().parse().unwrap();
    SocketAddr::new(address(media).or(address(sections[0])).unwrap(), port)
}

pub(crate) struct Phone {
    pub(crate) tag: &'static str,
    pub(crate) media: Udp,
    pub(crate) rtcp: Udp,
    /// What its SDP names, and where its SIP comes from.
    pub(crate) written: SocketAddr,
    pub(crate) signals_from: IpAddr,
    /// What follows the port of its `m=` line.
    pub(crate) rest: String,
    pub(crate) medium: &'static str,
}

impl Phone {
    pub(crate) fn new(tag: &'static str, namespace: &Namespace, at: SocketAddr) -> Self {
        Self {
            tag,
            media: namespace.udp(at),
            rtcp: namespace.udp(SocketAddr::new(at.ip(), at.port() + 1)),
            written: at,
            signals_from: at.ip(),
            rest: "RTP/AVP 8".to_owned(),
            medium: "audio",
        }
    }

    pub(crate) fn subscriber(tag: &'static str, gateway: &Gateway, host: u8, port: u16) -> Self {
        Self::new(tag, &gateway.lab.subscriber, Ip::V4.access(host, port))
    }

    pub(crate) fn far(tag: &'static str, gateway: &Gateway, host: u8, port: u16) -> Self {
        Self::new(tag, &gateway.lab.core, Ip::V4.core(host, port))
    }

    /// Its SDP then names an address and a port that its media never comes from.
    pub(crate) fn behind_nat(self) -> Self {
        Self { written: ([10, 0, 0, 2], self.written.port() + 1000).into(), ..self }
    }

    pub(crate) fn sdp(&self) -> String {
        let Self { written, medium, rest, .. } = self;
        let address = format!("IN IP{} {}", if written.is_ipv4() { 4 } else { 6 }, written.ip());
        let port = written.port();
        format!("v=0\no=- 1 1 {address}\ns=-\nc={address}\nt=0 0\nm={medium} {port} {rest}\n")
            .replace('\n', "\r\n")
    }

    pub(crate) fn request(&self, command: &str, call: &str, tag: &str) -> Value {
        let family = if self.signals_from.is_ipv4() { "IP4" } else { "IP6" };
        json!({
            "command": command, "call-id": call, "from-tag": tag, "sdp": self.sdp(),
            "received-from": [family, self.signals_from],
        })
    }

    /// Sends RTP to its own gateway port, and sees it arrive from the other's, marked EF.
    #[track_caller]
    pub(crate) fn is_heard(&self, by: &Self, [own, theirs]: [SocketAddr; 2]) {
        by.media.drain();
        self.media.send(own, &RTP);
        let arrived = by.media.receive();
        assert_eq!((arrived.from, arrived.dscp(), &arrived.payload[..]), (theirs, 46, &RTP[..]));
    }

    /// RTP and RTCP in both directions. The first packets only take the latches.
    #[track_caller]
    pub(crate) fn talks_with(
        &self,
        gateway: &Gateway,
        other: &Self,
        [own, theirs]: [SocketAddr; 2],
    ) {
        let odd = |port: SocketAddr| SocketAddr::new(port.ip(), port.port() + 1);
        for (phone, port) in [(self, own), (other, theirs)] {
            for (socket, port) in [(&phone.media, port), (&phone.rtcp, odd(port))] {
                let before = judged(gateway);
                socket.send(port, &RTP);
                rwgate_lab::until("the gateway has judged it", || judged(gateway) > before);
            }
        }
        self.is_heard(other, [own, theirs]);
        other.is_heard(self, [theirs, own]);
        for (from, to, ports) in [(self, other, [own, theirs]), (other, self, [theirs, own])] {
            from.rtcp.send(odd(ports[0]), &RTCP);
            let mut arrivals = std::iter::repeat_with(|| to.rtcp.receive());
            assert_eq!(arrivals.find(|it| it.payload == RTCP).unwrap().from, odd(ports[1]));
        }
    }
}

fn judged(gateway: &Gateway) -> u64 {
    use rwgate_dataplane::layout::Verdict::{EndpointUnknown, Forwarded, NoRoute};
    [Forwarded, NoRoute, EndpointUnknown].map(|it| gateway.pinned.packets(it)).iter().sum()
}
