//! What the operator says about the host: its sides, its public addresses, and who may latch.

use std::net::IpAddr;
use std::str::FromStr;
use std::time::Duration;

use rwgate_policy::Prefix;
use rwgate_text::escape;
use serde::{Deserialize, Serialize};

/// A side of the gateway.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Side {
    Access,
    Core,
}

/// `NAME=SIDE`: what a name in `direction` stands for.
#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct NamedSide(String, Side);

/// `LOCAL=PUBLIC`: the address that SDP names in place of one of the gateway's.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct Advertised(IpAddr, IpAddr);

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum LatchFrom {
    /// The address in the SDP, or the one that the SIP message came from
    #[default]
    Signalled,
    /// Whoever sends first, for phones whose SIP comes through an edge proxy
    Any,
}

#[derive(Debug, Clone)]
pub struct Settings {
    pub access: Vec<Prefix>,
    pub names: Vec<NamedSide>,
    pub advertised: Vec<Advertised>,
    pub latch_from: LatchFrom,
    /// A call ends after so long without a packet.
    pub silence: Duration,
    /// The same for a call that is on hold or unanswered.
    pub hold_silence: Duration,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            access: Vec::new(),
            names: Vec::new(),
            advertised: Vec::new(),
            latch_from: LatchFrom::default(),
            // A phone may ring for two minutes after an early answer, and send nothing.
            silence: Duration::from_mins(3),
            hold_silence: Duration::from_hours(1),
        }
    }
}

/// Where a new call's two phones are.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Sides {
    pub(super) offerer: Side,
    pub(super) answerer: Side,
    /// Only its answer will tell where the answerer is.
    pub(super) is_guessed: bool,
}

impl Side {
    fn named(name: &str) -> Option<Self> {
        [("access", Self::Access), ("core", Self::Core)]
            .into_iter()
            .find_map(|(own, side)| name.eq_ignore_ascii_case(own).then_some(side))
    }

    fn opposite(self) -> Self {
        if self == Self::Access { Self::Core } else { Self::Access }
    }
}

impl Settings {
    /// Without prefixes nothing tells.
    pub(super) fn side_of(&self, address: Option<IpAddr>) -> Option<Side> {
        let address = address.filter(|_| !self.access.is_empty())?;
        let is_access = self.access.iter().any(|prefix| prefix.contains(address));
        Some(if is_access { Side::Access } else { Side::Core })
    }

    pub(super) fn sides(
        &self,
        direction: &[Option<String>; 2],
        offerer: Option<IpAddr>,
    ) -> Result<Sides, String> {
        let [from, to] = direction.each_ref().map(|name| {
            let name = name.as_deref()?;
            self.names.iter().find(|it| it.0 == name).map(|it| it.1).or(Side::named(name))
        });
        // Names that mean nothing here still tell whether the call stays on its side.
        let turn = |side: Side| match direction {
            [Some(one), Some(other)] => Some(if one == other { side } else { side.opposite() }),
            _ => None,
        };
        let is_same = turn(Side::Access) == Some(Side::Access);
        let unknown = direction.iter().zip([from, to]).find(|(_, side)| side.is_none());
        let unknown = unknown.and_then(|(name, _)| name.as_deref());
        let offerer = match (from.or(self.side_of(offerer)).or(to.and_then(turn)), unknown) {
            (Some(side), _) => side,
            (None, Some(name)) if !is_same => {
                return Err(format!(
                    "`direction` names `{0:.60}`, which is neither `access` nor `core`; \
                     say which it is with --direction {0:.60}=SIDE, or give --access",
                    escape(name)
                ));
            }
            (None, _) => Side::Access,
        };
        Ok(match to.or(turn(offerer)) {
            Some(answerer) => Sides { offerer, answerer, is_guessed: false },
            None if self.access.is_empty() && from.is_none() => {
                Sides { offerer, answerer: Side::Access, is_guessed: false }
            }
            None => Sides { offerer, answerer: offerer.opposite(), is_guessed: true },
        })
    }

    pub(super) fn advertise(&self, local: IpAddr) -> IpAddr {
        self.advertised.iter().find(|it| it.0 == local).map_or(local, |it| it.1)
    }
}

impl FromStr for NamedSide {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let read =
            |(name, side): (&str, &str)| Some(Self(name.trim().into(), Side::named(side.trim())?));
        let named = text.split_once('=').and_then(read).filter(|it| !it.0.is_empty());
        named.ok_or("write a name and `access` or `core`, such as pub=access")
    }
}

impl TryFrom<String> for NamedSide {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl FromStr for Advertised {
    type Err = &'static str;

    /// rtpengine puts `!` between the two.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let read = |(local, public): (&str, &str)| {
            Some(Self(local.trim().parse().ok()?, public.trim().parse().ok()?))
        };
        let is_sound = |it: &Self| {
            it.0.is_ipv4() == it.1.is_ipv4() && !it.1.is_unspecified() && !it.1.is_multicast()
        };
        let pair = text.split_once(['=', '!']).and_then(read).filter(is_sound);
        pair.ok_or("write two unicast addresses of one family, such as 10.0.0.5=203.0.113.5")
    }
}

impl TryFrom<String> for Advertised {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}
