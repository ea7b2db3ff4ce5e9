//! The guest's only file system: BusyBox, the lab's tools, kernel modules and our programs.

use std::{
    env,
    fs::{self, File},
    os::unix::fs::{PermissionsExt, symlink},
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use crate::{
    setup,
    shell::{Result, read, run},
};

const TOOLS: &[&str] = &["ip", "tc", "ethtool", "nft", "bpftool"];
/// What the names of the modules' files and folders start with. The guest loads them on demand.
const MODULES: &[(&str, &[&str])] = &[
    ("net", &["802", "bridge", "ipv4", "ipv6", "llc", "netfilter", "sched", "sctp"]),
    ("drivers/net", &["dummy.", "tun.", "veth."]),
    ("lib", &["crc", "libcrc32c."]),
    ("crypto", &["crc32c"]),
];

/// One of Debian's kernels, unpacked in the cache.
pub(super) struct Kernel {
    files: PathBuf,
    pub(super) release: String,
}

impl Kernel {
    /// `series` is the package that depends on the newest kernel of a series.
    pub(super) fn fetch(series: &str) -> Result<Self> {
        let link = setup::unpacked(series)?.join("kernel");
        if !link.exists() {
            let depends = read(Command::new("apt-cache").args(["depends", series]))?;
            let package = depends
                .lines()
                .find_map(|line| line.trim().strip_prefix("Depends: "))
                .ok_or(format!("apt knows no kernel behind {series}"))?;
            drop(fs::remove_file(&link));
            symlink(setup::unpacked(package)?, &link)?;
        }
        let modules = fs::read_dir(link.join("lib/modules"))?.next();
        let release = modules.ok_or("the kernel has no modules")??.file_name();
        Ok(Self { files: link, release: release.to_string_lossy().into() })
    }

    pub(super) fn path(&self) -> PathBuf {
        self.files.join(format!("boot/vmlinuz-{}", self.release))
    }
}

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
        fs::write(self.inside("init"), init)?;
        fs::set_permissions(self.inside("init"), fs::Permissions::from_mode(0o755))?;
        let archive = self.0.join("initramfs");
        run(Command::new("sh")
            .args(["-c", "find . | busybox cpio -o -H newc -R 0:0"])
            .current_dir(self.inside(""))
            .stdout(File::create(&archive)?)
            .stderr(Stdio::null()))?;
        Ok(archive)
    }
}

impl Drop for Image {
    fn drop(&mut self) {
        drop(fs::remove_dir_all(&self.0));
    }
}

fn installed(name: &str) -> Result<PathBuf> {
    let path = env::var_os("PATH").unwrap_or_default();
    let folders = env::split_paths(&path).chain(["/usr/sbin".into(), "/sbin".into()]);
    let found = folders.map(|folder| folder.join(name)).find(|file| file.is_file());
    Ok(found.ok_or(format!("the VM needs `{name}`, which is not installed"))?)
}
