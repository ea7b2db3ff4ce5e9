//! Counts what buckets admit. At [`SLOW`], none refills while a test runs.

use rwgate_dataplane::layout::Verdict;
use rwgate_lab::{Gateway, Ip, Mode, Wire, packet::Packet, until};

pub(crate) const SLOW: &str = "'8 bit/s'";

pub(crate) fn to_port(port: u16) -> String {
    format!(
        "filters = ['permit in 6 from any to any {port}', 'permit in 17 from any to any {port}']"
    )
}

pub(crate) struct Probe {
    pub(crate) gateway: Gateway,
    wire: Wire,
    options: Vec<u8>,
}

impl Probe {
    /// One for each mode. Every other one sends IP options, so that its packets take the pipeline
    /// and not the fast path.
    pub(crate) fn each(settings: &str) -> impl Iterator<Item = Self> {
        let ways = Mode::each().zip([vec![1; 4], vec![]].into_iter().cycle());
        ways.map(move |(mode, options)| {
            let gateway = Gateway::with(mode, settings);
            // The core's refusals would be judged too.
            gateway
                .lab
                .core
                .nft("table ip t { chain c { type filter hook input priority 0; drop; }; }");
            let wire = gateway.lab.subscriber.packet_socket("eth0", 0);
            Self { gateway, wire, options }
        })
    }

    /// Sends 20 datagrams of 1,000 octets, and returns how many passed.
    pub(crate) fn udp(&self, port: u16) -> u64 {
        let data = vec![0; 972 - self.options.len()];
        self.passed(Packet::udp(Ip::V4.access(2, 7), Ip::V4.core(2, port), &data))
    }

    /// The same with TCP segments.
    pub(crate) fn tcp(&self, port: u16) -> u64 {
        const ACK: u8 = 0x10;
        let data = vec![0; 960 - self.options.len()];
        self.passed(Packet::tcp(Ip::V4.access(2, 7), Ip::V4.core(2, port), ACK, &data))
    }

    fn passed(&self, packet: Packet) -> u64 {
        let frame = Packet { options: self.options.clone(), ..packet }.uplink();
        let count = |verdict| self.gateway.pinned.packets(verdict);
        let verdicts =
            [Verdict::Forwarded, Verdict::RuleRate, Verdict::BearerRate, Verdict::SessionRate];
        let judged = || verdicts.map(count).iter().sum::<u64>();
        let judged_before = judged();
        let passed_before = count(Verdict::Forwarded);
        (0..20).for_each(|_| self.wire.send(&frame));
        until("every packet is judged", || judged() == judged_before + 20);
        count(Verdict::Forwarded) - passed_before
    }
}
