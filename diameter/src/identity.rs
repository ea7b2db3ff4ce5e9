use std::fmt::{self, Display, Formatter};
use std::hash::{Hash, Hasher};
use std::str::FromStr;
use std::sync::Arc;

use rwgate_text::escape;
use serde::{Deserialize, Serialize};

/// A host or realm name. It keeps its spelling, and compares without regard to letter case.
///
/// It holds only visible ASCII, so it is safe to print. Cloning it does not allocate.
#[derive(Clone, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Identity(Arc<str>);

/// A name that cannot be a DiameterIdentity.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("`{0}` is not a Diameter identity: use 1 to 255 ASCII characters without spaces")]
pub struct InvalidIdentity(String);

impl Identity {
    pub fn from_bytes(name: &[u8]) -> Result<Self, InvalidIdentity> {
        match str::from_utf8(name) {
            Ok(text) if Self::is_valid(name) => Ok(Self(text.into())),
            _ => Err(InvalidIdentity(format!("{:.64}", escape(name)))),
        }
    }

    pub(crate) fn is_valid(name: &[u8]) -> bool {
        (1..=255).contains(&name.len()) && name.iter().all(u8::is_ascii_graphic)
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Whether `name`, as it came off the wire, is this identity.
    pub fn matches(&self, name: impl AsRef<[u8]>) -> bool {
        self.0.as_bytes().eq_ignore_ascii_case(name.as_ref())
    }
}

impl PartialEq for Identity {
    fn eq(&self, other: &Self) -> bool {
        self.matches(other)
    }
}

impl Eq for Identity {}

impl Ord for Identity {
    /// The order of the election in RFC 6733, 5.6.4.
    fn cmp(&self, other: &Self) -> std::cmp::Ordering {
        let fold = |byte: u8| byte.to_ascii_lowercase();
        self.0.bytes().map(fold).cmp(other.0.bytes().map(fold))
    }
}

impl PartialOrd for Identity {
    fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
        Some(self.cmp(other))
    }
}

impl Hash for Identity {
    fn hash<H: Hasher>(&self, state: &mut H) {
        let mut buffer = [0; 255];
        let folded = &mut buffer[..self.0.len()];
        folded.copy_from_slice(self.0.as_bytes());
        folded.make_ascii_lowercase();
        folded.hash(state);
    }
}

impl AsRef<[u8]> for Identity {
    fn as_ref(&self) -> &[u8] {
        self.0.as_bytes()
    }
}

impl FromStr for Identity {
    type Err = InvalidIdentity;

    fn from_str(name: &str) -> Result<Self, InvalidIdentity> {
        Self::from_bytes(name.as_bytes())
    }
}

impl TryFrom<String> for Identity {
    type Error = InvalidIdentity;

    fn try_from(name: String) -> Result<Self, InvalidIdentity> {
        name.parse()
    }
}

impl Display for Identity {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

impl fmt::Debug for Identity {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&self.0, f)
    }
}

/// The Origin-Host and Origin-Realm of a node.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Origin {
    pub host: Identity,
    pub realm: Identity,
}

impl Origin {
    pub fn new(host: &str, realm: &str) -> Result<Self, InvalidIdentity> {
        Ok(Self { host: host.parse()?, realm: realm.parse()? })
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::Identity;

    #[test]
    fn a_name_in_other_letter_case_is_the_same_identity() {
        let names = ["pd.lab.example", "PD.Lab.Example"].map(|n| n.parse::<Identity>().unwrap());
        assert!(names[0].cmp(&names[1]).is_eq());
        assert_eq!(HashSet::from(names).len(), 1);
    }

    #[test]
    fn a_name_that_is_unsafe_to_print_is_refused() {
        for name in ["", "a b", "a\x1b[2J", &"a".repeat(256)] {
            let error = name.parse::<Identity>().unwrap_err();
            assert!(!error.to_string().contains('\x1b'));
        }
    }
}
