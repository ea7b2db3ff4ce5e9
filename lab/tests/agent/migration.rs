//! The maps of layout 1 open whole.

use std::fs;

use aya::maps::{Array, Map, MapData};
use rwgate_dataplane::layout::Settings;
use rwgate_lab::{
    Gateway, Ip, Mode, NAPT, binary,
    chaos::{Stream, under_traffic},
    steps::{Ends, bind, install},
};

/// Has `before` run the gateway, and `age` what it left. Only downlink is sent meanwhile, so a lost
/// latch or connection could not mend itself.
fn upgrade(mode: Mode, before: std::path::PathBuf, age: impl Fn(&Gateway)) {
    let mut gateway = Gateway::prepare(mode, NAPT);
    gateway.program = before;
    gateway.launch();
    let [tracked, latched, empty, forbidden] =
        [5000, 5002, 5004, 5006].map(|port| Ends::new(&gateway, Ip::V4, port));
    gateway.push(install("tracked", &format!("{}\nfirewall = 'stateful'", tracked.filter())));
    gateway.push(install(
        "empty",
        &format!("{}\nqos = {{ max = '1 bit/s', burst = 1 }}", empty.filter()),
    ));
    let ports =
        bind(&gateway, "latched", Ip::V4.access(9, 9), latched.far.address, "latch = 'latch'");
    ports.carries(&latched.near, &latched.far);
    drop((tracked.up(), tracked.down(), empty.down()));
    let streams = [
        Stream { from: &tracked.far, to: tracked.near.address, receiver: &tracked.near },
        Stream { from: &latched.far, to: ports.core, receiver: &latched.near },
        Stream { from: &empty.far, to: empty.near.address, receiver: &empty.near },
        Stream { from: &forbidden.far, to: forbidden.near.address, receiver: &forbidden.near },
    ];
    let (sent, arrived) = under_traffic(&streams, || {
        gateway.stop();
        age(&gateway);
        gateway.program = binary("rwgate");
        gateway.launch();
    });
    assert_eq!(arrived, [sent, sent, 0, 0]);
    assert!(gateway.agent().log().contains("migrated"));
    assert_eq!(
        gateway.session("tracked")["rules"][0]["usage"]["traffic"]["downlink"]["packets"],
        sent + 1
    );
    assert_eq!(gateway.pinned.lookup("settings", 0)["layout_version"], 2);
    gateway.stop();
    gateway.text("detach");
    assert!(!gateway.pinned.0.exists(), "a pin of layout 1 is left");
}

/// The layout's own test holds the records that are read against the released ones.
#[test]
fn counters_buckets_latches_and_connections_are_migrated_from_the_maps_of_layout_1() {
    for mode in Mode::each() {
        upgrade(mode, binary("rwgate"), |gateway| {
            let pin = |name| gateway.pinned.0.join(name);
            for (now, then) in
                [("hash_buckets", "shelves"), ("action_sets", "treatments"), ("ports", "xdp_ports")]
            {
                fs::rename(pin(now), pin(then)).unwrap();
            }
            for new in ["routing", "interfaces", "receivers", "masqueraded"] {
                fs::remove_file(pin(new)).unwrap();
            }
            let mut settings: Array<_, Settings> =
                Map::Array(MapData::from_pin(pin("settings")).unwrap()).try_into().unwrap();
            settings
                .set(0, Settings { layout_version: 1, ..settings.get(&0, 0).unwrap() }, 0)
                .unwrap();
        });
    }
}

#[test]
#[ignore = "needs the `rwgate` of release 0.1, which RWGATE_RELEASED names"]
fn the_released_agents_maps_are_migrated_under_traffic() {
    let released =
        std::env::var_os("RWGATE_RELEASED").expect("CANNOT RUN: RWGATE_RELEASED is not set");
    for mode in Mode::each() {
        upgrade(mode, released.clone().into(), |_| {});
    }
}
