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

use anyhow::{Result, ensure};
use clap::ValueEnum;
use kernel::Kernel;
use qemu::Guest;
use sha2::{Digest, Sha256};
use small::{Binary, Test};

use crate::cargo::{self, Executable, Profile};
use crate::host::{self, tool};
use crate::released;

const UPGRADE_TEST: &str = "upgrade";

/// Tests that a part leaves out, as the kernel's version plays no role in them or they only try again what
/// others have: a binary, and filters.
const LEFT_OUT: &[(&str, &[&str])] = &[
    ("vm_variants", &["with_the_fewest_and_the_most_fields"]),
    ("packets", &["with_each_clause_beside"]),
    ("sets", &["tools::", "model::", "lasting::", "as_many_entries"]),
    ("gateway", &["examples::"]),
    ("lifecycle", &["guard::", "lists::", "stalls::", "unasked::"]),
    (UPGRADE_TEST, &["history::"]),
];

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Part {
    /// Every variant of the programs, and the tests of packets and links
    Kernel,
    /// The tests of a gateway, of the daemon's life, of live sets and of the upgrade from the last release
    Daemon,
    /// Install, start, reload, bad reload, restart, crash, reboot, upgrade and removal, under systemd
    Package,
}

impl Part {
    fn tests(self) -> &'static [&'static str] {
        match self {
            Self::Kernel => &["vm_variants", "packets", "links", "vm_links"],
            Self::Daemon => &["gateway", "lifecycle", "sets", UPGRADE_TEST],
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
        let of_parts = self.parts.iter().flat_map(|part| part.tests()).map(|name| name.to_string());
        let tests: Vec<_> = of_parts.chain(self.tests.clone()).collect();
        host::install(&[tool("qemu-system-x86", "qemu-system-x86_64")])?;
        let cache = cargo::target_directory()?.join("vm");
        fs::create_dir_all(&cache)?;
        let kernel = Kernel::fetch(&cache)?;
        let binary = cargo::given_or_built(self.binary.take(), Profile::Dev)?;

        let mut failed = Vec::new();
        if !tests.is_empty() {
            let scratch = tempfile::tempdir_in(&cache)?;
            let guest = self.test_guest(&kernel, scratch.path(), &binary, &tests)?;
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

    fn test_guest(&self, kernel: &Kernel, scratch: &Path, binary: &Path, names: &[String]) -> Result<Guest> {
        let with_args = |executable: Executable| Test { args: self.args_of(&executable.name), executable };
        let mut tests: Vec<_> = cargo::build_tests(names)?.into_iter().map(with_args).collect();
        tests.sort_by_key(|test| names.iter().position(|name| *name == test.executable.name));
        let mut binaries = vec![Binary { variable: "INPLAY_BIN", path: binary.into() }];
        if names.iter().any(|name| name == UPGRADE_TEST) {
            binaries.push(Binary { variable: released::VARIABLE, path: released::binary(Profile::Dev)? });
        }
        small::guest(kernel, scratch, &binaries, &tests)
    }

    /// A test binary that was asked for by name runs whole.
    fn args_of(&self, test: &str) -> Vec<String> {
        let is_whole = self.tests.iter().any(|name| name == test);
        let left_out = LEFT_OUT.iter().filter(|(name, _)| *name == test && !is_whole);
        let skips = left_out.flat_map(|(_, filters)| *filters).map(|filter| format!("--skip={filter}"));
        skips.chain(self.test_args.clone()).collect()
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
