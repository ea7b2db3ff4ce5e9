//! Finds a compiler for the eBPF target, and runs cargo with it. The data plane's build script
//! and `xtask` both include this file.
//!
//! `aya-build` is not used, because it insists on rustup's nightly and replaces the flags.

use std::{
    env,
    path::{Path, PathBuf},
    process::Command,
};

pub(crate) const TARGET: &str = "bpfel-unknown-none";

pub(crate) enum Compiler {
    /// A `rustc` that has `core` for the target, as Debian's does.
    Prebuilt(PathBuf),
    /// Rustup's nightly, which builds `core` from `rust-src`.
    Nightly,
}

fn sysroot(rustc: &mut Command) -> Option<PathBuf> {
    let output =
        rustc.args(["--print", "sysroot"]).env("RUSTUP_AUTO_INSTALL", "0").output().ok()?;
    output.status.success().then(|| String::from_utf8_lossy(&output.stdout).trim().into())
}

fn on_path(name: &str) -> Vec<PathBuf> {
    let path = env::var_os("PATH").unwrap_or_default();
    env::split_paths(&path).map(|folder| folder.join(name)).filter(|file| file.is_file()).collect()
}

pub(crate) fn compiler() -> Option<Compiler> {
    let has = |rustc: &mut Command, folder: &str| {
        sysroot(rustc).is_some_and(|root| root.join("lib/rustlib").join(folder).is_dir())
    };
    let candidates = on_path("rustc").into_iter().chain(["/usr/bin/rustc".into()]);
    let prebuilt = candidates.into_iter().find(|rustc| has(&mut Command::new(rustc), TARGET));
    prebuilt.map(Compiler::Prebuilt).or_else(|| {
        has(Command::new("rustup").args(["run", "nightly", "rustc"]), "src")
            .then_some(Compiler::Nightly)
    })
}

/// Where set-up keeps what takes long to build or fetch, outside any checkout.
pub(crate) fn cache() -> PathBuf {
    let home = || Path::new(&env::var_os("HOME").unwrap_or_else(|| "/var".into())).join(".cache");
    env::var_os("XDG_CACHE_HOME").map_or_else(home, PathBuf::from).join("rwgate")
}

pub(crate) fn linker() -> Option<PathBuf> {
    let own = Some(cache().join("tools/bin/bpf-linker")).filter(|file| file.is_file());
    own.or_else(|| on_path("bpf-linker").into_iter().next())
}

/// `cargo build` or `cargo clippy` of the programs, or what is missing for it.
pub(crate) fn cargo(action: &str, programs: &Path, target_dir: &Path) -> Result<Command, String> {
    const REMEDY: &str = "`cargo xtask setup` in a checkout of rwgate installs it";
    let compiler = compiler().ok_or(format!(
        "no Rust compiler for {TARGET}: it needs Debian's rustc-web and libstd-rust-web-dev-bpf, \
         or rustup's nightly with rust-src. {REMEDY}"
    ))?;
    let linker = linker().ok_or(format!("bpf-linker is not on PATH. {REMEDY}"))?;
    let mut command;
    match &compiler {
        Compiler::Prebuilt(rustc) => {
            // Clippy must be the one that came with the compiler.
            command = Command::new(match action {
                "clippy" => rustc.with_file_name("cargo-clippy"),
                _ => env::var_os("CARGO").map_or_else(|| "cargo".into(), PathBuf::from),
            });
            command.arg(action).env("RUSTC", rustc).env("RUSTC_BOOTSTRAP", "1");
        }
        Compiler::Nightly => {
            command = Command::new("rustup");
            command
                .args(["run", "nightly", "cargo", action, "-Zbuild-std=core"])
                .env_remove("RUSTC");
        }
    }
    let arch = env::var("CARGO_CFG_TARGET_ARCH").unwrap_or_else(|_| env::consts::ARCH.into());
    let flags = [
        "-Cdebuginfo=2".into(),
        "-Clink-arg=--btf".into(),
        // Without this, every fill and move of a few words becomes a call to a byte loop.
        "-Clink-arg=--disable-expand-memcpy-in-order".into(),
        "-Ctarget-cpu=v3".into(),
        format!("-Clinker={}", linker.display()),
        format!("--cfg=bpf_target_arch=\"{arch}\""),
    ];
    command
        .args(["--release", "--locked", "--target", TARGET, "--target-dir"])
        .arg(target_dir)
        .current_dir(programs)
        .env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f"))
        .env_remove("RUSTC_WORKSPACE_WRAPPER")
        .env_remove("RUSTC_WRAPPER");
    Ok(command)
}

/// For a build script: builds one of the objects of the `ebpf` folder, and returns it.
pub(crate) fn build(ebpf: &Path, object: &str) -> Result<Vec<u8>, Box<dyn std::error::Error>> {
    for input in ["programs/src", "programs/Cargo.toml", "programs/Cargo.lock", "layout/src"] {
        println!("cargo::rerun-if-changed={}", ebpf.join(input).display());
    }
    let out = PathBuf::from(env::var("OUT_DIR")?);
    // Beside the profiles' folders, so that they all share one build.
    let target_dir = out.ancestors().nth(4).unwrap_or(&out).join("ebpf");
    let status =
        cargo("build", &ebpf.join("programs"), &target_dir)?.args(["--bin", object]).status()?;
    if !status.success() {
        return Err(format!("cargo ended with {status}").into());
    }
    Ok(std::fs::read(target_dir.join(TARGET).join("release").join(object))?)
}
