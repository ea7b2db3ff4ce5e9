//! The words for enumerated AVPs. Each discriminant is the value on the wire.

use serde::{Deserialize, Serialize};

macro_rules! words {
    ($($(#[$doc:meta])* $name:ident { $($word:ident = $value:literal),* })*) => {$(
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, Serialize)]
        #[serde(rename_all = "kebab-case")]
        pub enum $name {
            $($word = $value),*
        }

        impl From<$name> for u32 {
            fn from(word: $name) -> Self {
                word as Self
            }
        }
    )*};
}

words! {
    /// Flow-Status.
    Status { Uplink = 0, Downlink = 1, Enabled = 2, Disabled = 3, Removed = 4 }
    /// Flow-Usage.
    Usage { None = 0, Rtcp = 1 }
    /// Flow-Direction, on Gx.
    Direction { Downlink = 1, Uplink = 2, Both = 3 }
    /// Latching-Indication.
    Latch { Latch = 0, Relatch = 1 }
    /// Dynamic-Firewall-Working-Mode.
    Firewall { Static = 0, Dynamic = 1, Stateful = 2, Deep = 3 }
    /// Metering-Method.
    Metering { Duration = 0, Volume = 1, Both = 2 }
    /// Reporting-Level.
    Reporting { Service = 0, RatingGroup = 1 }
    /// Bearer-Control-Mode.
    BearerControl { Ue = 0, Network = 1, Both = 2 }
    /// Removal-Cause and Abort-Cause.
    Cause { Released = 0, ServerResources = 1, BearerResources = 2 }
    /// Event-Trigger, with Rw's numbers.
    Event {
        SgsnChange = 0, QosChange = 1, RatChange = 2, TftChange = 3, PlmnChange = 4,
        LossOfBearer = 5, RecoveryOfBearer = 6, TransportChange = 7, QosExceeded = 8, None = 9,
        Synchronize = 10
    }
}

impl Event {
    pub(super) fn on_gx(self) -> u32 {
        match self {
            Self::QosExceeded => 11,
            Self::None => 14,
            other => other.into(),
        }
    }
}
