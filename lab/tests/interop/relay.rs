//! One policy server and two gateways, which know only a freeDiameter relay.

use std::fs;

use rwgate_dataplane::layout::Verdict;
use rwgate_diameter::{Origin, PeerState, ResultCode, TlsFiles, avp};
use rwgate_lab::{Gateway, Ip, Mode, Namespace, Process, until};
use rwgate_pdpe::{Answer, Client, Options};

use crate::{
    authority::Authority,
    call::{AF41, Call, EF, gate},
    network::{join, open, serve, wait_for_peers},
};

fn gateway(hub: &Namespace, number: u8) -> Gateway {
    let mut gateway = Gateway::prepare(
        Mode::TC_KERNEL,
        &format!(
            "pull.realm = 'policy.example'
             [diameter]
             origin_host = 'pe{number}.access.example'
             origin_realm = 'access.example'
             listen = []
             max_reconnect = '250ms'
             [[diameter.peer]]
             host = 'relay.lab.example'
             realm = 'lab.example'
             connect = 'tcp://198.19.{number}.1:3868'"
        ),
    );
    let [near, far] = [1, 2].map(|host| format!("198.19.{number}.{host}/24"));
    join(&format!("ctl{number}"), [(hub, &near), (&gateway.lab.gateway, &far)]);
    gateway.launch();
    gateway
}

/// It takes only the peers that it lists, and wants a certificate even without TLS. The peers
/// call it: nothing listens on their ports.
fn relay(hub: &Namespace, files: &TlsFiles) -> Process {
    let [certificate, key, ca] = [&files.certificate, &files.key, &files.ca].map(|at| at.display());
    let config = files.ca.with_file_name("relay.conf");
    let text = format!(
        r#"Identity = "relay.lab.example"; Realm = "lab.example";
           Port = 3868; SecPort = 0; No_SCTP; No_IPv6;
           ListenOn = "198.19.1.1"; ListenOn = "198.19.2.1";
           TLS_Cred = "{certificate}", "{key}"; TLS_CA = "{ca}";
           ConnectPeer = "pd.policy.example" {{ No_TLS; ConnectTo = "198.19.1.1"; Port = 3869; }};
           ConnectPeer = "pe1.access.example" {{ No_TLS; ConnectTo = "198.19.1.2"; }};
           ConnectPeer = "pe2.access.example" {{ No_TLS; ConnectTo = "198.19.2.2"; }};"#
    );
    fs::write(&config, text).unwrap();
    let mut command = hub.command("freeDiameterd");
    Process::spawn(command.arg("--config").arg(&config), &config.with_extension("log"))
}

/// Sends a step as if it had come through a proxy that keeps its state in the message.
#[track_caller]
fn send(server: &Client, number: usize, step: &str) -> Answer {
    let to = format!("gateway = 'pe{number}.access.example'\nrealm = 'access.example'");
    let mut request = server.build(format!("{to}\n{step}")).unwrap();
    for proxy in ["inner.policy.example", "outer.policy.example"] {
        request.group(avp::PROXY_INFO, |info| {
            info.text(avp::PROXY_HOST, proxy).octets(avp::PROXY_STATE, [0, 255, 7]);
        });
    }
    let request = request.finish();
    let answer = server.send_raw(request.clone()).unwrap();
    let origin = answer.message.get(avp::ORIGIN_HOST).unwrap().text().unwrap();
    assert_eq!(origin, format!("pe{number}.access.example"), "{answer}");
    let [sent, returned] = [&request, &answer.message]
        .map(|message| message.every(avp::PROXY_INFO).map(|info| info.data()).collect::<Vec<_>>());
    assert_eq!(sent, returned);
    answer
}

#[test]
fn one_server_drives_two_gateways_by_destination_host_also_after_the_relay_restarts() {
    let hub = Namespace::new();
    let authority = Authority::new("lab");
    let files = authority.issue("relay.lab.example");
    let gateways = [1, 2].map(|n| gateway(&hub, n));
    let options = Options {
        origin: Origin::new("pd.policy.example", "policy.example").unwrap(),
        connect: Some("tcp://198.19.1.1:3868".parse().unwrap()),
        ..Options::default()
    };
    let server = serve(&hub, options);
    let start_relay = || {
        let relay = relay(&hub, &files);
        until("the relay has its peers", || relay.log().matches("-> 'STATE_OPEN'").count() >= 3);
        gateways.iter().for_each(wait_for_peers);
        until("the server is open", || server.status().peers[0].state == PeerState::Open);
        relay
    };
    let push = |number, step: &str| {
        let answer = send(&server, number, step);
        assert!(answer.is_success(), "{answer}");
    };
    let running = start_relay();

    let [one, two] = gateways.each_ref().map(|gateway| Call::new(gateway, Ip::V4, 2));
    push(1, &one.pir());
    one.passes(EF);
    two.is_dropped(Verdict::Unmatched);
    assert_eq!(send(&server, 2, &gate("enabled")).result_code(), ResultCode::UNKNOWN_SESSION_ID);
    push(2, &two.pir());
    push(1, &gate("disabled"));
    one.is_dropped(Verdict::GateClosed);
    two.passes(EF);
    let pulled = open(&gateways[1], "--address 198.18.0.3");
    assert_eq!(server.next_ccr().unwrap().session_id, pulled);

    drop(running);
    for gateway in &gateways {
        until("the relay is missed", || gateway.json("status")["peers"][0]["state"] != "open");
    }
    one.is_dropped(Verdict::GateClosed);
    two.passes(EF);

    let _running = start_relay();
    push(1, &gate("enabled"));
    push(2, &gate("disabled"));
    one.passes(EF);
    two.is_dropped(Verdict::GateClosed);
    Call::new(&gateways[1], Ip::V4, 3).passes(AF41);
    gateways[1].text(&format!("session close {pulled}"));
    let end = server.next_ccr().unwrap().message;
    assert_eq!(end.get(avp::DESTINATION_HOST).unwrap().text(), Ok("pd.policy.example"));
    assert_eq!(end.get(avp::ROUTE_RECORD).unwrap().text(), Ok("pe2.access.example"));
}
