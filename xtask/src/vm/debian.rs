//! The guest for the package: Debian 12 with systemd, on a disk that is built once and kept.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use super::kernel::Kernel;
use super::qemu::Guest;
use super::steps::Steps;
use crate::cargo::Profile;
use crate::host::{self, Run, tool};
use crate::{package, released};

const RECIPE: &str = include_str!("../../guest/make-root.sh");

const PACKAGES: &str = "curl,dbus,iproute2,iputils-ping,kmod,procps,systemd,systemd-sysv";

/// Makes, in `scratch`, a guest that takes a package of `binary` through the steps of `package.sh`.
pub fn guest(kernel: &Kernel, cache: &Path, scratch: &Path, binary: &Path) -> Result<Guest> {
    host::install(&[
        tool("debootstrap", "debootstrap"),
        tool("debian-archive-keyring", "/usr/share/keyrings/debian-archive-keyring.gpg"),
        tool("e2fsprogs", "mke2fs"),
        tool("systemd", "systemctl"),
    ])?;
    let root = root_disk(cache)?;
    let steps = steps(scratch.join("payload"), binary)?;
    let payload = scratch.join("payload.img");
    let mut mke2fs = Command::new("/sbin/mke2fs");
    mke2fs.args(["-q", "-t", "ext4", "-d"]).arg(steps.payload()).arg(&payload).arg("1G").read()?;

    let (tree, initramfs) = (scratch.join("early"), scratch.join("initramfs"));
    let init = host::workspace().join("xtask/guest/switch-root.sh");
    Command::new("install").arg("-D").arg(init).arg(tree.join("init")).run()?;
    kernel.initramfs(&tree, &initramfs)?;
    Ok(Guest { initramfs, disks: vec![root, payload], steps })
}

fn steps(payload: PathBuf, binary: &Path) -> Result<Steps> {
    let mut steps = Steps::new(payload)?;
    let (sources, release) = (tempfile::tempdir()?, released::binary(Profile::Dev)?);
    released::check_out(sources.path())?;
    // Each has a higher version than the one before.
    for (name, checkout, binary, suffix) in [
        ("release", sources.path(), &*release, "~release"),
        ("today", host::workspace(), binary, ""),
        ("next", host::workspace(), binary, "+next"),
    ] {
        let version = format!("{}{suffix}", package::VERSION);
        let built = package::build(checkout, binary, &version, package::Compression::None, steps.payload())?;
        fs::rename(built, steps.payload().join(format!("{name}.deb")))?;
    }
    let script = fs::read_to_string(steps.payload().join("guest/package.sh"))?;
    for step in script.lines().filter_map(|line| line.strip_prefix("step_")?.strip_suffix("() {")) {
        steps.add(step, &format!(". /payload/guest/package.sh\nin_turn step_{step}\n"))?;
    }
    Ok(steps)
}

fn root_disk(cache: &Path) -> Result<PathBuf> {
    let directory = cache.join(super::named_after("debian", &[RECIPE, PACKAGES]));
    let disk = directory.join("root.img");
    if !disk.exists() {
        eprintln!("Building the guest's root in {}", directory.display());
        let downloads = cache.join("downloads");
        fs::create_dir_all(&directory)?;
        fs::create_dir_all(&downloads)?;
        // In a mount namespace of its own, nothing that debootstrap mounts can outlive it.
        let mut recipe = host::as_root("unshare");
        recipe.args(["--mount", "sh", "-c", RECIPE, "make-root"]);
        recipe.arg(&directory).arg(downloads).arg(PACKAGES).run()?;
    }
    Ok(disk)
}
