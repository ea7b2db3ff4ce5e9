//! Crashes, restarts and upgrades, under traffic.

use std::{fs, process::Command};

use aya::maps::{Array, Map, MapData};
use rwgate_dataplane::layout::{Settings, Verdict};
use rwgate_lab::{
    Gateway, Ip, Mode, NAPT,
    chaos::{self, Stream, under_traffic},
    output, seeded,
    steps::{Bound, Ends, bind, install},
};

use crate::refusal;

#[test]
fn sigkills_under_traffic_and_churn_lose_nothing() {
    for mode in [Mode::XDP_DIRECT, Mode::TC_KERNEL] {
        let report = chaos::run(mode, 6, seeded());
        assert!(
            report.is_clean() && report.decisions > 50 && report.permitted_packets > 100,
            "{report:?}"
        );
    }
}

/// A plain call, a latched one, a tracked connection, an empty bucket, and a flow that no rule permits.
struct Calls {
    plain: Ends,
    latched: Ends,
    ports: Bound,
    spent: Ends,
    forbidden: Ends,
}

impl Calls {
    fn place(gateway: &Gateway) -> Self {
        let [plain, spent, forbidden] =
            [5000, 5002, 5004].map(|port| Ends::new(gateway, Ip::V4, port));
        let latched = Ends::across(gateway, Ip::V6, Ip::V4, 7000);
        gateway.push(install("plain", &format!("{}\nfirewall = 'stateful'", plain.filter())));
        gateway.push(install(
            "spent",
            &format!("{}\nqos = {{ max = '1 bit/s', burst = 1 }}", spent.filter()),
        ));
        let ports =
            bind(gateway, "latched", Ip::V6.access(9, 9), latched.far.address, "latch = 'latch'");
        ports.carries(&latched.near, &latched.far);
        drop((plain.up(), spent.up()));
        Self { plain, latched, ports, spent, forbidden }
    }

    /// Only downlink is sent, so a lost latch or connection could not mend itself.
    #[track_caller]
    fn survive(&self, upset: impl FnOnce()) -> u64 {
        let streams = [
            Stream {
                from: &self.plain.far,
                to: self.plain.near.address,
                receiver: &self.plain.near,
            },
            Stream { from: &self.latched.far, to: self.ports.core, receiver: &self.latched.near },
            Stream {
                from: &self.spent.near,
                to: self.spent.far.address,
                receiver: &self.spent.far,
            },
            Stream {
                from: &self.forbidden.near,
                to: self.forbidden.far.address,
                receiver: &self.forbidden.far,
            },
        ];
        let (sent, arrived) = under_traffic(&streams, upset);
        assert!(sent > 0);
        assert_eq!(arrived, [sent, sent, 0, 0]);
        sent
    }
}

/// The ids of the programs that the links run.
fn programs(gateway: &Gateway) -> Vec<u64> {
    let links =
        fs::read_dir(gateway.pinned.0.join("links")).unwrap().map(|link| link.unwrap().path());
    let mut ids: Vec<_> = links
        .map(|link| {
            output(Command::new("bpftool").args(["--json", "link", "show", "pinned"]).arg(link), "")
        })
        .map(|shown| {
            serde_json::from_str::<serde_json::Value>(&shown).unwrap()["prog_id"].as_u64().unwrap()
        })
        .collect();
    ids.sort_unstable();
    ids
}

fn downlink_packets(gateway: &Gateway) -> u64 {
    gateway.session("plain")["rules"][0]["usage"]["traffic"]["downlink"]["packets"]
        .as_u64()
        .unwrap()
}

#[test]
fn an_upgrade_swaps_the_programs_and_carries_all_state_into_maps_of_another_size() {
    for mode in Mode::each() {
        let mut gateway = Gateway::with(mode, NAPT);
        let calls = Calls::place(&gateway);
        let state_id = gateway.json("status")["origin_state_id"].clone();
        gateway.program = gateway.copy_program("new-rwgate");
        let other_hook =
            if mode.is_xdp() { "attach = 'tc'" } else { "attach = 'auto'\nforward = 'direct'" };
        let mut sent = 0;
        for (change, maps) in [
            ("", "adopted"),
            ("max_rules = 9000\nmax_connections = 99", "resized"),
            (other_hook, "resized"),
        ] {
            let before = programs(&gateway);
            sent += calls.survive(|| {
                gateway.stop();
                gateway.configure(&format!("{NAPT}[dataplane]\n{change}"));
                gateway.launch();
            });
            assert!(gateway.agent().log().contains(maps));
            assert!(programs(&gateway)[0] > *before.last().unwrap(), "an old program still runs");
            assert_eq!(
                (downlink_packets(&gateway), &gateway.json("status")["origin_state_id"]),
                (sent, &state_id)
            );
        }
    }
}

#[test]
fn a_failed_upgrade_leaves_the_old_programs_running() {
    let mut gateway = Gateway::with(Mode::XDP_DIRECT, NAPT);
    gateway.lab.gateway.ip("tuntap add mode tun name bare");
    let calls = Calls::place(&gateway);
    let before = programs(&gateway);
    gateway.stop();
    let mut sent = 0;
    for (change, cause) in [
        ("max_rules = 2", "the stored sessions do not fit"),
        // The first two of these fail after the first interfaces have the new programs.
        ("core = ['core0', 'bare']\nunmatched = 'pass'", "cannot attach XDP"),
        ("core = ['core0', 'bare']\nmax_rules = 9000", "cannot attach XDP"),
        ("core = ['core0', 'bare']\n[napt]\ncore = ['198.19.7.7']", "cannot attach XDP"),
    ] {
        let pools = if change.contains("[napt]") { "" } else { NAPT };
        gateway.configure(&format!("{pools}[dataplane]\n{change}"));
        sent += calls.survive(|| assert!(refusal(&gateway, "run", 1).contains(cause)));
        assert_eq!(programs(&gateway), before);
    }
    gateway.configure(NAPT);
    gateway.launch();
    assert_eq!(downlink_packets(&gateway), sent);
}

#[test]
fn maps_of_another_layout_are_replaced_without_a_lost_packet() {
    for mode in [Mode::XDP_DIRECT, Mode::TC_KERNEL] {
        let mut gateway = Gateway::with(mode, NAPT);
        let plain = Ends::new(&gateway, Ip::V6, 5000);
        let bound = Ends::new(&gateway, Ip::V4, 5002);
        gateway.push(install("plain", &plain.filter()));
        let ports = bind(&gateway, "bound", bound.near.address, bound.far.address, "");
        ports.carries(&bound.near, &bound.far);
        plain.up();
        gateway.kill();
        let mut settings: Array<_, Settings> =
            Map::Array(MapData::from_pin(gateway.pinned.0.join("settings")).unwrap())
                .try_into()
                .unwrap();
        settings
            .set(0, Settings { layout_version: 99, ..settings.get(&0, 0).unwrap() }, 0)
            .unwrap();
        assert!(gateway.text("check").contains("layout 99"));
        let streams = [
            Stream { from: &plain.near, to: plain.far.address, receiver: &plain.far },
            Stream { from: &bound.far, to: ports.core, receiver: &bound.near },
        ];
        let (sent, arrived) = under_traffic(&streams, || gateway.launch());
        assert_eq!(arrived, [sent, sent]);
        assert!(gateway.agent().log().contains("another layout"));
        assert_eq!(gateway.pinned.lookup("settings", 0)["layout_version"], 2);
    }
}

#[test]
fn after_a_reboot_the_maps_are_rebuilt_from_the_store_with_the_same_ports() {
    let mut gateway = Gateway::with(Mode::XDP_DIRECT, NAPT);
    let calls = Calls::place(&gateway);
    let state_id = gateway.json("status")["origin_state_id"].clone();
    gateway.kill();
    gateway.text("detach");
    gateway.launch();
    calls.plain.up();
    calls.ports.carries(&calls.latched.near, &calls.latched.far);
    gateway.drops(Verdict::Unmatched, &calls.forbidden.near, calls.forbidden.far.address);
    assert_eq!(gateway.json("status")["origin_state_id"], state_id);
}
