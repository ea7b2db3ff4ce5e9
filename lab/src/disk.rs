//! A disk that a test can fill.

use std::path::PathBuf;

use nix::mount::{MntFlags, MsFlags, mount, umount2};

/// 1 MiB, in a new folder.
pub struct SmallDisk(pub PathBuf);

impl SmallDisk {
    pub fn mount(folder: PathBuf) -> Self {
        std::fs::create_dir(&folder).expect("the folder is new");
        mount(Some("tmpfs"), &folder, Some("tmpfs"), MsFlags::empty(), Some("size=1m"))
            .expect("the lab may mount");
        Self(folder)
    }
}

impl Drop for SmallDisk {
    fn drop(&mut self) {
        umount2(&self.0, MntFlags::MNT_DETACH).expect("it is mounted");
    }
}
