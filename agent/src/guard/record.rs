//! The last settings that an agent ran with, for a boot at which the file tells nothing.

use std::{
    fs, io,
    path::{Path, PathBuf},
};

use rwgate_dataplane::{Config, Unmatched};
use serde::{Deserialize, Serialize};

/// In the state folder.
const FILE: &str = "guard.json";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Record {
    /// The entries of both sides.
    pub(super) interfaces: Vec<String>,
    pub(super) unmatched: Unmatched,
    pub(super) pin_dir: PathBuf,
}

impl Record {
    pub(super) fn of(plane: &Config) -> Self {
        Self {
            interfaces: [&plane.access[..], &plane.core].concat(),
            unmatched: plane.unmatched,
            pin_dir: plane.pin_dir.clone(),
        }
    }

    pub(super) fn read(state_dir: &Path) -> Option<Self> {
        serde_json::from_str(&rwgate_text::read_text(&state_dir.join(FILE)).ok()?).ok()
    }

    /// A record that is cut short is no JSON, and so counts as none.
    pub(super) fn write(&self, state_dir: &Path) -> io::Result<()> {
        if Self::read(state_dir).as_ref() == Some(self) {
            return Ok(());
        }
        fs::write(state_dir.join(FILE), serde_json::to_vec(self)?)
    }

    pub(super) fn remove(state_dir: &Path) -> io::Result<()> {
        match fs::remove_file(state_dir.join(FILE)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            result => result,
        }
    }
}
