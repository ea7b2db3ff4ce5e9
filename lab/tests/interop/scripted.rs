//! A peer from `lab/peers`, which takes orders on standard input and prints lines of JSON.

use std::{
    collections::HashMap,
    io::Write,
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use rwgate_lab::{Process, eventually};
use serde_json::Value;

pub(crate) fn script(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("peers").join(name)
}

pub(crate) struct Scripted {
    process: Process,
    /// How many events of each kind have been returned.
    taken: HashMap<&'static str, usize>,
}

impl Scripted {
    pub(crate) fn start(command: &mut Command, log: &Path) -> Self {
        let process = Process::spawn(command.stdin(Stdio::piped()), log);
        let mut peer = Self { process, taken: HashMap::new() };
        peer.next("started");
        peer
    }

    pub(crate) fn tell(&self, order: &str) {
        writeln!(self.process.child.stdin.as_ref().unwrap(), "{order}").unwrap();
    }

    /// The oldest event of this kind that has not been returned yet.
    #[track_caller]
    pub(crate) fn next(&mut self, kind: &'static str) -> Value {
        let taken = self.taken.entry(kind).or_default();
        *taken += 1;
        eventually(&format!("the peer reports {kind:?}"), || {
            assert_eq!(self.process.child.try_wait().unwrap(), None, "the peer ended");
            let log = self.process.log();
            let events = log.lines().flat_map(serde_json::from_str::<Value>);
            events.filter(|event| event["event"] == kind).nth(*taken - 1)
        })
    }
}
