//! The kinds of findings, which label the metrics.

use super::Level;

macro_rules! kinds {
    ($($variant:ident = $label:literal, $level:ident;)+) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub(crate) enum Kind {
            $($variant,)+
        }

        impl Kind {
            pub(crate) const ALL: &[Self] = &[$(Self::$variant,)+];

            pub(crate) fn label(self) -> &'static str {
                match self {
                    $(Self::$variant => $label,)+
                }
            }

            pub(crate) fn level(self) -> Level {
                match self {
                    $(Self::$variant => Level::$level,)+
                }
            }
        }
    };
}

// Labels stay once they are released. `docs/interfaces.md` explains each.
kinds! {
    NoPeer = "no_peer", Problem;
    Store = "store", Problem;
    Cluster = "cluster", Problem;
    MissingInterface = "missing_interface", Problem;
    MissingAddress = "missing_address", Problem;
    Conflict = "conflict", Problem;
    NotAttached = "not_attached", Problem;
    UnlistedInVrf = "unlisted_in_vrf", Problem;
    IpsecPolicies = "ipsec_policies", Problem;
    RoutingUnknown = "routing_unknown", Problem;
    HookRepaired = "hook_repaired", Warning;
    OtherXdp = "other_xdp", Warning;
    PartlyListed = "partly_listed", Warning;
    GroList = "gro_list", Warning;
    Lro = "lro", Warning;
    VlanOffload = "vlan_offload", Warning;
    QdiscBypassed = "qdisc_bypassed", Warning;
    XdpMtu = "xdp_mtu", Warning;
    MultipointGre = "multipoint_gre", Warning;
    MapFull = "map_full", Warning;
    Guard = "guard", Warning;
    NotDirect = "not_direct", Warning;
    UnmarkedBindings = "unmarked_bindings", Warning;
    RulesByInterface = "rules_by_interface", Warning;
    MarkInUse = "mark_in_use", Warning;
    TrafficElsewhere = "traffic_elsewhere", Warning;
}

#[cfg(test)]
mod tests {
    use super::Kind;

    #[test]
    fn the_manual_explains_every_kind() {
        let page = include_str!("../../../docs/interfaces.md");
        for kind in Kind::ALL {
            assert!(page.contains(&format!("| `{}` |", kind.label())), "{kind:?}");
        }
    }
}
