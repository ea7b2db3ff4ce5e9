//! The sections that are plain values.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use rwgate_text::{Interval, Rate, any_case};
use serde::{Deserialize, Deserializer, de};

use crate::enforce::{MaskedTos, PortRange};
use crate::{Application, Name, Prefix};

pub(super) const fn seconds(count: u64) -> Interval {
    Interval(Duration::from_secs(count))
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct NaptSettings {
    /// The gateway's addresses on each side. One address may serve both.
    pub access: Vec<IpAddr>,
    pub core: Vec<IpAddr>,
    pub ports: PoolPorts,
    /// How long a released port is left alone, so that an old stream cannot enter a new binding.
    pub rest: Interval,
    /// When only resting ports are left, take the one that has rested longest rather than refuse.
    pub reuse_early: bool,
}

impl Default for NaptSettings {
    fn default() -> Self {
        Self {
            access: Vec::new(),
            core: Vec::new(),
            ports: PoolPorts(PortRange { first: 20000, last: 29999 }),
            rest: seconds(30),
            reuse_early: true,
        }
    }
}

/// `"20000-29999"`. It holds at least one even port with the odd one after it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct PoolPorts(PortRange);

impl PoolPorts {
    pub fn range(self) -> PortRange {
        self.0
    }
}

impl TryFrom<String> for PoolPorts {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let port = |text: &str| text.trim().parse::<u16>().ok().filter(|&port| port > 0);
        let (first, last) = text
            .split_once('-')
            .and_then(|(first, last)| port(first).zip(port(last)))
            .ok_or("expected a range of ports from 1 to 65535, such as \"20000-29999\"")?;
        if u32::from(first).next_multiple_of(2) >= last.into() {
            return Err("the range must hold an even port and the odd one after it");
        }
        Ok(Self(PortRange { first, last }))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct PullSettings {
    /// A first packet from here asks the PD-PE.
    pub prefixes: Vec<Prefix>,
    /// Which kind of peer is asked. Default: that of the first peer.
    #[serde(deserialize_with = "any_case")]
    pub application: Option<Application>,
    /// The PD-PE's realm, where it is not that of the peer, as behind a relay.
    pub realm: Option<Name>,
    /// The APN of a session that names none.
    pub apn: Option<String>,
    /// How much of an IPv6 source is the subscriber. Default: 128 on Rw, 64 on Gx.
    pub ipv6_prefix_length: Option<u8>,
    /// The most sessions that first packets start in a second, and the most that are asked for anew.
    pub rate: u32,
    /// The most sessions that wait for their first answer.
    pub max_pending: usize,
    /// How long first packets from a refused address ask nothing.
    pub remember_refusal: Interval,
    /// Ends a session that a first packet started.
    pub idle_timeout: Interval,
    /// These three apply to every request that the gateway sends. The wait doubles each time.
    pub answer_timeout: Interval,
    pub retry: Interval,
    pub max_retry: Interval,
}

impl Default for PullSettings {
    fn default() -> Self {
        Self {
            prefixes: Vec::new(),
            application: None,
            realm: None,
            apn: None,
            ipv6_prefix_length: None,
            rate: 200,
            max_pending: 10_000,
            remember_refusal: seconds(30),
            idle_timeout: seconds(300),
            answer_timeout: seconds(10),
            retry: seconds(1),
            max_retry: seconds(60),
        }
    }
}

/// Code points by QCI, such as `rw = { 1 = "EF", 6 = 10 }`. They override the built-in tables.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct QosSettings {
    #[serde(deserialize_with = "by_class")]
    pub rw: BTreeMap<u32, Dscp>,
    #[serde(deserialize_with = "by_class")]
    pub gx: BTreeMap<u32, Dscp>,
}

/// TOML keys are strings.
fn by_class<'de, D: Deserializer<'de>>(deserializer: D) -> Result<BTreeMap<u32, Dscp>, D::Error> {
    let not_a_class = |_| de::Error::custom("the keys of a QCI table are numbers");
    let table = BTreeMap::<String, Dscp>::deserialize(deserializer)?;
    table.into_iter().map(|(class, dscp)| Ok((class.parse().map_err(not_a_class)?, dscp))).collect()
}

impl QosSettings {
    /// Whether a class is configured, or is one of clause 7.3.3.50 or of TS 23.203 table 6.1.7.
    pub fn knows(&self, application: Application, class: u32) -> bool {
        match application {
            Application::Rw => matches!(class, 1..=9) || self.rw.contains_key(&class),
            Application::Gx => {
                matches!(class, 1..=10 | 65..=67 | 69..=76 | 79 | 80 | 82..=85)
                    || self.gx.contains_key(&class)
            }
        }
    }

    pub fn dscp(&self, application: Application, class: u32) -> Dscp {
        // Gx has the classes of 3GPP TS 23.203 table 6.1.7: 1 to 4 are guaranteed, 5 is IMS
        // signalling, and 6 to 9 fall in priority.
        let (configured, built_in): (_, &[u8]) = match application {
            Application::Rw => (&self.rw, &[46, 34, 26, 18, 10]),
            Application::Gx => (&self.gx, &[46, 34, 32, 26, 40, 18, 20, 10]),
        };
        let index = (class as usize).checked_sub(1);
        let built_in = index.and_then(|index| built_in.get(index)).copied().unwrap_or(0);
        configured.get(&class).copied().unwrap_or(Dscp(built_in))
    }
}

/// A code point: a number below 64, `"EF"`, `"BE"`, `"AF11"` to `"AF43"` or `"CS0"` to `"CS7"`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Dscp(u8);

impl From<Dscp> for MaskedTos {
    fn from(dscp: Dscp) -> Self {
        Self { value: dscp.0 << 2, mask: 0xfc }
    }
}

impl<'de> Deserialize<'de> for Dscp {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        #[serde(untagged)]
        enum Written {
            Number(u8),
            Text(String),
        }

        let value = match Written::deserialize(deserializer) {
            Ok(Written::Number(number)) => Some(number).filter(|&number| number < 64),
            Ok(Written::Text(text)) => match text.to_ascii_uppercase().as_bytes() {
                b"EF" => Some(46),
                b"BE" => Some(0),
                [b'C', b'S', class @ b'0'..=b'7'] => Some((class - b'0') * 8),
                [b'A', b'F', class @ b'1'..=b'4', drop @ b'1'..=b'3'] => {
                    Some((class - b'0') * 8 + (drop - b'0') * 2)
                }
                _ => None,
            },
            Err(_) => None,
        };
        let expected =
            "expected a DSCP from 0 to 63, or a name such as \"EF\", \"AF41\" or \"CS5\"";
        value.map(Self).ok_or_else(|| de::Error::custom(expected))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AdmissionSettings {
    /// The capacity that guaranteed rates are reserved against. Absent: everything fits.
    pub uplink: Option<Rate>,
    pub downlink: Option<Rate>,
    /// The share of it that only reservations of at least `high_priority` may take.
    pub priority_percent: u8,
    pub high_priority: u8,
}

impl Default for AdmissionSettings {
    fn default() -> Self {
        Self { uplink: None, downlink: None, priority_percent: 0, high_priority: 8 }
    }
}

/// Where the downlink of rules with these access ids leaves. An id left out matches any.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PathSettings {
    pub logical_access_id: Option<Name>,
    pub physical_access_id: Option<Name>,
    pub interface: String,
    pub vlan: Option<u16>,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct MeteringSettings {
    pub interval: Interval,
    /// Where the agent writes the usage records.
    pub file: Option<PathBuf>,
    /// Sent to the PD-PE as the address of the node that does the charging.
    pub charging_address: Option<IpAddr>,
    /// Whether a rule that asks for online charging fails, rather than pass with a warning.
    pub refuse_online: bool,
}

impl Default for MeteringSettings {
    fn default() -> Self {
        Self { interval: seconds(300), file: None, charging_address: None, refuse_online: false }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct EventSettings {
    /// An open rule with no packet for this long has lost its bearer. Absent: never.
    pub media_silence: Option<Interval>,
    /// How long a restarted PD-PE has to claim its sessions before they are released.
    pub restart_grace: Interval,
}

impl Default for EventSettings {
    fn default() -> Self {
        Self { media_silence: None, restart_grace: seconds(120) }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Limits {
    pub sessions: usize,
    /// Also bounds a session's active rule bases.
    pub rules_per_session: usize,
    pub filters_per_rule: usize,
    /// These two count filters as the kernel holds them: one for each direction, address and pair
    /// of port ranges. A request counts those of every rule that it changes.
    pub filters_per_session: usize,
    pub filters_per_request: usize,
    pub bindings_per_session: usize,
    pub bearers_per_session: usize,
    /// In one multicast ACL.
    pub multicast_groups: usize,
    /// Octets in the name of a rule, bearer, user or access line.
    pub name_length: usize,
    /// Octets in a Session-Id or a Class.
    pub id_length: usize,
}

impl Limits {
    /// A message may name a rule more than once.
    pub fn rules_per_message(&self) -> usize {
        self.rules_per_session.saturating_mul(2).max(2048)
    }
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            sessions: 2_000_000,
            rules_per_session: 1024,
            filters_per_rule: 64,
            filters_per_session: 131_072,
            filters_per_request: 16_384,
            bindings_per_session: 1024,
            bearers_per_session: 32,
            multicast_groups: 256,
            name_length: 512,
            id_length: 4096,
        }
    }
}
