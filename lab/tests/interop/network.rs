//! The signalling network: links beside the lab's, and the agent's peers on them.

use rwgate_diameter::Origin;
use rwgate_lab::{Gateway, Namespace, until};
use rwgate_pdpe::{Client, Options};

use crate::call::POLICY;

/// Joins two namespaces by a link that is called `name` in both.
pub(crate) fn join(name: &str, ends: [(&Namespace, &str); 2]) {
    ends[0].0.ip(&format!("link add {name} type veth peer name {name} netns {}", ends[1].0.path()));
    for (namespace, address) in ends {
        namespace.ip(&format!("address add {address} dev {name}\nlink set {name} up"));
    }
    for (namespace, _) in ends {
        namespace.wait_for_link(name);
    }
}

pub(crate) fn listening(host: &str, url: &str) -> Options {
    let origin = Origin::new(host, "lab.example").unwrap();
    Options { origin, listen: Some(url.parse().unwrap()), ..Options::default() }
}

/// Our own policy server, which grants [`POLICY`].
pub(crate) fn serve(namespace: &Namespace, options: Options) -> Client {
    namespace.run(|| Client::start(options, POLICY.parse().unwrap())).unwrap()
}

/// Waits until the agent would send a request to any of its peers.
pub(crate) fn wait_for_peers(gateway: &Gateway) {
    until("every peer is open", || {
        let status = gateway.json("status");
        status["peers"].as_array().unwrap().iter().all(|peer| peer["state"] == "open")
    });
}

/// Opens a pulled session that must be granted, and returns its id.
#[track_caller]
pub(crate) fn open(gateway: &Gateway, arguments: &str) -> String {
    gateway.text(&format!("session open {arguments}")).trim().into()
}

/// Writes a request that has every field that the access system can give, and returns the option
/// that names it.
pub(crate) fn every_fact(gateway: &Gateway, application: &str) -> String {
    let request = serde_json::json!({
        "application": application,
        "access": {
            "addresses": ["198.18.0.3", "2001:db8:a::3"], "address_realm": "access",
            "user": "alice", "imsi": "001010123456789", "msisdn": "15555550100",
            "sip_uri": "sip:alice@lab.example", "nai": "alice@lab.example", "private_id": "a1",
            "equipment": { "kind": "mac", "value": "abcdef" }, "apn": "internet",
            "logical_access_id": "line-7", "physical_access_id": "port-7", "ip_can_type": 0,
            "rat_type": 6, "negotiated_qos_profile": "99-0b921f7396fefe742b1040",
            "sgsn_mcc_mnc": "00101", "sgsn_addresses": ["192.0.2.7", "2001:db8::7"],
            "bearer_control_mode": 2, "network_request_support": true,
        },
        "bearer": {
            "id": "b1", "operation": "establishment", "ims_signalling": false, "qci": 2,
            "flows": ["permit in 17 from 198.18.0.3 to 198.19.0.2 6003"],
            "tft": [{
                "filter": "permit out 17 from 198.19.0.2 to 198.18.0.3", "precedence": 1,
                "tos": { "value": 184, "mask": 252 },
            }],
            "max_uplink_bps": 128_000, "max_downlink_bps": 128_000,
            "guaranteed_uplink_bps": 64_000, "guaranteed_downlink_bps": 64_000,
        },
    });
    let file = gateway.path("request.json");
    std::fs::write(&file, request.to_string()).unwrap();
    format!("--request {}", file.display())
}
