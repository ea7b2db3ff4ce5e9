//! `--state`: calls that outlive the server.

use std::{
    fs,
    sync::atomic::{AtomicBool, Ordering},
    time::Duration,
};

use nix::sys::signal::Signal;
use rwgate_dataplane::layout::Verdict;
use rwgate_lab::{Mode, NAPT, SmallDisk, binary, output, until};
use serde_json::{Value, json};

use crate::chain::{Chain, command, serve};
use crate::ng::{ACCESS, Phone, Proxy, RTP, encode, port_in};

/// A server that has lost its state would have its calls ended at once.
const NO_GRACE: &str = "[events]\nrestart_grace = '0s'";

fn options() -> String {
    format!("{ACCESS} --state calls --control calls.sock --metrics 127.0.0.1:9869")
}

fn start() -> Chain {
    Chain::with(Mode::TC_KERNEL, &format!("{NAPT}{NO_GRACE}"), &options())
}

fn calls(chain: &Chain, options: &[&str]) -> String {
    let mut calls = chain.gateway.lab.gateway.command(binary("rwgate-pdpe"));
    output(
        calls.args(["calls", "--control"]).arg(chain.gateway.path("calls.sock")).args(options),
        "",
    )
}

fn get(chain: &Chain, route: &str) -> String {
    chain.gateway.lab.gateway.exec(&format!("curl -s --noproxy * http://127.0.0.1:9869{route}"))
}

#[test]
fn calls_go_on_through_a_kill_and_a_stop_without_a_lost_packet_and_can_then_be_changed_and_ended() {
    let mut chain = start();
    let proxy = Proxy::new(&chain.gateway);
    let alice = Phone::subscriber("alice", &chain.gateway, 2, 4000).behind_nat();
    let bob = Phone::far("bob", &chain.gateway, 2, 6000);
    let ann = Phone::subscriber("ann", &chain.gateway, 3, 4100);
    let ben = Phone::far("ben", &chain.gateway, 3, 6100);
    let ports = proxy.connect("call", &alice, &bob, &Value::Null);
    let for_ben = port_in(&proxy.offer("rings\u{1b}", &ann, &Value::Null), 0);
    chain.call(&[&ann.sdp(), &ben.sdp()], &[]);
    alice.is_heard(&bob, ports);

    let is_done = AtomicBool::new(false);
    let sent = std::thread::scope(|scope| {
        let sender = scope.spawn(|| {
            let goes_on = |_: &u32| !is_done.load(Ordering::Relaxed);
            let each = (0..3000).take_while(goes_on).inspect(|_| {
                bob.media.send(ports[1], &RTP);
                std::thread::sleep(Duration::from_millis(20));
            });
            each.count()
        });
        chain.restart(&options());
        chain.server.signal(Signal::SIGTERM);
        assert!(chain.server.wait().success());
        chain.restart(&options());
        let own = port_in(&proxy.answer("rings\u{1b}", &ann, &ben, &Value::Null), 0);
        ann.talks_with(&chain.gateway, &ben, [own, for_ben]);
        is_done.store(true, Ordering::Relaxed);
        sender.join().unwrap()
    });
    assert!((0..sent).all(|_| alice.media.receive().payload == RTP));

    let listed: Value = serde_json::from_str(&calls(&chain, &["--json"])).unwrap();
    let field = |name: &str| {
        listed.as_array().unwrap().iter().map(|it| it[name].clone()).collect::<Value>()
    };
    assert_eq!(
        (field("protocol"), field("state")),
        (json!(["ng", "ng", "gq"]), json!(["open", "open", "open"]))
    );
    let session = listed[0]["gateway_session"].as_str().unwrap();
    assert_eq!(chain.gateway.json(&format!("session show {session}"))["id"], session);
    assert!(calls(&chain, &[]).contains(r"rings\u{1b}"));
    assert!(get(&chain, "/metrics").contains("rwgate_pdpe_calls{protocol=\"ng\"} 2\n"));
    assert_eq!(get(&chain, "/readyz"), "ready\n");

    assert_eq!(proxy.delete("call", &bob)["totals"]["RTP"]["packets"], sent + 1);
    chain.gateway.drops(Verdict::NoBinding, &bob.media, ports[1]);
    // A request that comes before the gateway has connected again waits for it.
    chain.server.child.kill().unwrap();
    chain.server.wait();
    chain.server = serve(&chain.gateway, &options());
    assert!(proxy.command("query", "rings\u{1b}", &Value::Null)["totals"].is_object());
    chain.call(&[&ann.sdp()], &["--end"]);
    proxy.delete("rings\u{1b}", &ann);
    chain.restart(&options());
    assert_eq!((proxy.list(), chain.sessions()), (json!([]), 0));
}

#[test]
fn a_kill_among_offers_and_deletes_loses_no_answered_call_and_leaves_the_gateway_no_other() {
    let mut chain = start();
    let alice = Phone::subscriber("alice", &chain.gateway, 2, 4000);
    let mut earlier: Vec<String> = Vec::new();
    for round in 0..6 {
        let proxy = Proxy::new(&chain.gateway);
        for index in 0..60 {
            let call = format!("{round}-{index}");
            proxy.post(
                format!("{call} {}", encode(&alice.request("offer", &call, "alice"))).as_bytes(),
            );
            if let Some(old) = earlier.get(index) {
                proxy.post(
                    format!("d{old} {}", encode(&json!({ "command": "delete", "call-id": old })))
                        .as_bytes(),
                );
            }
            if index % 10 == 0 {
                std::thread::sleep(Duration::from_millis(3));
            }
        }
        let answered: Vec<_> = (0..=round * 5).map(|_| proxy.reply()).collect();
        chain.restart(&options());
        let proxy = Proxy::new(&chain.gateway);
        let list =
            || proxy.ask(json!({ "command": "list", "limit": 1000 }), &Value::Null)["calls"].take();
        until("both ends have the same calls", || {
            list().as_array().unwrap().len() == chain.sessions()
        });
        earlier = serde_json::from_value(list()).unwrap();
        for (cookie, reply) in answered {
            assert_eq!(reply["result"], "ok");
            match cookie.strip_prefix('d') {
                Some(deleted) => {
                    assert!(!earlier.iter().any(|it| it == deleted), "{deleted} is back");
                }
                None => assert_eq!(proxy.offer(&cookie, &alice, &Value::Null), reply["sdp"]),
            }
        }
    }
}

#[test]
fn a_full_disk_refuses_new_calls_lets_old_ones_end_and_loses_none() {
    let mut chain = start();
    let proxy = Proxy::new(&chain.gateway);
    let alice = Phone::subscriber("alice", &chain.gateway, 2, 4000);
    let bob = Phone::far("bob", &chain.gateway, 2, 6000);
    let disk = SmallDisk::mount(chain.gateway.path("disk"));
    let options = options().replace("--state calls", "--state disk/calls");
    chain.restart(&options);
    let ports = ["stays", "ends"].map(|call| proxy.connect(call, &alice, &bob, &Value::Null));
    assert!(fs::write(disk.0.join("filler"), vec![0; 2 << 20]).is_err());

    let waiting = Proxy::new(&chain.gateway);
    waiting.post(format!("w {}", encode(&alice.request("offer", "waits", "alice"))).as_bytes());
    chain.server.wait_for("the store cannot be written");
    let refusal = proxy.try_offer("new", &alice, &Value::Null);
    assert!(refusal["error-reason"].as_str().unwrap().contains("disk is full"), "{refusal}");
    assert!(get(&chain, "/readyz").contains("disk is full"));
    proxy.delete("ends", &alice);
    chain.gateway.drops(Verdict::NoBinding, &alice.media, ports[1][0]);
    assert_eq!(waiting.socket.drain(), []);

    fs::remove_file(disk.0.join("filler")).unwrap();
    assert_eq!(waiting.reply().1["result"], "ok");
    chain.restart(&options);
    assert_eq!(proxy.list(), json!(["stays", "waits"]));
    alice.talks_with(&chain.gateway, &bob, ports[0]);
}

#[test]
fn a_store_that_is_in_use_or_damaged_stops_the_start_and_is_left_as_it_is() {
    let mut chain = start();
    let alice = Phone::subscriber("alice", &chain.gateway, 2, 4000);
    Proxy::new(&chain.gateway).offer("a call to find", &alice, &Value::Null);
    let failure = |chain: &Chain| {
        let output = command(&chain.gateway, &options()).output().unwrap();
        assert_eq!(output.status.code(), Some(1));
        String::from_utf8(output.stderr).unwrap()
    };
    assert!(failure(&chain).contains("another program is running on calls"));
    chain.server.signal(Signal::SIGTERM);
    chain.server.wait();

    let path = chain.gateway.path("calls/calls.db");
    let sound = fs::read(&path).unwrap();
    let mut flipped = sound.clone();
    let places = sound.windows(14).enumerate().filter(|(_, it)| it == b"a call to find");
    places.for_each(|(at, _)| flipped[at] ^= 1);
    let mut newer = sound.clone();
    newer[63] = 2;
    for (damaged, cause) in [
        (flipped, "fails its checksum"),
        (newer, "it has format 2"),
        (Vec::new(), "not a store"),
        (sound[..5000].into(), "malformed"),
    ] {
        fs::write(&path, &damaged).unwrap();
        let error = failure(&chain);
        assert!(error.contains(cause) && error.contains("left as it is"), "{error}");
        assert!(fs::read(&path).unwrap() == damaged);
    }
    assert_eq!(chain.sessions(), 1);
}
