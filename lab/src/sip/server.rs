//! `rwgate-pdpe serve` on the gateway's loopback, with the real agent connected to it.

use super::Setup;
use crate::{Gateway, NAPT, Process, binary, rtpengine::NG};

/// Kamailio must be able to resolve the server's Diameter name.
const PEER: &str = r#"
[diameter]
peer = [{ host = "localhost", realm = "lab.example", connect = "tcp://127.0.0.1:3869" }]
"#;

const ONE_NIC: &str = r#"
[dataplane]
core = []

[napt]
access = ["198.18.0.1"]
core = ["198.18.0.1"]
"#;

pub struct Server {
    pub process: Process,
    options: Vec<String>,
    pub gateway: Gateway,
}

impl Server {
    pub(super) fn start(setup: &Setup) -> Self {
        let mut options = if setup.kamailio.is_rx {
            vec!["--af=tcp://127.0.0.1:3870".into()]
        } else {
            vec![format!("--ng=udp://{NG}")]
        };
        options.extend(setup.options.iter().map(|&option| option.into()));
        let pools = if setup.has_one_nic { ONE_NIC } else { NAPT };
        let mut gateway = Gateway::prepare(setup.mode, &format!("{PEER}{pools}"));
        let mut process = serve(&gateway, &options);
        gateway.launch();
        process.wait_for("up peer=pe.lab.example");
        Self { process, options, gateway }
    }

    pub fn kill(&mut self) {
        self.process.child.kill().expect("the child is ours");
        self.process.wait();
    }

    /// Starts it again with the same state, and waits for the gateway.
    pub fn restart(&mut self) {
        self.process = serve(&self.gateway, &self.options);
        self.process.wait_for("up peer=pe.lab.example");
    }

    /// How many Rw sessions the gateway has.
    pub fn sessions(&self) -> usize {
        self.gateway.json("sessions").as_array().expect("it is a list").len()
    }
}

fn serve(gateway: &Gateway, options: &[String]) -> Process {
    let mut command = gateway.lab.gateway.command(binary("rwgate-pdpe"));
    command.args(["serve", "--host=localhost", "--realm=lab.example", "--rw=tcp://127.0.0.1:3869"]);
    command.arg("--state").arg(gateway.path("calls")).args(options);
    let mut process = Process::spawn(command.env_remove("RUST_LOG"), &gateway.path("server.log"));
    process.wait_for("listening for");
    process
}
