//! Debian's Kamailio, with the script that it ships or with one for Rx.

use std::{
    env::{consts::ARCH, join_paths},
    ffi::{CStr, CString},
    fs::{self, File},
    os::unix::{ffi::OsStrExt, process::CommandExt},
    path::{Path, PathBuf},
    process::Command,
};

use nix::{
    mount::{MsFlags, mount},
    sched::{CloneFlags, setns, unshare},
};

use super::Place;
use crate::{Namespace, Process, packaged, until};

/// The phones' SIP domain.
pub(super) const DOMAIN: &str = "lab.example";

/// How Kamailio is configured.
#[derive(Clone, Debug)]
pub struct Kamailio {
    script: String,
    defines: Vec<String>,
    pub(super) is_rx: bool,
}

impl Kamailio {
    /// Debian's `kamailio.cfg`, unchanged.
    pub fn stock() -> Self {
        let script = fs::read_to_string(packaged("kamailio", "etc/kamailio/kamailio.cfg"));
        let script = script.expect("the package's script is text");
        Self { script, defines: vec![], is_rx: false }.define("WITH_NAT").define("WITH_RTPENGINE")
    }

    /// Debian's script with `flags` in `rtpengine_manage()`, beside its two `replace-` flags.
    pub fn with_flags(flags: &str) -> Self {
        const KEPT: &str = "replace-origin replace-session-connection";
        let mut kamailio = Self::stock();
        for stock in [KEPT, &format!("SIP-source-address {KEPT}")] {
            let stock = format!("rtpengine_manage(\"{stock}\")");
            assert!(kamailio.script.contains(&stock), "Debian's script no longer has {stock}");
            let ours = format!("rtpengine_manage(\"{KEPT} {flags}\")");
            kamailio.script = kamailio.script.replace(&stock, &ours);
        }
        kamailio
    }

    /// A proxy that asks for each call's media over Rx. `rx.cfg` names what can be defined.
    pub fn rx() -> Self {
        Self { script: include_str!("rx.cfg").into(), defines: vec![], is_rx: true }
    }

    /// `NAME` or `NAME=VALUE`, for the script's preprocessor.
    pub fn define(mut self, define: &str) -> Self {
        self.defines.push(define.into());
        self
    }

    /// All its files go in `folder`.
    pub(super) fn start(&self, namespace: &Namespace, folder: &Path) -> Process {
        for (name, text) in [
            ("kamailio.cfg", self.script.as_str()),
            // Both scripts read this one. The host has an address on each side.
            ("kamailio-local.cfg", "mhomed=1\n"),
            ("cdp.xml", include_str!("cdp.xml")),
        ] {
            fs::write(folder.join(name), text).expect("the folder is ours");
        }
        let libraries = ["kamailio", "kamailio-ims-modules"]
            .map(|package| unhidden(package, &format!("usr/lib/{ARCH}-linux-gnu/kamailio")));
        let modules = libraries.iter().map(|folder| folder.join("modules"));

        let mut command = namespace.command(unhidden("kamailio", "usr/sbin/kamailio"));
        command.env("LD_LIBRARY_PATH", join_paths(&libraries).expect("no path has a colon"));
        command.arg("-L").arg(join_paths(modules).expect("no path has a colon"));
        mount_as_tmp(&mut command, folder);
        command.args(["-f", "/tmp/kamailio.cfg", "-Y", "/tmp", "-w", "/tmp"]);
        command.args(["-DD", "-E", "-T", "-n", "1", "-a", "no", &format!("--alias={DOMAIN}")]);
        for place in [Place::Access, Place::Core, Place::CoreIpv6] {
            command.args(["-l", &format!("udp:{}", place.proxy())]);
        }
        for define in &self.defines {
            command.args(["-A", define]);
        }
        spawn_as_init(&mut command, &folder.join("kamailio.log"))
    }
}

/// The Diameter module always makes its pipes in `/tmp`, where those of two labs would collide, and
/// would be left behind.
fn mount_as_tmp(command: &mut Command, folder: &Path) {
    const NONE: Option<&CStr> = None;
    let folder = CString::new(folder.as_os_str().as_bytes()).expect("a path has no NUL");
    // SAFETY: the closure only makes system calls.
    unsafe {
        command.pre_exec(move || {
            unshare(CloneFlags::CLONE_NEWNS)?;
            mount(NONE, c"/", NONE, MsFlags::MS_REC | MsFlags::MS_PRIVATE, NONE)?;
            mount(Some(&*folder), c"/tmp", NONE, MsFlags::MS_BIND, NONE)?;
            std::env::set_current_dir("/tmp")
        })
    };
}

/// A package's file, by a path that Kamailio can follow even if the cache is in our `/tmp`.
fn unhidden(package: &str, file: &str) -> PathBuf {
    format!("/proc/{}/root{}", std::process::id(), packaged(package, file).display()).into()
}

/// As the first process of a PID namespace, Kamailio takes its children with it however it ends.
fn spawn_as_init(command: &mut Command, log: &Path) -> Process {
    let own = File::open("/proc/thread-self/ns/pid").expect("a thread can open its namespace");
    // Both calls change only where this thread's next child is born.
    unshare(CloneFlags::CLONE_NEWPID).expect("root can make a PID namespace");
    let process = Process::spawn(command, log);
    setns(own, CloneFlags::CLONE_NEWPID).expect("root can go back");
    process
}

/// With Rx, that is once its Diameter connection is open.
pub(super) fn wait_until_ready(process: &mut Process, namespace: &Namespace) {
    let proxy = Place::Access.proxy();
    let probe = namespace.udp((proxy.ip(), 0).into());
    let options = format!(
        "OPTIONS sip:{DOMAIN} SIP/2.0\r\nVia: SIP/2.0/UDP {};branch=z9hG4bK-probe\r\n\
         From: <sip:probe@{DOMAIN}>;tag=probe\r\nTo: <sip:{DOMAIN}>\r\nCall-ID: probe\r\n\
         CSeq: 1 OPTIONS\r\nMax-Forwards: 70\r\nContent-Length: 0\r\n\r\n",
        probe.address
    );
    until("Kamailio answers OPTIONS with 200", || {
        let ended = process.child.try_wait().expect("the child is ours");
        assert!(ended.is_none(), "Kamailio ended with {ended:?}");
        probe.send(proxy, options.as_bytes());
        probe.drain().iter().any(|response| response.payload.starts_with(b"SIP/2.0 200"))
    });
}
