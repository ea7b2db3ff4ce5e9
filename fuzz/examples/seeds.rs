//! Writes each target's seeds to a folder of its name, inside the folder that is given.

use std::path::PathBuf;
use std::{env, fs, io};

fn main() -> io::Result<()> {
    let corpus = env::args_os().nth(1).ok_or(io::Error::other("usage: seeds FOLDER"))?;
    for (target, seeds) in rwgate_fuzz::seeds::all() {
        let folder = PathBuf::from(&corpus).join(target);
        fs::create_dir_all(&folder)?;
        for (index, seed) in seeds.iter().enumerate() {
            fs::write(folder.join(format!("seed-{index}")), seed)?;
        }
    }
    Ok(())
}
