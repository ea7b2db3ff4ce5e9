//! Service information as one message gives it. What is absent keeps its earlier value.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::{self, Display, Formatter};
use std::net::{IpAddr, SocketAddr};

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::FlowFilter;
use crate::script::{Flows, Latch, Status, Usage};

/// A value for each direction.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct UpDown<T> {
    pub uplink: T,
    pub downlink: T,
}

impl<T> UpDown<T> {
    pub const fn new(uplink: T, downlink: T) -> Self {
        Self { uplink, downlink }
    }

    pub(crate) fn map<V>(self, change: impl Fn(T) -> V) -> UpDown<V> {
        UpDown::new(change(self.uplink), change(self.downlink))
    }

    pub fn with<U, V>(self, other: UpDown<U>, combine: impl Fn(T, U) -> V) -> UpDown<V> {
        UpDown::new(combine(self.uplink, other.uplink), combine(self.downlink, other.downlink))
    }
}

impl From<Status> for UpDown<bool> {
    fn from(status: Status) -> Self {
        let both = status == Status::Enabled;
        Self::new(both || status == Status::Uplink, both || status == Status::Downlink)
    }
}

impl From<UpDown<bool>> for Status {
    fn from(open: UpDown<bool>) -> Self {
        match (open.uplink, open.downlink) {
            (true, true) => Self::Enabled,
            (true, false) => Self::Uplink,
            (false, true) => Self::Downlink,
            (false, false) => Self::Disabled,
        }
    }
}

/// A flow identifier. It displays as the name of the flow's Rw rule, such as `1.2`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct FlowId {
    pub component: u32,
    pub flow: u32,
}

impl FlowId {
    pub(crate) fn from_rule_name(name: &str) -> Option<Self> {
        let (component, flow) = name.split_once('.')?;
        Some(Self { component: component.parse().ok()?, flow: flow.parse().ok()? })
    }
}

impl Serialize for FlowId {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if serializer.is_human_readable() {
            serializer.collect_str(self)
        } else {
            (self.component, self.flow).serialize(serializer)
        }
    }
}

impl<'de> Deserialize<'de> for FlowId {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        if !deserializer.is_human_readable() {
            let (component, flow) = Deserialize::deserialize(deserializer)?;
            return Ok(Self { component, flow });
        }
        let name = String::deserialize(deserializer)?;
        Self::from_rule_name(&name).ok_or_else(|| serde::de::Error::custom("not a flow's name"))
    }
}

impl Display for FlowId {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.component, self.flow)
    }
}

/// Media-Type. Each discriminant is the value on the wire.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[repr(u32)]
pub enum MediaType {
    Audio = 0,
    Video = 1,
    Data = 2,
    Application = 3,
    Control = 4,
    Text = 5,
    Message = 6,
    Other = u32::MAX,
}

impl MediaType {
    /// With their names in SDP, in the order of their values.
    pub(crate) const NAMED: [(Self, &str); 7] = [
        (Self::Audio, "audio"),
        (Self::Video, "video"),
        (Self::Data, "data"),
        (Self::Application, "application"),
        (Self::Control, "control"),
        (Self::Text, "text"),
        (Self::Message, "message"),
    ];
}

/// Specific-Action. Each discriminant is the value on the wire.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Action {
    ServiceInformation = 0,
    ChargingCorrelation = 1,
    Loss = 2,
    Recovery = 3,
    Release = 4,
    Detachment = 6,
    Expiration = 7,
}

/// Media-Sub-Component.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Flow {
    pub filters: Vec<FlowFilter>,
    pub status: Option<Status>,
    pub usage: Option<Usage>,
    /// Bits a second.
    pub bandwidth: UpDown<Option<u32>>,
}

impl Flow {
    pub(crate) fn is_rtcp(&self) -> bool {
        self.usage == Some(Usage::Rtcp)
    }
}

/// Media-Component-Description.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Component {
    pub number: u32,
    pub flows: BTreeMap<u32, Flow>,
    pub media_type: Option<MediaType>,
    pub status: Option<Status>,
    /// Bits a second, as are the next two.
    pub bandwidth: UpDown<Option<u32>>,
    pub rtcp_senders: Option<u32>,
    pub rtcp_receivers: Option<u32>,
    pub priority: Option<u32>,
    /// Media-Authorization-Context-Id. Of these the server reads only its own, which
    /// tells what else the SDP has said.
    pub contexts: Vec<String>,
}

impl Component {
    /// The Flow-Status values that it gives, at either level.
    pub(super) fn statuses(&self) -> impl Iterator<Item = Status> {
        self.status.into_iter().chain(self.flows.values().filter_map(|flow| flow.status))
    }
}

/// The content of an AAR.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Request {
    /// It has an AVP that only Gq' defines.
    pub gq_prime: bool,
    /// In wire order, which is also that of the binding's pairs.
    pub components: Vec<Component>,
    pub groupings: Vec<Vec<Flows>>,
    /// SIP-Forking-Indication is SEVERAL_DIALOGUES.
    pub forked: bool,
    pub actions: BTreeSet<Action>,
    pub charging_id: Option<Vec<u8>>,
    pub user: Option<String>,
    /// Globally-Unique-Address.
    pub address: Option<IpAddr>,
    /// Binding-Input-List.
    pub binding: Option<Vec<SocketAddr>>,
    pub latch: Option<Latch>,
    pub priority: Option<u32>,
    /// Authorization-Lifetime, in seconds.
    pub lifetime: Option<u32>,
}
