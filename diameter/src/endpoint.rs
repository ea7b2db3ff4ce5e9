use std::fmt::{self, Display, Formatter};
use std::net::{IpAddr, SocketAddr};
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
/// `sctp://192.0.2.1,198.51.100.1:3868` with an address for each path.
#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct Endpoint {
    transport: Transport,
    /// Never empty.
    addresses: Vec<IpAddr>,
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
        Self { transport, addresses: vec![address.ip()], port: address.port() }
    }

    pub fn transport(&self) -> Transport {
        self.transport
    }

    pub fn addresses(&self) -> &[IpAddr] {
        &self.addresses
    }

    /// The first address, with the port.
    pub fn primary(&self) -> SocketAddr {
        SocketAddr::new(self.addresses[0], self.port)
    }

    pub(crate) fn with_port(&self, port: u16) -> Self {
        Self { port, ..self.clone() }
    }

    fn parse(text: &str) -> Result<Self, &'static str> {
        const SCHEMES: &str = "start it with tcp://, sctp:// or tls://";
        let (scheme, rest) = text.trim().split_once("://").ok_or(SCHEMES)?;
        let transport = [Transport::Tcp, Transport::Sctp, Transport::Tls]
            .into_iter()
            .find(|transport| transport.scheme().eq_ignore_ascii_case(scheme))
            .ok_or(SCHEMES)?;
        let (hosts, port) = match rest.rsplit_once(':') {
            Some((hosts, port)) if !port.contains(']') => (hosts, port.parse().ok()),
            _ => (rest, Some(transport.default_port())),
        };
        let addresses: Vec<IpAddr> = hosts
            .split(',')
            .map(|host| match host.trim().strip_prefix('[').and_then(|h| h.strip_suffix(']')) {
                Some(inner) => inner.parse().map(IpAddr::V6),
                None => host.trim().parse().map(IpAddr::V4),
            })
            .collect::<Result<_, _>>()
            .map_err(|_| "write IP addresses (IPv6 in brackets), not names, and then one port")?;
        if addresses.len() > 1 && transport != Transport::Sctp {
            return Err("only sctp:// takes several addresses");
        }
        if addresses.len() > MAX_ADDRESSES {
            return Err("it has more than 8 addresses");
        }
        Ok(Self { transport, addresses, port: port.ok_or("the port is not from 0 to 65535")? })
    }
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
            ("tls://[2001:db8::1]", "tls://[2001:db8::1]:5868"),
            ("sctp://[2001:db8::1], 192.0.2.1:9", "sctp://[2001:db8::1],192.0.2.1:9"),
        ] {
            assert_eq!(text.parse::<Endpoint>().unwrap().to_string(), printed);
        }
    }

    #[test]
    fn a_wrong_endpoint_says_what_to_fix() {
        for (text, advice) in [
            ("192.0.2.1:3868", "tcp://"),
            ("tcp://pd.lab.example:3868", "not names"),
            ("tcp://2001:db8::1", "brackets"),
            ("tcp://192.0.2.1,192.0.2.2", "only sctp://"),
            ("tcp://192.0.2.1:70000", "port"),
        ] {
            assert!(text.parse::<Endpoint>().unwrap_err().to_string().contains(advice), "{text}");
        }
    }
}
