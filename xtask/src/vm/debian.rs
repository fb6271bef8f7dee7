//! The guest's disks: a Debian root that is built once, and a payload made for each run.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;
use sha2::{Digest, Sha256};

use crate::host::{self, Run};

const RECIPE: &str = include_str!("../../guest/make-root.sh");

/// What the guest needs beside the tools of the tests.
const SYSTEM: &[&str] = &[
    "curl",
    "dbus",
    "kmod",
    "linux-image-cloud-amd64",
    "procps",
    "systemd",
    "systemd-sysv",
    "udev",
    "wireguard-tools",
];

/// A directory that holds `root.img`, `vmlinuz` and `initrd.img`. It is kept until its recipe changes.
pub fn root(cache: &Path) -> Result<PathBuf> {
    let tools = host::GATEWAY_TOOLS.iter().chain(host::TEST_TOOLS).map(|tool| tool.package);
    let packages = tools.chain(SYSTEM.iter().copied()).collect::<Vec<_>>().join(",");
    let digest = Sha256::new().chain_update(RECIPE).chain_update(&packages).finalize();
    let name: String = digest.iter().take(6).map(|byte| format!("{byte:02x}")).collect();
    let directory = cache.join(format!("debian-{name}"));
    if !directory.join("root.img").exists() {
        eprintln!("Building the guest's root in {}", directory.display());
        let downloads = cache.join("downloads");
        fs::create_dir_all(&directory)?;
        fs::create_dir_all(&downloads)?;
        // In a mount namespace of its own, nothing that debootstrap mounts can outlive it.
        let mut recipe = host::as_root("unshare");
        recipe
            .args(["--mount", "sh", "-c", RECIPE, "make-root"])
            .arg(&directory)
            .arg(downloads)
            .arg(packages)
            .run()?;
    }
    Ok(directory)
}

/// Makes a disk that holds `tree`.
pub fn payload(tree: &Path, image: &Path) -> Result<()> {
    Command::new("/sbin/mke2fs")
        .args(["-q", "-t", "ext4", "-d"])
        .arg(tree)
        .arg(image)
        .arg("4G")
        .read()
        .map(drop)
}
