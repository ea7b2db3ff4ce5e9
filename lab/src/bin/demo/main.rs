//! `cargo xtask demo`: calls through a real gateway, with what each receiver really got.

mod sip;
mod traffic;

use std::{fs, io::Write, net::SocketAddr, os::unix::process::CommandExt, process::Stdio};

use nix::mount::{MsFlags, mount};
use rwgate_dataplane::{Attach, Forward};
use rwgate_lab::{Gateway, HOME, Ip, Mode, NAPT, Namespace, Process, binary, until};
use traffic::stream;

const EF: u8 = 46;

struct Demo {
    server: Process,
    /// How much of the server's output has been shown.
    shown: usize,
    gateway: Gateway,
}

fn indented(text: &str) {
    text.lines().for_each(|line| println!("  {line}"));
}

impl Demo {
    fn start(keep: bool) -> Self {
        let settings = format!("{NAPT}\n[pull]\nprefixes = ['198.18.0.3/32']");
        let mut gateway =
            Gateway::prepare(Mode { attach: Attach::Xdp, forward: Forward::Direct }, &settings);
        fs::write(gateway.path("scenario.toml"), include_str!("scenario.toml"))
            .expect("the folder is ours");
        fs::write(gateway.path("policy.toml"), include_str!("policy.toml"))
            .expect("the folder is ours");
        let spawn = if keep { Process::spawn_lasting } else { Process::spawn };
        gateway.agent =
            Some(spawn(gateway.command(["run"]).process_group(0), &gateway.path("agent.log")));
        gateway.agent().wait_for("ready");
        let mut server = gateway.lab.gateway.command(binary("rwgate-pdpe"));
        server.args([
            "play",
            "scenario.toml",
            "--policy",
            "policy.toml",
            "--connect",
            "tcp://127.0.0.1:3868",
        ]);
        let server = spawn(
            server.current_dir(gateway.path("")).stdin(Stdio::piped()).process_group(0),
            &gateway.path("pdpe.log"),
        );
        Self { server, shown: 0, gateway }
    }

    /// Lets the scenario run to its next `wait`, and shows the server's side of that.
    fn step(&mut self, title: &str, prompt: &str) {
        println!("\n{title}");
        if self.shown != 0 {
            writeln!(self.server.child.stdin.as_ref().expect("it is piped"))
                .expect("the server is waiting");
        }
        self.server.wait_for(prompt);
        self.show_server(prompt);
    }

    fn show_server(&mut self, but: &str) {
        let log = self.server.log();
        for line in log[std::mem::replace(&mut self.shown, log.len())..]
            .lines()
            .filter(|line| !line.contains(but))
        {
            println!("  PD-PE     {line}");
        }
    }

    fn call(&mut self) {
        let lab = &self.gateway.lab;
        let ip = Ip::V4;
        let [voice, rtcp] = [5004, 5005].map(|port| lab.subscriber.udp(ip.access(2, port)));
        let [far_voice, far_rtcp] = [6004, 6005].map(|port| lab.core.udp(ip.core(2, port)));
        let uplink = |kbit, seconds| {
            stream("voice up", &voice, far_voice.address, &far_voice, kbit, seconds)
        };
        let reports = || stream("RTCP up", &rtcp, far_rtcp.address, &far_rtcp, 8, 1).len();

        self.step(
            "1. Reserve: a PIR installs the rule, for 800 kbit/s and class 1, with its gate closed",
            "reserved",
        );
        assert_eq!(uplink(400, 1).len(), 0);

        self.step("2. Commit: a RAR opens the gate, and class 1 is marked EF (46)", "committed");
        let both =
            [uplink(400, 1), stream("voice down", &far_voice, voice.address, &voice, 400, 1)];
        assert!(
            both.iter()
                .all(|arrived| arrived.len() > 200
                    && arrived.iter().all(|packet| packet.dscp() == EF))
        );

        println!(
            "\n3. Overload: five times the rate. What passes is the rate, plus a burst of 100 ms"
        );
        assert!((1000..2500).contains(&uplink(4000, 3).len()));

        self.step("4. Hold: a RAR closes the gate, and RTCP stays open", "held");
        assert_eq!((uplink(400, 1).len(), reports()), (0, 5));
        println!("\n  $ rwgate session show 'pd.lab.example;call'");
        indented(&self.gateway.text("session show pd.lab.example;call"));

        self.step("5. Abort: an ASR ends the session", "aborted");
        assert_eq!((uplink(400, 1).len(), reports()), (0, 0));
    }

    fn latch(&mut self, home: &Namespace) {
        self.step(
            "6. A phone behind a NAT has signalled its private address. The gateway latches",
            "bound",
        );
        let session = self.gateway.session("nat");
        let port = |side: &str| -> SocketAddr {
            serde_json::from_value(session["rules"][0]["bindings"][0][side].clone())
                .expect("the rule is bound")
        };
        let phone = home.udp(SocketAddr::new(HOME, 5004));
        let far = self.gateway.lab.core.udp(Ip::V4.core(2, 6004));
        assert_eq!(stream("voice up", &phone, port("access_gateway"), &far, 80, 1).len(), 50);
        assert_eq!(stream("voice down", &far, port("core_gateway"), &phone, 80, 1).len(), 50);
        let stranger = self.gateway.lab.subscriber.udp(Ip::V4.access(3, 7000));
        assert_eq!(stream("stranger", &stranger, port("access_gateway"), &far, 80, 1).len(), 0);
        let latched = &self.gateway.session("nat")["latches"][0]["endpoint"];
        println!("  {} is latched to {}", phone.address, latched.as_str().expect("it has latched"));
    }

    fn pull(&mut self) {
        println!("\n7. Pull mode: an unknown subscriber's first packet makes the gateway ask");
        let lab = &self.gateway.lab;
        let newcomer = lab.subscriber.udp(Ip::V4.access(3, 4000));
        let far = lab.core.udp(Ip::V4.core(2, 4000));
        assert!(stream("data up", &newcomer, far.address, &far, 400, 2).len() > 100);
        until("the server has logged the request", || self.server.log().len() > self.shown);
        self.show_server("\0");
    }

    fn inspect(&self) {
        println!(
            "\n8. The policy, as the kernel holds it\n  $ bpftool map dump pinned {}/rules",
            self.gateway.pinned.0.display()
        );
        self.gateway
            .pinned
            .dump("rules")
            .iter()
            .for_each(|rule| indented(&rule["value"].to_string()));
        println!("\n  $ rwgate status");
        indented(&self.gateway.text("status"));
    }

    /// Gives the namespaces names, and leaves all running.
    fn keep(self, home: &Namespace) {
        let lab = &self.gateway.lab;
        let id = std::process::id();
        let folder = self.gateway.path("");
        let agent = self.gateway.agent.as_ref().expect("it runs");
        let folder = folder.to_string_lossy();
        let program = self.gateway.program.display();
        let mut down = vec![format!("kill {} {}", agent.child.id(), self.server.child.id())];
        for (name, namespace) in [
            ("home", home),
            ("subscriber", &lab.subscriber),
            ("gateway", &lab.gateway),
            ("core", &lab.core),
        ] {
            let file = format!("/run/netns/rwgate{id}-{name}");
            fs::create_dir_all("/run/netns")
                .and_then(|()| fs::write(&file, ""))
                .expect("root can write to /run");
            mount(Some(&*namespace.path()), &*file, None::<&str>, MsFlags::MS_BIND, None::<&str>)
                .expect("root can mount");
            down.push(format!("ip netns delete rwgate{id}-{name}"));
        }
        down.push(format!("umount --lazy {folder}bpf && rm -r {folder}\n"));
        fs::write(format!("{folder}down.sh"), down.join("\n")).expect("the folder is ours");
        println!(
            "\nThe lab is still up. As root:\n  \
             {program} --config {folder}rwgate.toml status\n  \
             bpftool map dump pinned {folder}bpf/rwgate/rules\n  \
             ip netns exec rwgate{id}-subscriber bash    # or -home, -gateway, -core\n  \
             sh {folder}down.sh    # removes it all"
        );
        std::mem::forget(self);
    }
}

fn main() {
    if std::env::args().any(|argument| argument == "sip") {
        return sip::run();
    }
    let keep = std::env::args().any(|argument| argument == "--keep");
    println!("subscriber 198.18.0.2 --- [acc0] rwgate, on XDP [core0] --- core 198.19.0.2");
    let mut demo = Demo::start(keep);
    let home = demo.gateway.lab.home_behind_nat();
    demo.call();
    demo.latch(&home);
    demo.pull();
    demo.inspect();
    if keep {
        return demo.keep(&home);
    }
    drop(demo);
    println!("\nThe lab is removed. `cargo xtask demo --keep` leaves it up.");
    println!("`cargo xtask demo sip` shows calls through Kamailio.");
}
