//! Debian 12's kernel under QEMU, with neither KVM nor a network outside.
//!
//! There are two guests: a [small] one for tests, and [Debian](debian) with systemd for the package. Each
//! runs its [steps] in order and reports on a serial port; a step that reports nothing has failed.

mod debian;
mod kernel;
mod qemu;
mod small;
mod steps;

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use kernel::Kernel;
use qemu::Guest;
use sha2::{Digest, Sha256};
use small::Binary;

use crate::cargo::{self, Profile};
use crate::host::{self, tool};
use crate::released;

const UPGRADE_TEST: &str = "upgrade";

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Part {
    /// Every variant of the programs, and the tests of packets and links
    Kernel,
    /// The tests of a gateway, of the daemon's life and of the upgrade from the last release
    Daemon,
    /// Install, start, reload, bad reload, restart, crash, reboot, upgrade and removal, under systemd
    Package,
}

impl Part {
    fn tests(self) -> &'static [&'static str] {
        match self {
            Self::Kernel => &["vm_variants", "packets", "links", "vm_links"],
            Self::Daemon => &["gateway", "lifecycle", UPGRADE_TEST],
            Self::Package => &[],
        }
    }
}

#[derive(clap::Args)]
pub struct Args {
    /// What to try [default: everything, unless --test is given]
    parts: Vec<Part>,
    /// Run this integration test; may be repeated
    #[arg(long = "test", value_name = "NAME")]
    tests: Vec<String>,
    /// Try this `inplay` instead of building one
    #[arg(long, value_name = "FILE")]
    binary: Option<PathBuf>,
    /// Give up on a guest after this many minutes
    #[arg(long, value_name = "MINUTES", default_value_t = 60)]
    timeout: u64,
    /// Arguments for each test binary
    #[arg(last = true)]
    test_args: Vec<String>,
}

impl Args {
    pub fn run(mut self) -> Result<()> {
        ensure!(cfg!(target_arch = "x86_64"), "the guest is amd64, and runs binaries built on this machine");
        if self.parts.is_empty() && self.tests.is_empty() {
            self.parts = Part::value_variants().into();
        }
        self.tests.extend(self.parts.iter().flat_map(|part| part.tests()).map(|name| name.to_string()));
        host::install(&[tool("qemu-system-x86", "qemu-system-x86_64")])?;
        let cache = cargo::target_directory()?.join("vm");
        fs::create_dir_all(&cache)?;
        let (kernel, binary) = (Kernel::fetch(&cache)?, self.binary()?);

        let mut failed = Vec::new();
        if !self.tests.is_empty() {
            let scratch = tempfile::tempdir_in(&cache)?;
            let guest = self.test_guest(&kernel, scratch.path(), &binary)?;
            failed.extend(self.boot(&guest, &kernel, &cache.join("tests.log"))?);
        }
        if self.parts.contains(&Part::Package) {
            let scratch = tempfile::tempdir_in(&cache)?;
            let guest = debian::guest(&kernel, &cache, scratch.path(), &binary)?;
            failed.extend(self.boot(&guest, &kernel, &cache.join("package.log"))?);
        }
        ensure!(failed.is_empty(), "did not pass: {}", failed.join(", "));
        Ok(())
    }

    fn binary(&self) -> Result<PathBuf> {
        match &self.binary {
            Some(path) => path.canonicalize().with_context(|| format!("cannot find {}", path.display())),
            None => Ok(cargo::build(Profile::Dev, &["inplay"])?.join("inplay")),
        }
    }

    fn test_guest(&self, kernel: &Kernel, scratch: &Path, binary: &Path) -> Result<Guest> {
        let tests = cargo::build_tests(&self.tests)?;
        let mut binaries = vec![Binary { variable: "INPLAY_BIN", path: binary.into() }];
        if self.tests.iter().any(|name| name == UPGRADE_TEST) {
            binaries.push(Binary { variable: released::VARIABLE, path: released::binary(Profile::Dev)? });
        }
        small::guest(kernel, scratch, &binaries, &tests, &self.test_args)
    }

    /// Returns the steps that failed.
    fn boot(&self, guest: &Guest, kernel: &Kernel, console: &Path) -> Result<Vec<String>> {
        let failed = guest.run(kernel, console, Duration::from_secs(self.timeout.saturating_mul(60)))?;
        let passed = guest.steps.names().len() - failed.len();
        println!("{passed} passed, {} failed; the console is in {}", failed.len(), console.display());
        Ok(failed)
    }
}

/// A name for something that is kept until its `recipe` changes.
fn named_after(kind: &str, recipe: &[&str]) -> String {
    let digest = Sha256::digest(recipe.concat());
    format!("{kind}-{}", digest.iter().take(6).map(|byte| format!("{byte:02x}")).collect::<String>())
}
