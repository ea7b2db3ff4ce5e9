//! The data plane without the agent, for tests that drive it through very many changes.

use std::time::Duration;

use rwgate_dataplane::{
    Clock, Config, Dataplane, Host, Interface, Unmatched, XdpSupport,
    layout::RouteKey,
    routing::{Observation, Stack},
};
use rwgate_policy::enforce::{
    EnforcedRule, Firewall, Flow, Group, GroupId, Lane, PerDirection, RuleId,
};
use tempfile::TempDir;

use crate::{Bpffs, CORE_MAC, Ip, Lab, Mode, Pinned, SUBSCRIBER_MAC, mac_text};

pub struct Rig {
    pub config: Config,
    pub pinned: Pinned,
    pub host: Host,
    _bpffs: Bpffs,
    _folder: TempDir,
    pub lab: Lab,
}

impl Rig {
    /// Moves the calling thread into the gateway's namespace.
    pub fn new(mode: Mode) -> Self {
        let lab = Lab::new(mode);
        let folder = tempfile::tempdir().expect("a temporary folder");
        let bpffs = Bpffs::mount(&folder.path().join("bpf"));
        let pinned = bpffs.pinned();
        for ip in Ip::BOTH {
            for (address, mac, link) in
                [(ip.access(2, 0), SUBSCRIBER_MAC, "acc0"), (ip.core(2, 0), CORE_MAC, "core0")]
            {
                lab.gateway.ip(&format!(
                    "neigh replace {} lladdr {} dev {link}",
                    address.ip(),
                    mac_text(mac)
                ));
            }
        }
        let addresses: Vec<_> =
            Ip::BOTH.iter().flat_map(|ip| [ip.access(1, 0).ip(), ip.core(1, 0).ip()]).collect();
        let config = Config {
            access: vec!["acc0".into()],
            core: vec!["core0".into()],
            attach: mode.attach,
            forward: mode.forward,
            unmatched: Unmatched::Drop,
            pin_dir: pinned.0.clone(),
            max_rules: 4096,
            max_filters: 16384,
            max_connections: 1024,
            pool_addresses: addresses,
            pool_ports: 20000..=29999,
            deny: Vec::new(),
            pull: Vec::new(),
            connections_per_session: 64,
            tcp_timeout: Duration::from_mins(1),
            udp_timeout: Duration::from_mins(1),
            diagnostics: false,
            fast_path: true,
        };
        lab.gateway.enter();
        let mut rig =
            Self { config, pinned, host: Host::default(), _bpffs: bpffs, _folder: folder, lab };
        rig.look();
        rig
    }

    /// Reads the gateway's interfaces anew. Its veths count as able to send XDP's frames, which
    /// kernels before 6.3 cannot tell.
    pub fn look(&mut self) {
        self.host = Host::look().expect("the interfaces can be listed");
        let veths = self.host.interfaces.iter().filter(|interface| interface.is("veth"));
        for veth in veths.cloned().collect::<Vec<_>>() {
            let xdp = XdpSupport { sends: true, sends_buffers: true, ..veth.xdp };
            self.host.interfaces.insert(Interface { xdp, ..veth });
        }
    }

    pub fn start(&self, rules: impl IntoIterator<Item = EnforcedRule>) -> Dataplane {
        let mut dataplane =
            Dataplane::open(self.config.clone(), Clock::start()).expect("the maps are made");
        if let Err(error) = dataplane.start(rules.into_iter(), &self.host, &Stack::default()) {
            let cause =
                std::error::Error::source(&error).map(ToString::to_string).unwrap_or_default();
            panic!("{error}: {cause}");
        }
        dataplane.trust_routing_for(Duration::from_hours(1));
        let mut next_hops = dataplane.next_hop_trust().expect("the map is there");
        next_hops.renew(&Observation::by_decree(RouteKey::Destination), Duration::from_hours(1));
        dataplane
    }
}

/// A rule that is open both ways and has no rates.
pub fn plain_rule(id: u64, flows: Vec<Flow>) -> EnforcedRule {
    let lane = Lane { open: true, ..Lane::default() };
    EnforcedRule {
        id: RuleId(id),
        session_name: b"session".into(),
        name: b"rule".into(),
        predefined: false,
        precedence: None,
        flows,
        lanes: PerDirection { uplink: lane, downlink: lane },
        session: Group { id: GroupId(id), ceiling: PerDirection::default() },
        bearer: None,
        mark: None,
        bindings: Vec::new(),
        latch_round: None,
        firewall: Firewall::Filter,
        metered: false,
        path: None,
        joins: Vec::new(),
        expires: None,
    }
}
