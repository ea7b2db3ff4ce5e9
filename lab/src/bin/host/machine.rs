//! One QEMU process, from power-on to power-off. Dropping it cuts the power.

use std::{
    fs::File,
    io::{self, BufRead, BufReader, Write},
    os::{
        fd::{AsRawFd, RawFd},
        unix::{net::UnixStream, process::CommandExt},
    },
    path::{Path, PathBuf},
    process::Command,
    time::Duration,
};

use rwgate_lab::{Process, eventually};

use crate::link::{Link, Links, Nic};

/// An emulated CPU on a busy machine takes minutes to boot, or to verify the programs.
const COMMAND_TIMEOUT: Duration = Duration::from_mins(5);
/// The guest's units are chosen here, so that its disk needs no links.
const BOOT_OPTIONS: &str = "audit=0 bonding.max_bonds=0 systemd.show_status=error \
    systemd.wants=lab-shell.service systemd.wants=nftables.service";

#[derive(clap::Args)]
pub(crate) struct Guest {
    /// As QEMU names it
    #[arg(long)]
    cpu: String,
    #[arg(long)]
    kernel_options: String,
    kernel: PathBuf,
    initramfs: PathBuf,
    /// It is written to
    disk: PathBuf,
}

pub(crate) struct Machine {
    qemu: Process,
    shell: UnixStream,
    monitor: UnixStream,
}

impl Machine {
    /// Returns at once. The first command waits for the boot.
    pub(crate) fn power_on(guest: &Guest, links: &Links, folder: &Path) -> Self {
        let mut qemu = Command::new("qemu-system-x86_64");
        qemu.args(["-accel", "tcg", "-cpu", &guest.cpu, "-smp", "2", "-m", "1024", "-nodefaults"]);
        qemu.args(["-display", "none", "-serial", "file:/dev/stdout", "-no-reboot"]);
        qemu.arg("-kernel").arg(&guest.kernel);
        qemu.arg("-append").arg(format!("{} {BOOT_OPTIONS}", guest.kernel_options));
        qemu.arg("-initrd").arg(&guest.initramfs);
        // What QEMU has written outlives QEMU, so this machine's own disk need not be waited for.
        let disk = format!("file={},format=raw,if=virtio,cache=unsafe", guest.disk.display());
        qemu.args(["-drive", &disk]);
        for name in ["shell", "monitor"] {
            let path = folder.join(name);
            drop(std::fs::remove_file(&path));
            qemu.arg("-chardev");
            qemu.arg(format!("socket,id={name},path={},server=on,wait=off", path.display()));
        }
        qemu.args([
            "-device",
            "virtio-serial",
            "-device",
            "virtserialport,chardev=shell,name=shell",
        ]);
        qemu.args(["-mon", "monitor"]);
        let _open_until_inherited = links.all().map(|link| connect(&mut qemu, link));
        let mut qemu = Process::spawn(&mut qemu, &folder.join("console.log"));
        let [shell, monitor] = ["shell", "monitor"].map(|name| {
            eventually("QEMU listens", || {
                assert!(qemu.child.try_wait().is_ok_and(|end| end.is_none()), "QEMU has ended");
                UnixStream::connect(folder.join(name)).ok()
            })
        });
        shell.set_read_timeout(Some(COMMAND_TIMEOUT)).expect("a timeout is valid");
        Self { qemu, shell, monitor }
    }

    /// Runs a script with `sh -e`. Returns whether it succeeded, and all that it printed.
    pub(crate) fn run(&self, script: &str) -> io::Result<(bool, String)> {
        let line = script.replace('\\', "\\\\").replace('\n', "\\n") + "\n";
        (&self.shell).write_all(line.as_bytes())?;
        let mut printed = String::new();
        for line in BufReader::new(&self.shell).split(b'\n') {
            let line = String::from_utf8_lossy(&line?).into_owned();
            if let Some(status) = line.strip_prefix("lab-status ") {
                return Ok((status == "0", printed.trim_end().into()));
            }
            printed += &line;
            printed.push('\n');
        }
        Err(io::Error::other("the guest has gone"))
    }

    /// That happens now and then on two emulated CPUs, when nothing of ours has run yet.
    pub(crate) fn panics_before_its_first_process(&self) -> bool {
        self.run("true").is_err() && {
            let console = self.console();
            console.contains("Kernel panic") && !console.contains("Mounting the disk")
        }
    }

    pub(crate) fn plug_in(&self, link: &Link) {
        writeln!(&self.monitor, "device_add {}", link.device()).expect("QEMU runs");
    }

    /// Has systemd shut down for a reboot, at which QEMU ends.
    pub(crate) fn shut_down(mut self) {
        // The answer may not come before the shell is stopped.
        drop(self.run("systemctl start --no-block reboot.target"));
        assert!(self.qemu.wait().success());
    }

    pub(crate) fn console(&self) -> String {
        self.qemu.log()
    }
}

/// Gives QEMU a link's tap. The files must stay open until it has started.
fn connect(qemu: &mut Command, link: &Link) -> Vec<File> {
    let queues = link.open_queues();
    let numbers: Vec<RawFd> = queues.iter().map(AsRawFd::as_raw_fd).collect();
    let list = numbers.iter().map(ToString::to_string).collect::<Vec<_>>().join(":");
    qemu.arg("-netdev").arg(format!("tap,id={},fds={list}", link.netdev()));
    if link.nic != Nic::HotPlugged {
        qemu.arg("-device").arg(link.device());
    }
    // SAFETY: the closure only makes system calls, on descriptors that the child inherited.
    unsafe {
        qemu.pre_exec(move || {
            for &number in &numbers {
                libc::fcntl(number, libc::F_SETFD, 0);
            }
            Ok(())
        })
    };
    queues
}
