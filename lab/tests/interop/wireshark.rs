//! What Wireshark makes of a real conversation.

use std::{
    collections::BTreeSet,
    fs,
    os::unix::{fs::PermissionsExt, process::CommandExt},
    process::Command,
};

use nix::sys::socket::{setsockopt, sockopt};
use rwgate_diameter::{AvpId, Builder, Origin, application, avp, command, dictionary, vendor};
use rwgate_lab::{Gateway, Mode, NAPT, output, until};
use rwgate_pdpe::{Client, Options};
use tempfile::TempDir;

use crate::{
    network::{every_fact, listening, open, serve, wait_for_peers},
    wireshark_dictionary,
};

/// Every key of a decision that both applications have.
const DECISION: &str = "
    bearer = 'b1'
    remove = ['old']
    remove_bases = ['older']
    qos = { max = '10 Mbit/s', class = 5 }
    events = ['rat-change', 'loss-of-bearer']
    lifetime = '1h'
    grace = '10s'
    [[rule]]
    name = 'voice'
    filters = ['permit out 17 from 198.19.0.2 to 198.18.0.3']
    status = 'enabled'
    usage = 'none'
    precedence = 7
    metering = 'both'
    reporting = 'service'
    service = 1
    rating_group = 2
    charging_id = 'icid'
    flows = [{ component = 1, numbers = [1, 2] }]
    qos = { class = 1, max = '1 Mbit/s', guaranteed = '64 kbit/s' }";

const RW_ONLY: &str = "
    send = 'pir'
    session = 'call'
    user = 'alice'
    apn = 'internet'
    equipment = { mac = '02:00:00:00:00:01' }
    logical_access = 'line-7'
    physical_access = 'port-7'
    priority = 3
    multicast = ['233.252.0.1', 'ff3e::/64']
    [[rule]]
    name = 'video'
    binding = ['198.18.0.2:5004', '[2001:db8:c::2]:6004']
    latch = 'latch'
    firewall = 'stateful'
    downgradable = true
    [rule.qos]
    dscp = 34
    committed = '80 kbit/s'
    burst = 9000
    committed_burst = 3000
    excess_burst = 3000";

fn speak_rw(gateway: &Gateway, server: &Client) {
    let rule = |keys: &str| format!("send = 'pir'\nrule = [{{ name = 'bad', {keys} }}]");
    for (result, step) in [
        (2001, RW_ONLY),
        (2001, &format!("send = 'rar'\nsession = 'call'\n{DECISION}")),
        (2001, "send = 'rar'\nsession = 'call'\nevents = ['synchronize']"),
        (2001, "send = 'asr'\nsession = 'call'\ncause = 'released'\nabort_cause = 'released'"),
        (2001, "send = 'pir'\nclass = 'state'"),
        (2001, "send = 'pir-update'\nclass = 'state'"),
        (2001, "send = 'pir-termination'\nclass = 'state'"),
        (4041, &rule("filters = ['permit in ip from any to any'], qos.guaranteed = '4 Gbit/s'")),
        (5002, "send = 'rar'"),
        (5002, "send = 'asr'"),
        (5004, &rule("filters = ['permit sideways']")),
        (5005, &rule("precedence = 1")),
        (5021, &rule("binding = ['198.18.0.2:1', '198.19.0.2:1', '198.18.0.2:2']")),
        (5062, &rule("filters = ['deny in ip from any to any']")),
        (5142, "send = 'pir'\nactivate = ['gold']\nactivate_bases = ['metals']"),
    ] {
        let answer = server.send(step).unwrap();
        assert_eq!(answer.result, result, "{answer}");
    }
    let spoilt = |spoil: fn(&mut Builder)| {
        let mut request = server.build("send = 'pir'").unwrap();
        spoil(&mut request);
        server.send_raw(request.finish()).unwrap().result
    };
    assert_eq!(spoilt(|pir| pir.header_mut().command = command::AA), 3001);
    assert_eq!(spoilt(|pir| pir.header_mut().application = application::GQ), 3007);
    assert_eq!(spoilt(|pir| _ = pir.text(avp::ROUTE_RECORD, "pe.lab.example")), 3005);
    assert_eq!(spoilt(|pir| _ = pir.u32(avp::PI_REQUEST_NUMBER, 9)), 5009);
    // ULR-Flags of S6a: Wireshark knows it, and we do not.
    assert_eq!(spoilt(|pir| _ = pir.flagged(AvpId::new(vendor::TGPP, 1405), true, [0; 4])), 5001);
    pull(gateway, server, "rw", "send = 'rar'");
}

/// A session from its CCR-I to its CCR-T, and one that is refused.
fn pull(gateway: &Gateway, server: &Client, application: &str, rar: &str) {
    let grant = DECISION.replace("[[rule]]", "[[subscriber.rule]]");
    let policy = format!("[[subscriber]]\nbearer_control = 'both'\nactivate = ['gold']\n{grant}");
    server.set_policy(policy.parse().unwrap());
    let facts = every_fact(gateway, application);
    let id = open(gateway, &facts);
    gateway.text(&format!("session update {id} --rat-type 1 --event rat_change"));
    server.send(format!("session = '{id}'\n{rar}")).unwrap();
    gateway.text(&format!("session close {id}"));
    server.set_policy("[[subscriber]]\nrefuse = 5003\nmessage = 'no'".parse().unwrap());
    assert!(!gateway.run(&format!("session open {facts}")).status.success());
}

/// The frames of every command and of many errors, between the agent and two of our servers.
fn conversation() -> Vec<Vec<u8>> {
    let mut gateway = Gateway::prepare(
        Mode::TC_KERNEL,
        &format!(
            "metering.charging_address = '192.0.2.1'
             admission.uplink = '1 Gbit/s'
             diameter.max_reconnect = '250ms'
             diameter.peer = [
                {{ host = 'pd.lab.example' }},
                {{ host = 'pcrf.lab.example', application = 'gx', connect = 'tcp://127.0.0.2' }},
             ]
             {NAPT}"
        ),
    );
    let wire = gateway.lab.gateway.wire("lo");
    setsockopt(&wire.0, sockopt::RcvBufForce, &(64 << 20)).unwrap();
    let options = listening("pcrf.lab.example", "tcp://127.0.0.2");
    let options = Options { application: application::GX, ..options };
    let pcrf = serve(&gateway.lab.gateway, options.clone());
    gateway.launch();
    gateway.server();
    wait_for_peers(&gateway);
    speak_rw(&gateway, gateway.server());
    pull(&gateway, &pcrf, "gx", &format!("send = 'rar'\nactivate = ['gold']\n{DECISION}"));

    // After a failure each end proves the new connection with watchdog requests.
    pcrf.crash();
    let pcrf = serve(&gateway.lab.gateway, options);
    pcrf.wait_for_peer().unwrap();
    wait_for_peers(&gateway);
    let mut dwr = Builder::request(command::DEVICE_WATCHDOG, application::BASE);
    dwr.origin(&pcrf.options().origin);
    assert!(pcrf.send_raw(dwr.finish()).unwrap().is_success());
    let stranger = Options {
        origin: Origin::new("stranger.lab.example", "lab.example").unwrap(),
        connect: Some("tcp://127.0.0.1".parse().unwrap()),
        ..Options::default()
    };
    let stranger = serve(&gateway.lab.gateway, stranger);
    until("the stranger is refused", || stranger.status().peers[0].last_error.is_some());
    drop((stranger, pcrf));
    gateway.stop();
    wire.drain().into_iter().map(|(frame, _)| frame).collect()
}

/// Frames in a file, beside a copy of Wireshark's dictionaries.
struct Capture(TempDir);

impl Capture {
    fn new(frames: &[Vec<u8>]) -> Self {
        // The header of a pcap file of Ethernet frames.
        let words = |words: &[u32]| words.iter().flat_map(|word| word.to_le_bytes()).collect();
        let mut file: Vec<u8> = words(&[0xa1b2_c3d4, 0x0004_0002, 0, 0, 1 << 18, 1]);
        for (second, frame) in (0..).zip(frames) {
            let length = frame.len().try_into().unwrap();
            file.extend(words(&[second, 0, length, length]).iter().chain(frame));
        }
        let folder = TempDir::new().unwrap();
        fs::write(folder.path().join("rw.pcap"), file).unwrap();
        output(
            Command::new("cp").args(["-RL", "/usr/share/wireshark/diameter"]).arg(folder.path()),
            "",
        );
        output(Command::new("chmod").args(["-R", "a+rX"]).arg(folder.path()), "");
        Self(folder)
    }

    /// As docs/interop.md says to.
    fn add_our_dictionary(&self) {
        let custom = self.0.path().join("diameter/Custom.xml");
        let parts = [&custom, &wireshark_dictionary::committed()].map(|at| fs::read(at).unwrap());
        fs::write(&custom, parts.concat()).unwrap();
        fs::set_permissions(custom, fs::Permissions::from_mode(0o644)).unwrap();
    }

    /// Wireshark is not meant to run as root, and then reads only the system's dictionaries.
    fn tshark(&self, filter: &str, arguments: &[&str]) -> String {
        const NOBODY: u32 = 65534;
        let mut command = Command::new("tshark");
        command.uid(NOBODY).gid(NOBODY).current_dir(self.0.path()).env_clear();
        command.env("WIRESHARK_DATA_DIR", self.0.path()).env("HOME", self.0.path());
        output(command.args(["-n", "-r", "rw.pcap", "-Y", filter]).args(arguments), "")
    }

    fn complaints(&self) -> String {
        let filter = "_ws.malformed || diameter.avp.code.unknown || diameter.unknown_vendor \
            || diameter.cmd.code.unknown || diameter.applicationId.unknown || diameter.avp.invalid-len \
            || diameter.avp.invalid-data || diameter.avp.pad.non_zero || diameter.avp.pad.missing \
            || diameter.reserved_bit_set || (diameter && _ws.expert.severity >= error)";
        self.tshark(filter, &["-O", "diameter"])
    }
}

#[test]
fn tshark_decodes_all_that_we_send_with_no_malformed_or_unknown_avp() {
    let capture = Capture::new(&conversation());
    assert!(capture.complaints().contains("Unknown AVP"), "Wireshark needs no dictionary of ours");
    capture.add_our_dictionary();
    let complaints = capture.complaints();
    assert!(complaints.is_empty(), "{complaints}");

    let fields = ["-Tfields", "-ediameter.cmd.code", "-ediameter.flags.request"];
    let mut seen = BTreeSet::new();
    for line in capture.tshark("diameter", &fields).lines() {
        let (commands, requests) = line.split_once('\t').unwrap();
        for (code, request) in commands.split(',').zip(requests.split(',')) {
            seen.insert(command::abbreviation(
                code.parse().unwrap(),
                matches!(request, "1" | "True"),
            ));
        }
    }
    let all = "AAA AAR ASA ASR CCA CCR CEA CER DPA DPR DWA DWR PIA PIR RAA RAR";
    assert_eq!(seen, all.split(' ').map(Some).collect());
    let text = capture.tshark("diameter", &["-O", "diameter"]);
    for own in dictionary::definitions().filter(|avp| avp.id.vendor == vendor::ITU_T) {
        assert!(text.contains(&format!("AVP: {}({})", own.name, own.id.code)), "{}", own.name);
    }
    assert!(text.contains("val=STATEFUL_INSPECTION (2)"));
}
