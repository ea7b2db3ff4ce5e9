//! A PD-PE on Erlang/OTP's diameter, which holds each message to the Recommendation's grammar.

use std::{
    fs,
    net::{IpAddr, SocketAddr},
};

use rwgate_dataplane::layout::Verdict;
use rwgate_lab::{Gateway, Ip, Mode, NAPT, packet::octets, until};
use serde_json::{Value, json};

use crate::{
    call::{AF41, Call, EF},
    network::{every_fact, open, wait_for_peers},
    scripted::{Scripted, script},
};

const INITIAL: &str = "'PI-Request-Type' => 1, 'PI-Request-Number' => 0";
const RE_AUTH: &str = "'Re-Auth-Request-Type' => 0";
const VOICE: &str = r#"
    'Flow-Description' => ["permit in 17 from 198.18.0.2 5004 to 198.19.0.2 6002",
                           "permit out 17 from 198.19.0.2 6002 to 198.18.0.2 5004"],
    'QoS-Information' => [#{'QoS-Class-Identifier' => [1], 'Max-Requested-Bandwidth-UL' => [8000],
                            'Traffic-Descriptor-UL' => [#{'Maximum-Burst-Size' => [3000]}]}]"#;

struct Erlang(Scripted);

impl Erlang {
    fn start(gateway: &Gateway, role: &str, dictionary: &str) -> Self {
        fs::write(gateway.path("rw.dia"), dictionary).unwrap();
        let mut command = gateway.lab.gateway.command("escript");
        command.arg(script("pdpe.escript")).args(["rw.dia", role, "3868"]);
        Self(Scripted::start(command.current_dir(gateway.path("")), &gateway.path("erlang.log")))
    }

    fn connect(gateway: &Gateway, dictionary: &str) -> Self {
        let mut erlang = Self::start(gateway, "connect", dictionary);
        assert_eq!(erlang.0.next("up")["product"], "rwgate");
        erlang
    }

    fn send(&mut self, command: &str, session: &str, avps: &[&str]) -> Value {
        let session = format!("'Session-Id' => \"{session}\"");
        self.0.tell(&format!("{{'{command}', #{{{}}}}}.", [&[&*session], avps].concat().join(",")));
        self.0.next("answer")
    }

    #[track_caller]
    fn ask(&mut self, command: &str, session: &str, avps: &[&str]) -> Value {
        faultless(self.send(command, session, avps))
    }

    #[track_caller]
    fn push(&mut self, command: &str, session: &str, avps: &[&str]) -> Value {
        let answer = self.ask(command, session, avps);
        assert_eq!(answer["Result-Code"], json!([2001]), "{answer}");
        answer
    }

    #[track_caller]
    fn ccr(&mut self, kind: u32) -> Value {
        let request = faultless(self.0.next("request"));
        assert_eq!(request["CC-Request-Type"], kind, "{request}");
        request
    }

    fn grant(&mut self, avps: &[&str]) {
        self.0.tell(&format!("{{grant, #{{{}}}}}.", avps.join(",")));
        self.0.next("granting");
    }
}

fn dictionary() -> String {
    fs::read_to_string(script("rw.dia")).unwrap()
}

#[track_caller]
fn faultless(message: Value) -> Value {
    assert_eq!(message["faults"], json!([]), "{message}");
    message
}

fn install(members: &[&str]) -> String {
    format!(
        "'Charging-Rule-Install' => [#{{'Charging-Rule-Definition' =>
            [#{{'Charging-Rule-Name' => \"voice\", {}}}]}}]",
        members.join(",")
    )
}

/// Binding-Information for endpoints of one family.
fn binding(ends: &[SocketAddr]) -> String {
    let (list, field, lead) = if ends[0].is_ipv4() {
        ("V4-Transport-Address", "Framed-IP-Address", &[][..])
    } else {
        ("V6-Transport-Address", "Framed-IPv6-Prefix", &[0, 128][..])
    };
    let end = |end: &SocketAddr| {
        let address = [lead, &octets(end.ip())].concat();
        format!("#{{'{field}' => {address:?}, 'Port-Number' => {}}}", end.port())
    };
    let ends = ends.iter().map(end).collect::<Vec<_>>().join(",");
    format!("'Binding-Information' => [#{{'Binding-Input-List' => #{{'{list}' => [{ends}]}}}}]")
}

fn output_list(message: &Value) -> Vec<SocketAddr> {
    let list = message["Binding-Information"][0]["Binding-Output-List"][0].as_object().unwrap();
    let end = |end: &Value| {
        let address = match end.get("Framed-IPv6-Prefix") {
            Some(prefix) => {
                let prefix: [u8; 18] = serde_json::from_value(prefix.clone()).unwrap();
                IpAddr::from(*prefix.last_chunk::<16>().unwrap())
            }
            None => {
                serde_json::from_value::<[u8; 4]>(end["Framed-IP-Address"].clone()).unwrap().into()
            }
        };
        SocketAddr::new(address, serde_json::from_value(end["Port-Number"].clone()).unwrap())
    };
    list.values().flat_map(|ends| ends.as_array().unwrap()).map(end).collect()
}

#[test]
fn a_pushed_call_is_reserved_committed_policed_synchronised_and_aborted() {
    let gateway = Gateway::with(Mode::XDP_DIRECT, "metering.charging_address = '192.0.2.1'");
    let mut erlang = Erlang::connect(&gateway, &dictionary());
    let call = Call::new(&gateway, Ip::V4, 2);
    let proxy = r#"'Proxy-Info' => [#{'Proxy-Host' => "proxy.lab.example", 'Proxy-State' => "7"}]"#;
    let rule = install(&[VOICE, "'Flow-Status' => [3]", "'AF-Charging-Identifier' => [\"icid\"]"]);
    let pia = erlang.push("PIR", "pd;1", &[INITIAL, &rule, proxy]);
    assert_eq!(
        pia["Proxy-Info"],
        json!([{ "Proxy-Host": "proxy.lab.example", "Proxy-State": "7" }])
    );
    assert_eq!(pia["Access-Network-Charging-Address"], json!(["192.0.2.1"]));
    call.is_dropped(Verdict::GateClosed);

    erlang.push("RAR", "pd;1", &[RE_AUTH, &install(&["'Flow-Status' => [2]"])]);
    call.passes(EF);
    gateway.pinned.expect(Verdict::RuleRate, || {
        (0..50).for_each(|_| call.near.send(call.far.address, &[0; 1000]));
    });

    let raa = erlang.push("RAR", "pd;1", &[RE_AUTH, "'Event-Trigger' => [10]"]);
    assert_eq!(raa["Event-Trigger"], json!([10]));
    let flows = &erlang.ccr(2)["Traffic-Information"][0];
    assert_eq!(flows["Flow-Description"].as_array().unwrap().len(), 2, "{flows}");

    erlang.push("ASR", "pd;1", &["'Abort-Cause' => [0]"]);
    call.is_dropped(Verdict::Unmatched);
}

#[test]
fn a_stateless_session_follows_its_class_and_every_refusal_fits_its_grammar() {
    let gateway = Gateway::start(Mode::TC_KERNEL);
    let mut erlang = Erlang::connect(&gateway, &dictionary());
    let call = Call::new(&gateway, Ip::V4, 2);
    let class = r#"'Auth-Session-State' => [1], 'Class' => ["state"]"#;
    let pia = erlang.push("PIR", "pd;any", &[INITIAL, class, &install(&[VOICE])]);
    assert_eq!(pia["Class"], json!(["state"]));
    call.passes(EF);
    let update = "'PI-Request-Type' => 2, 'PI-Request-Number' => 1";
    erlang.push("PIR", "pd;other", &[update, class, &install(&["'Flow-Status' => [3]"])]);
    call.is_dropped(Verdict::GateClosed);
    erlang.push("PIR", "pd;third", &["'PI-Request-Type' => 3, 'PI-Request-Number' => 2", class]);
    call.is_dropped(Verdict::Unmatched);

    let unknown = r#"'Charging-Rule-Install' => [#{'Charging-Rule-Name' => ["gold"]}]"#;
    let deny = install(&[r#"'Flow-Description' => ["deny in ip from any to any"]"#]);
    for (command, avps, expected) in [
        ("PIR", &[INITIAL, &install(&[VOICE, "'Flow-Status' => [4]"])][..], 5004),
        ("PIR", &[INITIAL, &install(&["'Precedence' => [1]"])], 5005),
        ("PIR", &[INITIAL, &install(&[&binding(&[call.near.address])])], 5021),
        ("PIR", &[INITIAL, &deny], 5062),
        ("PIR", &[INITIAL, unknown], 5142),
        ("PIR", &[INITIAL, "'Destination-Host' => \"other.lab.example\""], 3002),
        ("PIR", &[update], 5002),
        ("RAR", &[RE_AUTH], 5002),
        ("ASR", &[], 5002),
    ] {
        let answer = erlang.ask(command, "pd;refused", avps);
        let places =
            ["/Result-Code/0", "/Result-Code", "/Experimental-Result/0/Experimental-Result-Code"];
        assert_eq!(places.iter().find_map(|at| answer.pointer(at)).unwrap(), expected, "{answer}");
        assert!(answer["Error-Message"][0].is_string(), "{answer}");
    }
    call.is_dropped(Verdict::Unmatched);
}

#[test]
fn pulled_sessions_are_granted_updated_bound_and_closed() {
    let settings = format!(
        "diameter.listen = []
         diameter.peer = [{{ host = 'pd.lab.example', connect = 'tcp://127.0.0.1:3868' }}]
         pull.prefixes = ['198.18.0.2/32']
         {NAPT}"
    );
    let mut gateway = Gateway::prepare(Mode::TC_KERNEL, &settings);
    let mut erlang = Erlang::start(&gateway, "listen", &dictionary());
    gateway.launch();
    wait_for_peers(&gateway);

    let all = r#"'Flow-Description' => ["permit in ip from any to any", "permit out ip from any to any"],
                 'QoS-Information' => [#{'QoS-Class-Identifier' => [2]}]"#;
    erlang.grant(&[&install(&[all]), "'Event-Trigger' => [2]"]);
    let id = open(&gateway, &every_fact(&gateway, "rw"));
    let ccr = erlang.ccr(1);
    assert_eq!(ccr["Framed-IP-Address"], json!([[198, 18, 0, 3]]));
    assert_eq!(ccr["Traffic-Information"][0]["Logical-Access-Id"], json!(["line-7"]));
    for ip in Ip::BOTH {
        Call::new(&gateway, ip, 3).passes(AF41);
    }
    gateway.text(&format!("session update {id} --rat-type 1 --event rat_change"));
    assert_eq!(erlang.ccr(2)["Event-Trigger"], json!([2]));
    gateway.text(&format!("session close {id}"));
    assert_eq!(erlang.ccr(3)["Termination-Cause"], json!([1]));
    Call::new(&gateway, Ip::V4, 3).is_dropped(Verdict::Unmatched);

    // A CCA cannot be answered, so its binding comes back in a CCR-U.
    let call = Call::new(&gateway, Ip::V4, 2);
    erlang.grant(&[&install(&[VOICE, &binding(&[call.near.address])])]);
    gateway.drops(Verdict::Unmatched, &call.near, call.far.address);
    erlang.ccr(1);
    let public = output_list(&erlang.ccr(2))[0];
    assert_eq!(call.near.reaches(call.far.address, &call.far).from, public);
    call.far.reaches(public, &call.near);
    until("the agent has every answer", || {
        gateway.json("status")["peers"][0]["counters"]["answers_received"] == 5
    });
}

#[test]
fn bindings_from_a_pir_and_a_rar_carry_packets_in_both_families() {
    let gateway = Gateway::with(Mode::XDP_DIRECT, NAPT);
    let mut erlang = Erlang::connect(&gateway, &dictionary());
    for ip in Ip::BOTH {
        let call = Call::new(&gateway, ip, 2);
        let session = format!("pd;{ip:?}");
        let rule = install(&[&binding(&[call.near.address, call.far.address])]);
        let ports = output_list(&erlang.push("PIR", &session, &[INITIAL, &rule]));
        assert_eq!(call.near.reaches(ports[0], &call.far).from, ports[1]);
        assert_eq!(call.far.reaches(ports[1], &call.near).from, ports[0]);

        let moved = gateway.lab.core.udp(ip.core(3, 7000));
        let rule = install(&[&binding(&[call.near.address, moved.address])]);
        assert_eq!(output_list(&erlang.push("RAR", &session, &[RE_AUTH, &rule])), ports);
        assert_eq!(call.near.reaches(ports[0], &moved).from, ports[1]);
    }
}

/// This also shows that the peer is as strict as the other tests take it to be.
#[test]
fn the_letter_of_the_raa_grammar_refuses_only_what_the_procedures_add() {
    let gateway = Gateway::with(Mode::TC_KERNEL, NAPT);
    let lenient = dictionary();
    let literal: Vec<_> = lenient.lines().filter(|line| !line.contains("; departure")).collect();
    let mut erlang = Erlang::connect(&gateway, &literal.join("\n"));
    erlang.push("PIR", "pd;1", &[INITIAL, &install(&[VOICE])]);
    erlang.push("RAR", "pd;1", &[RE_AUTH, &install(&["'Flow-Status' => [3]"])]);
    let bound = install(&[&binding(&[Ip::V4.access(2, 5004)])]);
    let raa = erlang.send("RAR", "pd;1", &[RE_AUTH, &bound]);
    assert_eq!(raa["faults"], json!([{ "result": 5008, "avp": 450 }]));
    let raa = erlang.send("RAR", "pd;1", &[RE_AUTH, "'Event-Trigger' => [10]"]);
    assert_eq!(raa["faults"], json!([{ "result": 5001, "avp": 1006 }]));
}
