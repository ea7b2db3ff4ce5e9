//! Running other programs.

use std::{
    env,
    ffi::OsStr,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

pub(crate) type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error>>;

/// The checkout.
pub(crate) fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("xtask is in the checkout")
}

pub(crate) fn target() -> PathBuf {
    root().join(env::var_os("CARGO_TARGET_DIR").unwrap_or_else(|| "target".into()))
}

/// Where cargo puts a profile's programs.
pub(crate) fn built(profile: &str) -> PathBuf {
    target().join(if profile == "dev" { "debug" } else { profile })
}

pub(crate) fn cargo() -> Command {
    let mut command = Command::new(env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
    command.current_dir(root());
    // `cargo run` set these for us. Build scripts that watch them would run again.
    for (name, _) in env::vars_os() {
        if name.to_str().is_some_and(|name| {
            name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_")
        }) {
            command.env_remove(name);
        }
    }
    command
}

/// `cargo test`, with the test programs run as root.
pub(crate) fn cargo_test() -> Command {
    let mut tests = cargo();
    tests.args(["test", "--workspace", "--locked", "--no-fail-fast"]);
    if !is_root() {
        tests.args(["--config", "target.'cfg(target_os = \"linux\")'.runner = 'sudo -E'"]);
    }
    tests
}

pub(crate) fn is_root() -> bool {
    Path::new("/proc/self").metadata().is_ok_and(|own| own.uid() == 0)
}

pub(crate) fn as_root(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new(if is_root() { program.as_ref() } else { "sudo".as_ref() });
    if !is_root() {
        command.arg("-E").arg(program);
    }
    command.current_dir(root());
    command
}

fn named(command: &Command) -> String {
    let words = std::iter::once(command.get_program()).chain(command.get_args().take(3));
    words.map(OsStr::to_string_lossy).collect::<Vec<_>>().join(" ")
}

pub(crate) fn run(command: &mut Command) -> Result {
    let status =
        command.status().map_err(|error| format!("cannot run `{}`: {error}", named(command)))?;
    if status.success() {
        Ok(())
    } else {
        Err(format!("`{}` ended with {status}", named(command)).into())
    }
}

/// Runs the command while `other` does its work, and waits for both.
pub(crate) fn run_beside(command: &mut Command, other: impl FnOnce() -> Result) -> Result {
    std::thread::scope(|scope| {
        let running = scope.spawn(|| run(command).map_err(|error| error.to_string()));
        other()?;
        Ok(running.join().map_err(|_| "a thread panicked")??)
    })
}

/// What a command that must succeed prints.
pub(crate) fn read(command: &mut Command) -> Result<String> {
    let output = command
        .stderr(Stdio::inherit())
        .output()
        .map_err(|error| format!("cannot run `{}`: {error}", named(command)))?;
    if !output.status.success() {
        return Err(format!("`{}` ended with {}", named(command), output.status).into());
    }
    Ok(String::from_utf8_lossy(&output.stdout).into())
}
