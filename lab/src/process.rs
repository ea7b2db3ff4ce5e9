//! A child process that ends with its test, and whose output can be waited for.

use std::{
    fs::{self, File},
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::{Child, Command, ExitStatus},
};

use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};

use crate::eventually;

/// One of the workspace's programs, from `RWGATE_BIN_DIR` or else from the running one's profile.
pub fn binary(name: &str) -> PathBuf {
    let own = std::env::current_exe().expect("a program knows its path");
    let beside = own
        .ancestors()
        .skip(1)
        .find(|folder| !folder.ends_with("deps"))
        .expect("it is in a folder");
    let path =
        std::env::var_os("RWGATE_BIN_DIR").map_or_else(|| beside.into(), PathBuf::from).join(name);
    assert!(
        path.exists(),
        "CANNOT RUN: {} is not built; `cargo xtask test` builds it",
        path.display()
    );
    path
}

/// A file of a Debian package that `cargo xtask` has unpacked, or else of the installed one.
pub fn packaged(package: &str, file: &str) -> PathBuf {
    let home = || std::env::home_dir().unwrap_or_else(|| "/var".into()).join(".cache");
    let cache = std::env::var_os("XDG_CACHE_HOME").map_or_else(home, PathBuf::from);
    [cache.join("rwgate/packages").join(package), "/".into()]
        .into_iter()
        .map(|root| root.join(file))
        .find(|path| path.exists())
        .unwrap_or_else(|| {
            panic!("CANNOT RUN: {package} has no {file} here; `cargo xtask test` unpacks it")
        })
}

pub struct Process {
    pub child: Child,
    log: PathBuf,
}

impl Process {
    /// Both outputs go to `log`, which is emptied first. The process is killed if the calling
    /// thread ends, so that even a killed test leaves nothing running.
    pub fn spawn(command: &mut Command, log: &Path) -> Self {
        // SAFETY: the closure makes one system call.
        unsafe { command.pre_exec(|| Ok(nix::sys::prctl::set_pdeathsig(Signal::SIGKILL)?)) };
        Self::spawn_lasting(command, log)
    }

    /// For a process that may have to outlive this one.
    pub fn spawn_lasting(command: &mut Command, log: &Path) -> Self {
        let file = File::create(log).expect("the log's folder is ours");
        let spawned =
            command.stdout(file.try_clone().expect("a file can be shared")).stderr(file).spawn();
        let child = spawned.unwrap_or_else(|error| {
            panic!("CANNOT RUN {command:?}: {error}; `cargo xtask setup` installs it")
        });
        Self { child, log: log.into() }
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into()
    }

    /// Waits until the process has printed `text`.
    #[track_caller]
    pub fn wait_for(&mut self, text: &str) {
        eventually(&format!("{} has {text:?}", self.log.display()), || {
            let ended = self.child.try_wait().expect("the child is ours");
            let found = self.log().contains(text);
            assert!(
                found || ended.is_none(),
                "the process ended with {ended:?} before it printed {text:?}"
            );
            found.then_some(())
        });
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.child.id().cast_signed()), signal).expect("the child is ours");
    }

    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        eventually("the process ends", || self.child.try_wait().expect("the child is ours"))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        drop(self.child.kill());
        drop(self.child.wait());
        if std::thread::panicking() {
            let log = self.log();
            let lines: Vec<_> = log.lines().collect();
            eprintln!(
                "--- {}\n{}",
                self.log.display(),
                lines[lines.len().saturating_sub(40)..].join("\n")
            );
        }
    }
}
