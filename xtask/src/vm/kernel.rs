//! Debian 12's kernel, unpacked once and kept.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use crate::host::{self, Run, tool};

const RECIPE: &str = include_str!("../../guest/make-kernel.sh");

pub struct Kernel {
    pub image: PathBuf,
    /// The start of an initramfs: the modules, and busybox in `/busybox`.
    base: PathBuf,
}

impl Kernel {
    pub fn fetch(cache: &Path) -> Result<Self> {
        host::install(&[tool("cpio", "cpio"), tool("kmod", "depmod"), tool("xz-utils", "xz")])?;
        let directory = cache.join(super::named_after("kernel", &[RECIPE]));
        let kernel = Self { image: directory.join("vmlinux"), base: directory.join("base.cpio") };
        if !kernel.image.exists() {
            host::prepare_apt(&["linux-image-amd64", "busybox-static"])?;
            fs::create_dir_all(&directory)?;
            Command::new("sh").args(["-c", RECIPE, "make-kernel"]).arg(&directory).run()?;
        }
        Ok(kernel)
    }

    /// Writes an initramfs with the modules, busybox and `tree`. The kernel unpacks one archive after another.
    pub fn initramfs(&self, tree: &Path, output: &Path) -> Result<()> {
        let script = r#"chmod -R u=rwX,go=rX .
            { cat "$0"; find . | cpio --quiet --create --format=newc --owner=0:0; } >"$1""#;
        Command::new("sh").current_dir(tree).args(["-ec", script]).arg(&self.base).arg(output).run()
    }
}
