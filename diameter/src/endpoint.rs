use std::fmt::{self, Display, Formatter};
use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::str::FromStr;

use rwgate_text::escape;
use serde::{Deserialize, Serialize, Serializer};

/// How many addresses one SCTP endpoint may have.
const MAX_ADDRESSES: usize = 8;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Transport {
    Tcp,
    Sctp,
    /// TLS over TCP from the first octet, with a certificate at both ends.
    Tls,
}

impl Transport {
    const fn scheme(self) -> &'static str {
        match self {
            Self::Tcp => "tcp",
            Self::Sctp => "sctp",
            Self::Tls => "tls",
        }
    }

    /// RFC 6733, 2.1, with erratum 3997.
    const fn default_port(self) -> u16 {
        match self {
            Self::Tcp | Self::Sctp => 3868,
            Self::Tls => 5868,
        }
    }
}

/// Where to listen or connect: `tcp://192.0.2.1:3868`, `tls://[2001:db8::1]`, or
/// `sctp://192.0.2.1,198.51.100.1:3868` with an address for each path. A peer may also be
/// given by name, or as a DiameterURI. Without a scheme, it is TCP.
#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct Endpoint {
    transport: Transport,
    /// Empty only if there is a name.
    addresses: Vec<IpAddr>,
    name: Option<Box<str>>,
    port: u16,
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("`{}` is not a Diameter address: {reason}", escape(text))]
pub struct InvalidEndpoint {
    text: String,
    reason: &'static str,
}

impl Endpoint {
    pub fn new(transport: Transport, address: SocketAddr) -> Self {
        Self { transport, addresses: vec![address.ip()], name: None, port: address.port() }
    }

    pub fn transport(&self) -> Transport {
        self.transport
    }

    pub fn addresses(&self) -> &[IpAddr] {
        &self.addresses
    }

    /// The host name that stands in place of addresses.
    pub fn name(&self) -> Option<&str> {
        self.name.as_deref()
    }

    /// The first address, with the port. For a name, that address is unspecified.
    pub fn primary(&self) -> SocketAddr {
        let first = self.addresses.first().copied();
        SocketAddr::new(first.unwrap_or(Ipv4Addr::UNSPECIFIED.into()), self.port)
    }

    /// The endpoints to try, in order. It blocks while a name is looked up.
    pub fn resolve(&self) -> io::Result<Vec<Self>> {
        let Some(name) = self.name() else { return Ok(vec![self.clone()]) };
        let found = (name, self.port).to_socket_addrs();
        let found =
            found.map_err(|error| io::Error::other(format!("cannot find {name}: {error}")))?;
        Ok(found.take(MAX_ADDRESSES).map(|address| Self::new(self.transport, address)).collect())
    }

    /// Whether the two cannot both be listened on.
    pub(crate) fn collides_with(&self, other: &Self) -> bool {
        let overlap = |one: &IpAddr, other: &IpAddr| {
            one.is_ipv4() == other.is_ipv4()
                && (one == other || one.is_unspecified() || other.is_unspecified())
        };
        (self.transport == Transport::Sctp) == (other.transport == Transport::Sctp)
            && self.port == other.port
            && self.port != 0
            && self.addresses.iter().any(|one| other.addresses.iter().any(|it| overlap(one, it)))
    }

    pub(crate) fn with_port(&self, port: u16) -> Self {
        Self { port, ..self.clone() }
    }

    fn parse(text: &str) -> Result<Self, &'static str> {
        let text = text.trim().trim_end_matches('/').to_ascii_lowercase();
        let (scheme, rest) = text.split_once("://").unwrap_or(("tcp", &text));
        let mut parts = rest.split(';');
        let rest = parts.next().unwrap_or_default();
        let transport = transport(scheme, parts)?;
        let (hosts, port) = match rest.rsplit_once(':') {
            Some((hosts, port)) if !port.contains(']') => (hosts, port.parse().ok()),
            _ => (rest, Some(transport.default_port())),
        };
        let port = port.ok_or("the port is not from 0 to 65535");
        if is_host_name(hosts) {
            let name = Some(hosts.into());
            return Ok(Self { transport, addresses: Vec::new(), name, port: port? });
        }
        let addresses: Vec<IpAddr> = hosts
            .split(',')
            .map(|host| match host.trim().strip_prefix('[').and_then(|h| h.strip_suffix(']')) {
                Some(inner) => inner.parse().map(IpAddr::V6),
                None => host.trim().parse().map(IpAddr::V4),
            })
            .collect::<Result<_, _>>()
            .map_err(
                |_| "write one name, or IP addresses with IPv6 in brackets, and then one port",
            )?;
        if addresses.len() > 1 && transport != Transport::Sctp {
            return Err("only sctp:// takes several addresses");
        }
        if addresses.len() > MAX_ADDRESSES {
            return Err("it has more than 8 addresses");
        }
        Ok(Self { transport, addresses, name: None, port: port? })
    }
}

/// By the scheme, and by the parameters of a DiameterURI (RFC 6733, 4.3.1).
fn transport<'a>(
    scheme: &str,
    parameters: impl Iterator<Item = &'a str>,
) -> Result<Transport, &'static str> {
    let mut transport = match scheme {
        "tcp" | "aaa" => Transport::Tcp,
        "tls" | "aaas" => Transport::Tls,
        "sctp" => Transport::Sctp,
        _ => return Err("start it with tcp://, sctp://, tls://, aaa:// or aaas://"),
    };
    for parameter in parameters {
        match (scheme, parameter.trim()) {
            ("aaa", "transport=sctp") => transport = Transport::Sctp,
            ("aaa" | "aaas", "transport=tcp" | "protocol=diameter") => {}
            ("aaas", "transport=sctp") => return Err("TLS runs only over TCP"),
            _ => {
                return Err(
                    "only aaa:// takes `;transport=tcp` or `sctp`, and `;protocol=diameter`",
                );
            }
        }
    }
    Ok(transport)
}

/// A last label of digits is a mistyped address.
fn is_host_name(text: &str) -> bool {
    let text = text.strip_suffix('.').unwrap_or(text);
    let is_label = |label: &str| {
        (1..=63).contains(&label.len())
            && label.bytes().all(|octet| octet.is_ascii_alphanumeric() || b"-_".contains(&octet))
    };
    let last = text.rsplit('.').next().unwrap_or_default();
    text.split('.').all(is_label) && !last.bytes().all(|octet| octet.is_ascii_digit())
}

impl FromStr for Endpoint {
    type Err = InvalidEndpoint;

    fn from_str(text: &str) -> Result<Self, InvalidEndpoint> {
        Self::parse(text).map_err(|reason| InvalidEndpoint { text: text.to_owned(), reason })
    }
}

impl TryFrom<String> for Endpoint {
    type Error = InvalidEndpoint;

    fn try_from(text: String) -> Result<Self, InvalidEndpoint> {
        text.parse()
    }
}

impl Display for Endpoint {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let hosts: Vec<_> = self
            .addresses
            .iter()
            .map(|host| if host.is_ipv6() { format!("[{host}]") } else { host.to_string() })
            .chain(self.name().map(String::from))
            .collect();
        f.pad(&format!("{}://{}:{}", self.transport.scheme(), hosts.join(","), self.port))
    }
}

impl Serialize for Endpoint {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

#[cfg(test)]
mod tests {
    use super::Endpoint;

    #[test]
    fn an_endpoint_prints_in_full() {
        for (text, printed) in [
            ("TCP://192.0.2.1", "tcp://192.0.2.1:3868"),
            ("192.0.2.1:3869", "tcp://192.0.2.1:3869"),
            ("PD.lab.example", "tcp://pd.lab.example:3868"),
            ("aaa://pd:9;transport=sctp;protocol=diameter", "sctp://pd:9"),
            ("aaas://pd.lab.example", "tls://pd.lab.example:5868"),
            ("tls://[2001:db8::1]", "tls://[2001:db8::1]:5868"),
            ("sctp://[2001:db8::1], 192.0.2.1:9", "sctp://[2001:db8::1],192.0.2.1:9"),
        ] {
            assert_eq!(text.parse::<Endpoint>().unwrap().to_string(), printed);
        }
    }

    #[test]
    fn a_wrong_endpoint_says_what_to_fix() {
        for (text, advice) in [
            ("udp://192.0.2.1:3868", "tcp://"),
            ("tcp://192.0.2.300", "one name, or IP addresses"),
            ("aaa://pd.lab.example;transport=udp", "transport=tcp"),
            ("tcp://2001:db8::1", "brackets"),
            ("tcp://192.0.2.1,192.0.2.2", "only sctp://"),
            ("tcp://192.0.2.1:70000", "port"),
        ] {
            assert!(text.parse::<Endpoint>().unwrap_err().to_string().contains(advice), "{text}");
        }
    }
}
