//! The maps of layout 1 open whole.

use std::{fs, net::SocketAddr, path::PathBuf};

use aya::maps::{Array, Map, MapData};
use rwgate_dataplane::layout::Settings;
use rwgate_lab::{
    Gateway, Ip, Mode, NAPT, binary,
    chaos::{Stream, under_traffic},
    steps::{Bound, Ends, bind, install, rule, step},
};

/// Has `before` run the gateway, and `age` what it left. Only downlink is sent meanwhile, so a lost
/// latch or connection could not mend itself. Then `afterwards` gets the latched call.
fn upgrade(
    mode: Mode,
    before: PathBuf,
    age: impl Fn(&Gateway),
    afterwards: impl Fn(&mut Gateway, &Ends, Bound),
) {
    let mut gateway = Gateway::prepare(mode, NAPT);
    gateway.program = before;
    gateway.launch();
    let [tracked, latched, empty, limited, forbidden] =
        [5000, 5002, 5004, 5006, 5008].map(|port| Ends::new(&gateway, Ip::V4, port));
    let across = Ends::across(&gateway, Ip::V6, Ip::V4, 5010);
    let one_packet = "qos = { max = '1 bit/s', burst = 1 }";
    gateway.push(install("tracked", &format!("{}\nfirewall = 'stateful'", tracked.filter())));
    gateway.push(install("empty", &format!("{}\n{one_packet}", empty.filter())));
    gateway.push(step("pir", "limited", &format!("{one_packet}{}", rule("r", &limited.filter()))));
    let ports =
        bind(&gateway, "latched", Ip::V4.access(9, 9), latched.far.address, "latch = 'latch'");
    ports.carries(&latched.near, &latched.far);
    let ports_across = bind(&gateway, "across", across.near.address, across.far.address, "");
    ports_across.carries(&across.near, &across.far);
    drop((tracked.up(), tracked.down(), empty.down(), limited.down()));
    let bindings = |gateway: &Gateway| {
        ["latched", "across"].map(|name| {
            let mut session = gateway.session(name);
            serde_json::json!([session["rules"][0]["bindings"].take(), session["latches"].take()])
        })
    };
    let bindings_before = bindings(&gateway);
    assert!(bindings_before[0].to_string().contains(&latched.near.address.to_string()));

    let streams = [
        downlink(&tracked, tracked.near.address),
        downlink(&latched, ports.core),
        downlink(&across, ports_across.core),
        downlink(&empty, empty.near.address),
        downlink(&limited, limited.near.address),
        downlink(&forbidden, forbidden.near.address),
    ];
    let (sent, arrived) = under_traffic(&streams, || {
        gateway.stop();
        age(&gateway);
        gateway.program = binary("rwgate");
        gateway.launch();
    });
    println!("{mode:?}: {sent} packets in each stream, of which {arrived:?} arrived");
    assert_eq!(arrived, [sent, sent, sent, 0, 0, 0]);
    assert!(gateway.agent().log().contains("migrated"));
    let counted = |name, counter: &str| {
        gateway.session(name)["rules"][0]["usage"]["traffic"]["downlink"][counter].as_u64()
    };
    assert_eq!(
        ["tracked", "latched", "across"].map(|name| counted(name, "packets")),
        [Some(sent + 1); 3]
    );
    assert_eq!(["empty", "limited"].map(|name| counted(name, "rate_drops")), [Some(sent); 2]);
    assert_eq!(bindings(&gateway), bindings_before);
    assert_eq!(gateway.pinned.lookup("settings", 0)["layout_version"], 2);
    gateway.stop();
    gateway.text("detach");
    assert!(!gateway.pinned.0.exists(), "a pin of layout 1 is left");
    afterwards(&mut gateway, &latched, ports);
}

fn downlink(ends: &Ends, to: SocketAddr) -> Stream<'_> {
    Stream { from: &ends.far, to, receiver: &ends.near }
}

/// The layout's own test holds the records that are read against the released ones.
#[test]
fn counters_buckets_latches_and_connections_are_migrated_from_the_maps_of_layout_1() {
    for mode in Mode::each() {
        upgrade(mode, binary("rwgate"), pose_as_layout_1, |_, _, _| {});
    }
}

fn pose_as_layout_1(gateway: &Gateway) {
    let pin = |name| gateway.pinned.0.join(name);
    for (now, then) in
        [("hash_buckets", "shelves"), ("action_sets", "treatments"), ("ports", "xdp_ports")]
    {
        fs::rename(pin(now), pin(then)).unwrap();
    }
    for new in [
        "routing",
        "interfaces",
        "receivers",
        "masqueraded",
        "pool",
        "gateway_ports",
        "next_hops",
        "next_hop_epochs",
        "renewals",
        "slow_work",
    ] {
        fs::remove_file(pin(new)).unwrap();
    }
    let mut settings: Array<_, Settings> =
        Map::Array(MapData::from_pin(pin("settings")).unwrap()).try_into().unwrap();
    settings.set(0, Settings { layout_version: 1, ..settings.get(&0, 0).unwrap() }, 0).unwrap();
}

#[test]
#[ignore = "needs the first release's `rwgate`: `cargo xtask upgrade`"]
fn the_released_agent_is_upgraded_under_traffic_and_says_why_it_cannot_take_the_store_back() {
    let released =
        std::env::var_os("RWGATE_RELEASED").expect("CANNOT RUN: RWGATE_RELEASED is not set");
    let go_back = |gateway: &mut Gateway, call: &Ends, ports: Bound| {
        gateway.launch();
        gateway.kill();
        gateway.program = released.clone().into();
        let error = crate::refusal(gateway, "run", 1);
        assert!(
            error.contains("has format 2") && error.contains("run the newer rwgate"),
            "{error}"
        );
        ports.carries(&call.near, &call.far);
        gateway.program = binary("rwgate");
        gateway.launch();
        assert_eq!(gateway.json("sessions").as_array().unwrap().len(), 5);
    };
    for mode in Mode::each() {
        upgrade(mode, released.clone().into(), |_| {}, go_back);
    }
}
