//! `cargo xtask upgrade`: takes calls from the first release over to this checkout, and back.

use std::{fs, path::PathBuf, process::Command};

use crate::{
    setup,
    shell::{self, Result, cargo, root},
    toolchain,
};

const RELEASE: &str = "26d42f2";

pub(crate) fn run() -> Result {
    setup::lab()?;
    let released = released_agent()?;
    shell::run(cargo().args(["build", "--workspace", "--locked"]))?;
    let mut tests = shell::cargo_test();
    tests.args(["--test", "agent", "--", "--ignored", "migration::"]);
    shell::run(tests.env("RWGATE_RELEASED", released))
}

/// Builds the release's `rwgate` from this repository's history, unless that has been done.
pub(crate) fn released_agent() -> Result<PathBuf> {
    let program = toolchain::cache().join(format!("rwgate-{RELEASE}"));
    if program.exists() {
        return Ok(program);
    }
    println!("Building commit {RELEASE} into {}", program.display());
    // A checkout of its own, outside this workspace.
    let source = toolchain::cache().join(format!("source-{RELEASE}"));
    let archive = source.with_extension("tar");
    fs::create_dir_all(&source)?;
    let mut export = Command::new("git");
    export.current_dir(root()).args(["archive", "--output"]).arg(&archive).arg(RELEASE);
    shell::run(&mut export)
        .map_err(|error| format!("{error}; a shallow clone needs `git fetch --unshallow`"))?;
    shell::run(Command::new("tar").arg("-xf").arg(&archive).current_dir(&source))?;
    let mut build = cargo();
    build.args(["build", "--release", "--locked", "--bin", "rwgate", "--target-dir", "target"]);
    shell::run(build.current_dir(&source))?;
    fs::rename(source.join("target/release/rwgate"), &program)?;
    fs::remove_file(archive)?;
    fs::remove_dir_all(source)?;
    Ok(program)
}
