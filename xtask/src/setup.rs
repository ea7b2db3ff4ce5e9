//! Installs what a command lacks, from Debian's packages and crates.io.

use std::{
    env, fs,
    path::{Path, PathBuf},
    process::Command,
    sync::OnceLock,
};

use crate::{
    shell::{Result, as_root, cargo, run},
    toolchain,
};

/// Debian's own compiler has `core` for the eBPF target, which rustup's stable lacks.
const COMPILER: &[&str] = &["rustc-web", "libstd-rust-web-dev-bpf"];
const LLVM: &str = "22";
const LINKER_VERSION: &str = "0.13.0";

pub(crate) fn build() -> Result {
    packages(&["gcc", "libc6-dev", "libsctp-dev", "protobuf-compiler", "libprotobuf-dev"])?;
    if toolchain::compiler().is_none() {
        packages(COMPILER)?;
    }
    if toolchain::linker().is_none() {
        packages(&[&format!("llvm-{LLVM}"), &format!("llvm-{LLVM}-dev")])?;
        let path = format!("/usr/lib/llvm-{LLVM}/bin:{}", env::var("PATH")?);
        let features = ["--no-default-features", "--features", &format!("llvm-{LLVM}")];
        run(install("bpf-linker", LINKER_VERSION).args(features).env("PATH", path))?;
    }
    Ok(())
}

pub(crate) fn lab() -> Result {
    build()?;
    packages(&["iproute2", "ethtool", "nftables", "bpftool"])
}

/// etcd and keepalived.
pub(crate) fn cluster() -> Result {
    lab()?;
    packages(&["curl"])?;
    ["etcd-server", "etcd-client", "keepalived"].into_iter().try_for_each(server)
}

pub(crate) fn bench() -> Result {
    cluster()?;
    packages(&["erlang-diameter", "erlang-dev"])?;
    rtpengine()
}

pub(crate) fn rtpengine() -> Result {
    server("rtpengine-daemon")
}

/// Kamailio and SIPp.
pub(crate) fn sip() -> Result {
    packages(&["sip-tester"])?;
    server("kamailio")?;
    server("kamailio-ims-modules")
}

pub(crate) fn tests() -> Result {
    bench()?;
    sip()?;
    packages(&[
        "freediameterd",
        "tshark",
        "python3-venv",
        "dnsmasq-base",
        "busybox-static",
        "systemd",
        "dpkg-dev",
        "jq",
        "curl",
        "tmux",
        "git",
    ])?;
    crate::python::environment()?;
    // Installing this one would start a server.
    unpacked("prometheus").map(drop)
}

pub(crate) fn lint() -> Result {
    build()?;
    match toolchain::compiler() {
        Some(toolchain::Compiler::Prebuilt(rustc)) if rustc.starts_with("/usr/bin") => {
            packages(&["rust-web-clippy"])
        }
        _ => Ok(()),
    }
}

/// `cargo install` into the cache, where it is `tools/bin/NAME`.
pub(crate) fn install(name: &str, version: &str) -> Command {
    let tools = toolchain::cache().join("tools");
    eprintln!("Installing {name} {version} in {}, which takes a minute or two", tools.display());
    let mut command = cargo();
    command.args(["install", name, "--version", version, "--locked", "--root"]).arg(tools);
    // The tools only drive LLVM and cargo, so optimising them would never pay.
    command.arg("--debug").env("CARGO_PROFILE_DEV_DEBUG", "false").env_remove("CARGO_TARGET_DIR");
    command
}

fn has_apt() -> bool {
    Path::new("/usr/bin/apt-get").exists()
}

/// Has apt fetch its lists, once in a run.
pub(crate) fn update_lists() -> Result {
    static UPDATED: OnceLock<()> = OnceLock::new();
    if UPDATED.set(()).is_ok() {
        run(as_root("apt-get").args(["update", "-qq"]))?;
    }
    Ok(())
}

fn apt() -> Result<Command> {
    update_lists()?;
    let mut command = as_root("apt-get");
    command.env("DEBIAN_FRONTEND", "noninteractive").args(["-qq", "-y"]);
    Ok(command)
}

pub(crate) fn packages(names: &[&str]) -> Result {
    if !has_apt() {
        eprintln!(
            "There is no apt here. Make sure that you have what Debian calls {}",
            names.join(", ")
        );
        return Ok(());
    }
    let is_installed = |name: &str| {
        let query = Command::new("dpkg-query")
            .args(["--show", "--showformat=${db:Status-Status}", name])
            .output();
        query.is_ok_and(|output| output.stdout.starts_with(b"installed"))
    };
    let missing: Vec<_> = names.iter().copied().filter(|name| !is_installed(name)).collect();
    if missing.is_empty() {
        return Ok(());
    }
    eprintln!("Installing Debian packages: {}", missing.join(" "));
    run(apt()?.args(["install", "--no-install-recommends"]).args(missing))
}

/// Unpacks a package that would start a service if it were installed, and installs its libraries.
fn server(name: &str) -> Result {
    if !has_apt() {
        return packages(&[name]);
    }
    let control = fs::read_to_string(unpacked(name)?.join("DEBIAN/control"))?;
    let depends = control.lines().find_map(|line| line.strip_prefix("Depends:"));
    let libraries: Vec<_> = (depends.unwrap_or_default().split(','))
        .filter_map(|dependency| dependency.split_whitespace().next())
        .filter(|dependency| dependency.starts_with("lib"))
        .collect();
    packages(&libraries)
}

/// The files of a package, in the cache's `packages/NAME`, without installing it.
pub(crate) fn unpacked(name: &str) -> Result<PathBuf> {
    let folder = toolchain::cache().join("packages").join(name);
    let draft = toolchain::cache().join("download");
    if !folder.exists() {
        eprintln!("Unpacking the Debian package {name} in {}", folder.display());
        drop(fs::remove_dir_all(&draft));
        fs::create_dir_all(&draft)?;
        run(apt()?.args(["download", "-o", "APT::Sandbox::User=root", name]).current_dir(&draft))?;
        let archive = fs::read_dir(&draft)?.next().ok_or("apt downloaded nothing")??.path();
        run(Command::new("dpkg-deb").arg("--raw-extract").arg(archive).arg(draft.join("files")))?;
        fs::create_dir_all(toolchain::cache().join("packages"))?;
        fs::rename(draft.join("files"), &folder)?;
        fs::remove_dir_all(draft)?;
    }
    Ok(folder)
}
