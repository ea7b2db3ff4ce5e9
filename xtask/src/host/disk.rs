//! One run's disk and initramfs: the cached system, `lab/guest`, a kernel's modules and our package.

use std::{
    fs,
    path::{Path, PathBuf},
    process::{self, Command},
};

use crate::{
    qemu::{self, Kernel, installed},
    shell::{Result, as_root, read, root, run},
};

/// What it takes to mount the disk.
const EARLY_MODULES: &str = "virtio_pci virtio_blk crc32c_generic ext4";
/// With all of a kernel's modules, udev would spend most of a boot on devices that no test uses.
const MODULES: &str = "virtio_net virtio_console e1000 bonding 8021q ppp_async nf_tables \
                       nft_meta_bridge sch_ingress cls_bpf autofs4";

/// Below `usr/lib`. None bears on the network, and each would cost every boot a process or more.
const LEFT_OUT: [&str; 9] = [
    // All but the one that reads `systemd.wants` from the kernel's command line.
    "systemd/system-generators/systemd-[!d]*",
    "systemd/system/modprobe@.service",
    "systemd/system/*.target.wants/*mount",
    "systemd/system/*.target.wants/getty*",
    "systemd/system/*.target.wants/systemd-update-utmp*",
    "systemd/system/*.target.wants/systemd-random-seed.service",
    "systemd/system/*.target.wants/systemd-sysusers.service",
    "systemd/system/*.target.wants/systemd-user-sessions.service",
    "udev/rules.d/6*",
];

/// A folder that is removed when this is dropped.
pub(super) struct Disk(PathBuf);

impl Disk {
    pub(super) fn new(system: &Path, kernel: &Kernel, package: &Path) -> Result<Self> {
        // Beside the system, whose files it shares by hard links.
        let disk = Self(system.with_file_name(format!("run-{}", process::id())));
        if !kernel.files.join(format!("lib/modules/{}/modules.dep", kernel.release)).exists() {
            index_modules(&kernel.files, kernel)?;
        }
        disk.make_initramfs(kernel)?;
        disk.make_image(system, kernel, package)?;
        Ok(disk)
    }

    pub(super) fn initramfs(&self) -> PathBuf {
        self.0.join("initramfs")
    }

    pub(super) fn image(&self) -> PathBuf {
        self.0.join("disk")
    }

    fn make_initramfs(&self, kernel: &Kernel) -> Result {
        let folder = self.0.join("early");
        let modules = copy_modules(kernel, EARLY_MODULES, &folder)?.join(" ");
        fs::copy(installed("busybox")?, folder.join("busybox"))?;
        let init = format!(
            "#!/busybox sh
             echo Mounting the disk
             for module in {modules}; do /busybox insmod $module; done
             /busybox mkdir -p /dev /root
             /busybox mount -t devtmpfs dev /dev
             /busybox mount -t ext4 /dev/vda /root
             exec /busybox switch_root /root /sbin/init\n"
        );
        qemu::pack(&folder, &init, &self.initramfs())
    }

    fn make_image(&self, system: &Path, kernel: &Kernel, package: &Path) -> Result {
        let added = self.0.join("added");
        let modules = added.join("usr/lib/modules").join(&kernel.release);
        copy_modules(kernel, MODULES, &modules)?;
        for list in ["modules.order", "modules.builtin", "modules.builtin.modinfo"] {
            let lists = kernel.files.join("lib/modules").join(&kernel.release);
            fs::copy(lists.join(list), modules.join(list))?;
        }
        index_modules(&added.join("usr"), kernel)?;
        fs::copy(package, added.join("rwgate.deb"))?;

        let tree = self.0.join("tree");
        run(as_root("cp").arg("-al").arg(system).arg(&tree))?;
        let remove = format!("cd \"$0\"/usr/lib && rm -f {}", LEFT_OUT.join(" "));
        run(as_root("sh").args(["-c", &remove]).arg(&tree))?;
        for files in [root().join("lab/guest"), added] {
            // Writing through a hard link would change the cached system.
            run(as_root("cp").args(["-RT", "--remove-destination"]).arg(files).arg(&tree))?;
        }
        fs::File::create(self.image())?.set_len(1 << 30)?;
        run(as_root(installed("mkfs.ext4")?).args(["-q", "-d"]).arg(tree).arg(self.image()))
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        drop(run(as_root("rm").args(["-rf", "--one-file-system"]).arg(&self.0)));
    }
}

fn index_modules(base: &Path, kernel: &Kernel) -> Result {
    run(Command::new(installed("depmod")?).arg("-b").arg(base).arg(&kernel.release))
}

/// Copies modules with all that they need. Returns the files' names in the order of loading.
fn copy_modules(kernel: &Kernel, names: &str, folder: &Path) -> Result<Vec<String>> {
    fs::create_dir_all(folder)?;
    let steps = read(
        Command::new(installed("modprobe")?)
            .args(["--show-depends", "--config=/dev/null", "--set-version", &kernel.release])
            .arg("--dirname")
            .arg(&kernel.files)
            .arg("--all")
            .args(names.split_whitespace()),
    )?;
    let mut copied = Vec::new();
    for file in steps.lines().filter_map(|line| line.strip_prefix("insmod ")).map(str::trim) {
        let packed = file.rsplit('/').next().unwrap_or(file);
        let name = packed.trim_end_matches(".xz").to_owned();
        if copied.contains(&name) {
            continue;
        }
        fs::copy(file, folder.join(packed))?;
        // An emulated CPU would take long over this.
        if name != packed {
            run(Command::new("unxz").arg(folder.join(packed)))?;
        }
        copied.push(name);
    }
    Ok(copied)
}
