//! The gateways that are timed, each in a lab of its own with a counting sink in the core.

use aya::programs::{ProgramFd, Xdp};
use rwgate_lab::{CORE_MAC, Gateway, Ip, Lab, Mode, Namespace, Wire, mac_text};
use rwgate_pdpe::load::{Load, Report, Workload};

use crate::{
    figures::{Samples, real},
    nftables::{self, Translation},
    sender::Frames,
    yardsticks::Yardsticks,
};

/// Packets in one run, unless there are more flows.
const PACKETS: usize = 100_000;
pub(crate) const WINDOW: usize = 2048;

pub(crate) enum Site {
    Bare(Lab),
    Rwgate(Box<Gateway>),
}

pub(crate) struct Contestant {
    wire: Wire,
    /// `None` for a baseline, which drops everything at the hook.
    sink: Option<Yardsticks>,
    pub(crate) own: Option<Yardsticks>,
    pub(crate) site: Site,
}

/// Installs sessions over Diameter, as in production.
pub(crate) fn install(
    server: &rwgate_pdpe::Client,
    workload: Workload,
    sessions: std::ops::Range<u32>,
    window: usize,
) -> Report {
    let report = Load { client: server, workload, window }
        .install(sessions, |_, _| {})
        .expect("the peer answers");
    assert_eq!(report.succeeded, report.requests, "{report:?}");
    report
}

/// An agent with room for `sessions` of the workload, and none installed.
pub(crate) fn prepare_agent(mode: Mode, workload: Workload, sessions: u32) -> Gateway {
    let rules = sessions * u32::try_from(workload.install(0).rules.len()).expect("a few") + 10_000;
    let pool: Vec<_> = (1..=8)
        .map(|host| {
            if workload.ipv6 { format!("2001:db8:c:1::{host}") } else { format!("198.19.1.{host}") }
        })
        .collect();
    let napt = if workload.bindings {
        format!("[napt]\ncore = {pool:?}\nports = '2000-31999'")
    } else {
        String::new()
    };
    Gateway::prepare(mode, &format!("[dataplane]\nmax_rules = {rules}\n{napt}"))
}

impl Site {
    fn lab(&self) -> &Lab {
        match self {
            Self::Bare(lab) => lab,
            Self::Rwgate(gateway) => &gateway.lab,
        }
    }
}

impl Contestant {
    fn on(site: Site, own: Option<Yardsticks>) -> Self {
        let lab = site.lab();
        lab.gateway.ip("route add 100.64.0.0/10 via 198.18.0.2\nroute add 2001:db8:1000::/36 via 2001:db8:a::2");
        for ip in Ip::BOTH {
            lab.gateway.ip(&format!(
                "neigh replace {} lladdr {} dev core0",
                ip.core(2, 0).ip(),
                mac_text(CORE_MAC)
            ));
        }
        let sink = Some(Yardsticks::new().attach_xdp("sink", &lab.core, &["eth0"]));
        Self { wire: lab.subscriber.packet_socket("eth0", 0), sink, own, site }
    }

    pub(crate) fn kernel() -> Self {
        Self::on(Site::Bare(Lab::new(Mode::TC_KERNEL)), None)
    }

    pub(crate) fn drop_at_tc() -> Self {
        let plain = Self::kernel();
        Self {
            own: Some(Yardsticks::new().attach_tc_drop(plain.gateway(), "acc0")),
            sink: None,
            ..plain
        }
    }

    pub(crate) fn drop_at_xdp() -> Self {
        let plain = Self::kernel();
        Self {
            own: Some(Yardsticks::new().attach_xdp("drop_xdp", plain.gateway(), &["acc0"])),
            sink: None,
            ..plain
        }
    }

    pub(crate) fn floor(frames: &Frames) -> Self {
        let plain = Self::kernel();
        Self {
            own: Some(Yardsticks::knowing(frames).attach_xdp(
                "floor",
                plain.gateway(),
                &["acc0", "core0"],
            )),
            ..plain
        }
    }

    pub(crate) fn nftables(workload: Workload, sessions: u32, translation: Translation) -> Self {
        let plain = Self::kernel();
        plain.gateway().nft(&nftables::ruleset(workload, sessions, translation));
        if translation == Translation::Tracked {
            plain.gateway().sysctl("netfilter/nf_conntrack_udp_timeout", "3600");
        }
        plain
    }

    pub(crate) fn rwgate(mode: Mode, workload: Workload, sessions: u32) -> Self {
        Self::launch(prepare_agent(mode, workload, sessions), workload, sessions)
    }

    pub(crate) fn launch(mut gateway: Gateway, workload: Workload, sessions: u32) -> Self {
        gateway.launch();
        install(gateway.server(), workload, 0..sessions, WINDOW);
        Self::of(gateway)
    }

    pub(crate) fn of(gateway: Gateway) -> Self {
        Self::on(Site::Rwgate(Box::new(gateway)), None)
    }

    pub(crate) fn gateway(&self) -> &Namespace {
        &self.site.lab().gateway
    }

    pub(crate) fn agent(&mut self) -> &mut Gateway {
        match &mut self.site {
            Site::Rwgate(gateway) => gateway,
            Site::Bare(_) => unreachable!("only rwgate has an agent"),
        }
    }

    /// The packets that rwgate says it has forwarded.
    pub(crate) fn forwarded(&self) -> Option<u64> {
        match &self.site {
            Site::Rwgate(gateway) => {
                Some(gateway.pinned.packets(rwgate_dataplane::layout::Verdict::Forwarded))
            }
            Site::Bare(_) => None,
        }
    }

    /// The XDP program that takes its uplink.
    pub(crate) fn program(&mut self, own: &str) -> ProgramFd {
        let clone = |program: &Xdp| {
            program.fd().expect("it is loaded").try_clone().expect("there are descriptors left")
        };
        match (&self.site, &mut self.own) {
            (Site::Rwgate(gateway), _) => {
                let kind = aya_obj::programs::XdpAttachType::Interface;
                clone(
                    &Xdp::from_pin(gateway.pinned.0.join("rwgate_xdp_up"), kind)
                        .expect("it is pinned"),
                )
            }
            (Site::Bare(_), yardsticks) => {
                clone(yardsticks.as_mut().expect("it has a program").xdp(own))
            }
        }
    }

    /// The nanoseconds for each packet that was delivered, the sender's included.
    pub(crate) fn time(&mut self, frames: &Frames) -> f64 {
        let [times] = self.deliver(frames, |own, count| frames.send([own], count));
        times.mean()
    }

    /// The same, less those of a baseline. Their batches alternate, so that both meet the machine
    /// at one speed. The median pair is one in which the hypervisor did not take the CPU away.
    pub(crate) fn cost(&mut self, frames: &Frames, baseline: &Self) -> f64 {
        let [own, sender] =
            self.deliver(frames, |own, count| frames.send([own, &baseline.wire], count));
        own.less(&sender).median()
    }

    /// Charges the first samples for the packets that the sink missed.
    fn deliver<const N: usize>(
        &mut self,
        frames: &Frames,
        send: impl FnOnce(&Wire, usize) -> [Samples; N],
    ) -> [Samples; N] {
        let sink = self.sink.as_mut().expect("a baseline delivers nothing");
        // The last contestant has left the caches full of its own tables.
        frames.send([&self.wire], frames.all.len());
        let count = PACKETS.max(frames.all.len());
        let before = sink.delivered();
        let mut times = send(&self.wire, count);
        let count = count as u64;
        let delivered = sink.delivered() - before;
        assert!(
            delivered >= count / 100 * 99,
            "only {delivered} of {count} packets were delivered"
        );
        times[0].0.iter_mut().for_each(|time| *time *= real(count) / real(delivered));
        times
    }
}
