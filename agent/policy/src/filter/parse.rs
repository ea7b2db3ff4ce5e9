//! From text to a [`Filter`].

use std::iter::Peekable;

use super::{Address, Filter, FilterDirection, FilterEnd, MAX_PORT_RANGES};
use crate::Name;
use crate::enforce::PortRange;

/// Where a filter was written, which decides the words that it may use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    /// Clause 7.3.3.24.
    Rw,
    /// Also `assigned`: Gx, predefined rules and traffic flow templates.
    Assigned,
    /// The operator's deny list, whose action is `deny`.
    Deny,
}

/// Words are quoted as a [`Name`], so an error is safe to log and to send.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FilterError {
    #[error("the filter has `{word}` where {expected} belongs")]
    Unexpected { word: String, expected: &'static str },
    #[error("the filter ends where {expected} belongs")]
    Ended { expected: &'static str },
    /// Good IPFilterRule syntax that is not allowed here.
    #[error("the filter may not use `{word}`: {remedy}")]
    Restricted { word: String, remedy: &'static str },
    #[error("the filter lists more than {MAX_PORT_RANGES} ports or ranges at one end")]
    TooManyPorts,
}

const OPTIONS: [&str; 7] =
    ["frag", "ipoptions", "tcpoptions", "established", "setup", "tcpflags", "icmptypes"];

const PROTOCOLS: [(&str, u8); 12] = [
    ("icmp", 1),
    ("igmp", 2),
    ("tcp", 6),
    ("udp", 17),
    ("dccp", 33),
    ("gre", 47),
    ("esp", 50),
    ("ah", 51),
    ("icmpv6", 58),
    ("ipv6-icmp", 58),
    ("sctp", 132),
    ("udplite", 136),
];

/// TCP, UDP, DCCP, SCTP and UDP-Lite.
const HAVE_PORTS: [u8; 5] = [6, 17, 33, 132, 136];

impl Filter {
    /// Mixed families parse, because a rule may bind across them: see [`Filter::mixes_families`].
    pub fn parse(text: &[u8], dialect: Dialect) -> Result<Self, FilterError> {
        // Stacks written in C are known to send the string's terminator too.
        let words = text.split(|octet| octet.is_ascii_whitespace() || *octet == 0);
        Parser { words: words.filter(|word| !word.is_empty()).peekable(), dialect }.filter()
    }
}

struct Parser<I: Iterator> {
    words: Peekable<I>,
    dialect: Dialect,
}

impl<'a, I: Iterator<Item = &'a [u8]>> Parser<I> {
    fn filter(mut self) -> Result<Filter, FilterError> {
        self.action()?;
        let direction = self.read("`in`, `out` or `both`", |word| {
            use FilterDirection::{Both, In, Out};
            named(word, &[("in", In), ("out", Out), ("both", Both)])
        })?;
        let protocol = self.read("`ip` or a protocol's name or number", |word| {
            // No packet has protocol 0 once its extension headers are read, and PCRFs mean any.
            if is(word, "ip") || is(word, "any") || number(word) == Some(0_u8) {
                return Some(None);
            }
            named(word, &PROTOCOLS).or_else(|| number(word)).map(Some)
        })?;
        self.read("`from`", |word| is(word, "from").then_some(()))?;
        let source = self.end(protocol)?;
        self.read("`to`", |word| is(word, "to").then_some(()))?;
        let destination = self.end(protocol)?;
        match self.words.next() {
            None => Ok(Filter { direction, protocol, source, destination, tos: None }),
            Some(word) if OPTIONS.iter().any(|option| is(word, option)) => {
                Err(restricted(word, "leave the options out"))
            }
            Some(word) => Err(unexpected(word, "nothing")),
        }
    }

    fn action(&mut self) -> Result<(), FilterError> {
        if self.dialect == Dialect::Deny {
            return self.read("`deny`", |word| is(word, "deny").then_some(()));
        }
        if let Some(word) = self.words.next_if(|word| is(word, "deny")) {
            return Err(restricted(word, "write `permit`, and close the rule's gate"));
        }
        self.read("`permit`", |word| is(word, "permit").then_some(()))
    }

    fn end(&mut self, protocol: Option<u8>) -> Result<FilterEnd, FilterError> {
        if self.words.next_if(|word| word.starts_with(b"!")).is_some() {
            return Err(restricted(b"!", "name the addresses that are to match"));
        }
        if self.dialect != Dialect::Assigned
            && let Some(word) = self.words.next_if(|word| is(word, "assigned"))
        {
            return Err(restricted(word, "write the address itself"));
        }
        let address = self.read("an address, a prefix or `any`", |word| {
            named(word, &[("any", Address::Any), ("assigned", Address::Assigned)])
                .or_else(|| str::from_utf8(word).ok()?.parse().ok().map(Address::Prefix))
        })?;
        Ok(FilterEnd { address, ports: self.ports(protocol)? })
    }

    fn ports(&mut self, protocol: Option<u8>) -> Result<Vec<PortRange>, FilterError> {
        const PORTS: &str = "a list of ports from 0 to 65535, such as 80,8000-8080,";
        let mut ranges = Vec::new();
        let starts_with_digit = |word: &&[u8]| word.first().is_some_and(u8::is_ascii_digit);
        let Some(mut word) = self.words.next_if(starts_with_digit) else { return Ok(ranges) };
        if protocol.is_some_and(|protocol| !HAVE_PORTS.contains(&protocol)) {
            return Err(unexpected(word, "no port, since the protocol has none,"));
        }
        loop {
            // A space may follow a comma.
            let continued = word.strip_suffix(b",");
            for item in continued.unwrap_or(word).split(|octet| *octet == b',') {
                if ranges.len() == MAX_PORT_RANGES {
                    return Err(FilterError::TooManyPorts);
                }
                ranges.push(port_range(item).ok_or_else(|| unexpected(word, PORTS))?);
            }
            if continued.is_none() {
                return Ok(ranges);
            }
            word = self.read(PORTS, Some)?;
        }
    }

    fn read<T>(
        &mut self,
        expected: &'static str,
        meaning: impl FnOnce(&'a [u8]) -> Option<T>,
    ) -> Result<T, FilterError> {
        let word = self.words.next().ok_or(FilterError::Ended { expected })?;
        meaning(word).ok_or_else(|| unexpected(word, expected))
    }
}

fn port_range(item: &[u8]) -> Option<PortRange> {
    let mut ends = item.splitn(2, |octet| *octet == b'-');
    let first = number(ends.next()?)?;
    let last = ends.next().map_or(Some(first), number)?;
    (first <= last).then_some(PortRange { first, last })
}

fn is(word: &[u8], keyword: &str) -> bool {
    word.eq_ignore_ascii_case(keyword.as_bytes())
}

fn named<T: Copy>(word: &[u8], table: &[(&str, T)]) -> Option<T> {
    table.iter().find(|(keyword, _)| is(word, keyword)).map(|&(_, value)| value)
}

/// Digits only: `FromStr` alone would take a sign.
fn number<T: std::str::FromStr>(word: &[u8]) -> Option<T> {
    word.iter().all(u8::is_ascii_digit).then(|| str::from_utf8(word).ok()?.parse().ok())?
}

fn unexpected(word: &[u8], expected: &'static str) -> FilterError {
    FilterError::Unexpected { word: Name::from(word).abridged(), expected }
}

fn restricted(word: &[u8], remedy: &'static str) -> FilterError {
    FilterError::Restricted { word: Name::from(word).abridged(), remedy }
}
