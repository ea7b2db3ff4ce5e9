//! Octets that a peer chose, such as a Session-Id or a rule's name.

use std::fmt::{self, Write as _};

use serde::de::{self, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// Octets that need not be text.
///
/// As text (`Display`, JSON, TOML) printable ASCII stands for itself, a backslash is doubled and
/// every other octet is `\xNN`. So a name cannot drive a terminal or pose as another name, and
/// [`Name::from_text`] gives the octets back.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Name(Box<[u8]>);

impl Name {
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// Reads what `Display` writes. A backslash that starts no escape stands for itself.
    pub fn from_text(text: &str) -> Self {
        let digit = |octet: u8| char::from(octet).to_digit(16).and_then(|d| u8::try_from(d).ok());
        let mut octets = Vec::with_capacity(text.len());
        let mut rest = text.as_bytes();
        while let Some((&first, tail)) = rest.split_first() {
            let (octet, tail) = match (first, tail) {
                (b'\\', [b'\\', after @ ..]) => (first, after),
                (b'\\', [b'x', high, low, after @ ..]) => match (digit(*high), digit(*low)) {
                    (Some(high), Some(low)) => (high << 4 | low, after),
                    _ => (first, tail),
                },
                _ => (first, tail),
            };
            octets.push(octet);
            rest = tail;
        }
        octets.into()
    }

    /// Hosts and realms are the same in any letter case.
    pub(crate) fn is_same_identity(&self, other: &Self) -> bool {
        self.0.eq_ignore_ascii_case(&other.0)
    }

    /// A host or realm as it is stored.
    pub(crate) fn folded(&self) -> Self {
        self.0.to_ascii_lowercase().into()
    }

    /// The text form cut to a length that suits an error message.
    pub fn abridged(&self) -> String {
        const SHOWN: usize = 64;
        match self.0.split_at_checked(SHOWN) {
            Some((start, rest)) if !rest.is_empty() => format!("{}...", Self::from(start)),
            _ => self.to_string(),
        }
    }
}

impl From<&[u8]> for Name {
    fn from(octets: &[u8]) -> Self {
        Self(octets.into())
    }
}

impl From<Vec<u8>> for Name {
    fn from(octets: Vec<u8>) -> Self {
        Self(octets.into())
    }
}

/// The text's own octets, with no escapes read.
impl From<&str> for Name {
    fn from(text: &str) -> Self {
        text.as_bytes().into()
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|&octet| match octet {
            b'\\' => f.write_str("\\\\"),
            b' '..=b'~' => f.write_char(octet.into()),
            _ => write!(f, "\\x{octet:02x}"),
        })
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{self}\"")
    }
}

impl Serialize for Name {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if serializer.is_human_readable() {
            serializer.collect_str(self)
        } else {
            serializer.serialize_bytes(&self.0)
        }
    }
}

impl<'de> Deserialize<'de> for Name {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct TextOrOctets;

        impl Visitor<'_> for TextOrOctets {
            type Value = Name;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a string")
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<Name, E> {
                Ok(Name::from_text(text))
            }

            fn visit_bytes<E: de::Error>(self, octets: &[u8]) -> Result<Name, E> {
                Ok(octets.into())
            }
        }

        if deserializer.is_human_readable() {
            deserializer.deserialize_str(TextOrOctets)
        } else {
            deserializer.deserialize_bytes(TextOrOctets)
        }
    }
}
