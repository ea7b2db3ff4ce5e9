//! Builds the benchmark's own eBPF programs.

use std::{env, fs, path::PathBuf};

#[path = "../ebpf/toolchain.rs"]
mod toolchain;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let object = toolchain::build("../ebpf".as_ref(), "yardsticks")?;
    Ok(fs::write(PathBuf::from(env::var("OUT_DIR")?).join("yardsticks.o"), object)?)
}
