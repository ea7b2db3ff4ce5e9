//! `rwgate check` reads what people type, and refuses what can never work.

use rwgate_lab::{Gateway, Mode, until};
use rwgate_pdpe::Client;

fn check(gateway: &Gateway, settings: &str) -> (bool, String) {
    gateway.configure(settings);
    let output = gateway.run("check");
    (output.status.success(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

#[test]
fn a_value_that_is_ambiguous_or_can_never_work_is_refused_with_its_remedy() {
    let gateway = Gateway::prepare(Mode::TC_KERNEL, "");
    let rule = "[[predefined]]\nname = 'p'\nfilters = ['permit in ip from any to any']";
    for (settings, words) in [
        ("metering.interval = '5M'", &["minutes", "months"][..]),
        ("dataplane.access = ['acc0, ppp*']", &["dataplane.access", "quotes of its own"]),
        ("dataplane.access = ['acc0', 'ppp+']", &["`*` at the end"]),
        ("dataplane.core = ['core0', 'an-interface-too-long*']", &["15 octets"]),
        (
            "dataplane.access = ['acc0', 'eth*']\ndataplane.core = ['core0', 'eth1*']",
            &["both sides"],
        ),
        ("pull.application = 'gx'", &["pull.application"]),
        ("metering.file = 'state/sessions.db'", &["the store's"]),
        ("diameter.peer = [{ host = 'pd', connect = '[fe80::1]' }]", &["fe80::1"]),
        ("diameter.peer = [{ host = 'pd', allow = ['::1/128'] }]", &["diameter.listen"]),
        ("napt.core = ['127.0.0.1']", &["napt.core"]),
        ("control.group = 'no such group'", &["control.group"]),
        ("control.metrics = '127.0.0.1:3868'", &["control.metrics"]),
        ("metering.file = 'nowhere/usage.jsonl'", &["metering.file"]),
        ("diameter.listen = ['pe.lab.example']", &["not a name"]),
        (&format!("{rule}\nqci = 200"), &["qci 200"]),
        (
            &format!("{rule}\nuplink = {{ max = '1M', guaranteed = '2M' }}"),
            &["guaranteed is above max"],
        ),
    ] {
        let (passes, said) = check(&gateway, settings);
        assert!(!passes && words.iter().all(|word| said.contains(word)), "{settings}: {said}");
    }
}

#[test]
fn plain_words_units_names_and_uris_are_read() {
    for connect in ["localhost:3870", "aaa://localhost:3870;transport=tcp", "127.0.0.1:3870"] {
        let mut gateway = Gateway::prepare(Mode::TC_KERNEL, "");
        let settings = format!(
            "diameter.peer = [
                {{ host = 'pd.lab.example', application = 'RW', connect = '{connect}' }},
                {{ host = 'pcrf.lab.example', application = 'Gx' }},
            ]
            dataplane = {{ attach = 'TC', forward = 'Kernel', unmatched = 'DROP' }}
            admission = {{ uplink = '10M', downlink = '10 Mb/s' }}
            log.level = 'INFO'
            predefined = [{{ name = 'p', filters = ['permit in ip from any to any'], uplink.max = '512k' }}]"
        );
        let (passes, said) = check(&gateway, &settings);
        assert!(passes, "{said}");
        let _server = gateway.lab.gateway.run(|| Client::listen("tcp://127.0.0.1:3870")).unwrap();
        gateway.launch();
        until("the peer is up", || gateway.json("status")["peers"][0]["state"] == "open");
        let capacity = &gateway.json("status")["capacity"]["reservable_bps"];
        assert_eq!([&capacity["uplink"], &capacity["downlink"]], [10_000_000; 2]);
    }
}
