//! The Erlang application function, driven line by line.

use std::{fs, io::Write, net::SocketAddr, process::Stdio};

use rwgate_lab::{Process, eventually};
use serde_json::{Value, json};

use crate::chain::{AF_PORT, Chain};

pub(crate) const UPLINK: u32 = 0;
pub(crate) const ENABLED: u32 = 2;
pub(crate) const DISABLED: u32 = 3;
pub(crate) const REMOVED: u32 = 4;

pub(crate) struct Application {
    process: Process,
    answers: usize,
    notices: usize,
}

impl Application {
    pub(crate) fn connect(chain: &Chain) -> Self {
        let path = |name| chain.gateway.path(name);
        fs::write(path("af.escript"), include_str!("application.escript")).unwrap();
        fs::write(path("gq.dia"), include_str!("gq.dia")).unwrap();
        let mut command = chain.gateway.lab.gateway.command("escript");
        command.args([path("af.escript"), path("gq.dia")]).arg(AF_PORT);
        command.current_dir(path("")).stdin(Stdio::piped());
        let mut process = Process::spawn(&mut command, &path("af.log"));
        process.wait_for("connected");
        Self { process, answers: 0, notices: 0 }
    }

    /// Sends an AAR with these AVPs, and returns the AAA. An optional AVP's value is a list.
    pub(crate) fn ask(&mut self, avps: Value) -> Value {
        self.send("AAR", avps)
    }

    pub(crate) fn hang_up(&mut self) -> Value {
        self.send("STR", json!({ "Termination-Cause": 1 }))
    }

    /// The next RAR or ASR.
    pub(crate) fn notice(&mut self) -> Value {
        self.notices += 1;
        self.received(["RAR", "ASR"], self.notices)
    }

    fn send(&mut self, command: &str, mut avps: Value) -> Value {
        avps["Session-Id"] = "af.lab.example;1;1".into();
        let input = self.process.child.stdin.as_mut().unwrap();
        writeln!(input, "{{'{command}', {}}}.", term(&avps)).unwrap();
        self.answers += 1;
        self.received(["AAA", "STA"], self.answers)
    }

    fn received(&self, commands: [&str; 2], ordinal: usize) -> Value {
        let message = eventually("Erlang prints the message", || {
            let log = self.process.log();
            let messages = log.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
            messages
                .filter(|it| commands.iter().any(|name| it["command"] == *name))
                .nth(ordinal - 1)
        });
        assert_eq!(message["errors"], json!([]), "it breaks its grammar: {message}");
        message
    }
}

/// JSON as an Erlang term.
fn term(value: &Value) -> String {
    match value {
        Value::Object(members) => {
            let members = members.iter().map(|(key, value)| format!("'{key}' => {}", term(value)));
            format!("#{{{}}}", members.collect::<Vec<_>>().join(", "))
        }
        Value::Array(items) => {
            format!("[{}]", items.iter().map(term).collect::<Vec<_>>().join(", "))
        }
        other => other.to_string(),
    }
}

/// The Result-Code or the Experimental-Result-Code.
pub(crate) fn result(answer: &Value) -> u64 {
    let experimental = &answer["Experimental-Result"][0]["Experimental-Result-Code"];
    answer["Result-Code"][0].as_u64().or(experimental.as_u64()).unwrap()
}

pub(crate) fn next_port(end: SocketAddr) -> SocketAddr {
    (end.ip(), end.port() + 1).into()
}

/// An AAR of one audio component, with RTP and RTCP between two ends.
pub(crate) fn voice(near: SocketAddr, far: SocketAddr, status: u32, rate: u32) -> Value {
    let filters = |near: SocketAddr, far: SocketAddr| {
        [("in", near, far), ("out", far, near)].map(|(way, from, to)| {
            format!("permit {way} 17 from {} to {} {}", from.ip(), to.ip(), to.port())
        })
    };
    json!({ "Media-Component-Description": [{
        "Media-Component-Number": 1,
        "Media-Type": [0],
        "Max-Requested-Bandwidth-UL": [rate],
        "Max-Requested-Bandwidth-DL": [rate],
        "Flow-Status": [status],
        "Media-Sub-Component": [
            { "Flow-Number": 1, "Flow-Description": filters(near, far) },
            {
                "Flow-Number": 2,
                "Flow-Usage": [1],
                "Flow-Description": filters(next_port(near), next_port(far))
            }
        ]
    }] })
}

/// An AAR that only moves that component's gate.
pub(crate) fn gate(status: u32) -> Value {
    json!({ "Media-Component-Description": [{ "Media-Component-Number": 1, "Flow-Status": [status] }] })
}

pub(crate) fn with(mut request: Value, name: &str, values: Value) -> Value {
    request[name] = values;
    request
}
