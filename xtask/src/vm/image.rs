//! The guest's only file system: BusyBox, the lab's tools, kernel modules and our programs.

use std::{
    fs,
    os::unix::fs::symlink,
    path::{Path, PathBuf},
    process::Command,
};

use crate::{
    qemu::{self, Kernel, installed},
    shell::{Result, run},
};

const TOOLS: &[&str] = &["ip", "tc", "bridge", "ethtool", "nft", "bpftool"];
/// What the names of the modules' files and folders start with. The guest loads them on demand.
const MODULES: &[(&str, &[&str])] = &[
    ("net", &["802", "bridge", "ipv4", "ipv6", "llc", "netfilter", "sched", "sctp", "xfrm"]),
    (
        "drivers/net",
        &["bonding", "dummy.", "ifb.", "ipvlan", "macvlan.", "tun.", "veth.", "vrf.", "vxlan"],
    ),
    // Bonds need it.
    ("net", &["tls"]),
    ("lib", &["crc", "libcrc32c."]),
    // ESP builds its ciphers from many parts.
    ("crypto", &[""]),
];

/// A folder that is removed when this is dropped.
pub(super) struct Image(PathBuf);

impl Image {
    pub(super) fn new(folder: PathBuf, kernel: &Kernel) -> Result<Self> {
        let image = Self(folder);
        for name in ["bin", "sbin", "busybox", "dev", "proc", "sys", "tmp", "run", "etc"] {
            fs::create_dir_all(image.inside(name))?;
        }
        let busybox = installed("busybox")?;
        image.add_program(&busybox, "busybox")?;
        symlink("/bin/busybox", image.inside("sbin/modprobe"))?;
        for tool in TOOLS {
            image.add_program(&installed(tool)?, tool)?;
        }
        // Where `nft` looks the names of protocols up.
        fs::write(image.inside("etc/protocols"), "icmp 1\ntcp 6\nudp 17\nsctp 132\n")?;

        let modules = Path::new("lib/modules").join(&kernel.release).join("kernel");
        for (folder, names) in MODULES {
            let from = kernel.files.join(&modules);
            let to = image.inside(&modules).join(folder);
            fs::create_dir_all(&to)?;
            for entry in fs::read_dir(from.join(folder))? {
                let entry = entry?;
                if names.iter().any(|name| entry.file_name().to_string_lossy().starts_with(name)) {
                    run(Command::new("cp").arg("-R").arg(entry.path()).arg(&to))?;
                }
            }
        }
        run(Command::new(busybox)
            .args(["depmod", "-b"])
            .arg(image.inside(""))
            .arg(&kernel.release))?;
        Ok(image)
    }

    fn inside(&self, path: impl AsRef<Path>) -> PathBuf {
        self.0.join("root").join(path)
    }

    /// Makes `program` the guest's `/bin/NAME`, with the libraries that it loads.
    pub(super) fn add_program(&self, program: &Path, name: &str) -> Result {
        fs::copy(program, self.inside("bin").join(name))?;
        // It fails for a static program, which needs nothing.
        let libraries = Command::new("ldd").arg(program).output()?.stdout;
        for word in String::from_utf8_lossy(&libraries).split_whitespace() {
            if let Some(copy) = word.strip_prefix('/').map(|path| self.inside(path)) {
                fs::create_dir_all(copy.parent().ok_or("a library is in a folder")?)?;
                fs::copy(word, copy)?;
            }
        }
        Ok(())
    }

    /// Packs it as an initramfs whose first process runs the script `init`.
    pub(super) fn pack(&self, init: &str) -> Result<PathBuf> {
        let archive = self.0.join("initramfs");
        qemu::pack(&self.inside(""), init, &archive)?;
        Ok(archive)
    }
}

impl Drop for Image {
    fn drop(&mut self) {
        drop(fs::remove_dir_all(&self.0));
    }
}
