//! Debian's own kernel and systemd under QEMU, with neither KVM nor a network outside.
//!
//! Each step is a script on the payload disk. The guest runs them in order and reports on a serial
//! port; a step that reports nothing has failed.

mod image;
mod qemu;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;

use crate::host::{self, Run, tool};
use crate::{cargo, package};

/// The black-box tests that try something other than the filter in the kernel.
const HOST_TESTS: &[&str] = &["examples", "import", "monitor", "resolve"];

/// The tests that need drivers which only the guest is sure to have. They are marked `#[ignore]`.
const LINK_TESTS: &str = "vm_links";

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Part {
    /// Install, start, reload, bad reload, restart, crash, reboot, upgrade and removal
    Package,
    /// The kernel tests
    Kernel,
    /// WireGuard, a bond, a VLAN device and clsact
    Links,
}

#[derive(clap::Args)]
pub struct Args {
    /// What to try [default: everything]
    parts: Vec<Part>,
    /// Try this `inplay` instead of building one
    #[arg(long, value_name = "FILE")]
    binary: Option<PathBuf>,
    /// Run this integration test as the kernel tests; may be repeated
    #[arg(long = "test", value_name = "NAME")]
    tests: Vec<String>,
    /// Give up after this many minutes
    #[arg(long, value_name = "MINUTES", default_value_t = 90)]
    timeout: u64,
    /// Arguments for each test binary
    #[arg(last = true)]
    test_args: Vec<String>,
}

/// The tree that becomes `/payload` in the guest.
struct Payload {
    tree: PathBuf,
    steps: Vec<String>,
}

impl Args {
    pub fn run(self) -> Result<()> {
        ensure!(cfg!(target_arch = "x86_64"), "the guest is amd64, and runs binaries built on this machine");
        host::install(&[
            tool("qemu-system-x86", "qemu-system-x86_64"),
            tool("debootstrap", "debootstrap"),
            tool("debian-archive-keyring", "/usr/share/keyrings/debian-archive-keyring.gpg"),
            tool("e2fsprogs", "mke2fs"),
            tool("systemd", "systemctl"),
        ])?;
        let cache = cargo::target_directory()?.join("vm");
        let root = image::root(&cache)?;
        let scratch = tempfile::tempdir_in(&cache)?;
        let payload = self.payload(scratch.path().join("payload"))?;
        let disk = scratch.path().join("payload.img");
        image::payload(&payload.tree, &disk)?;

        let console = cache.join("console.log");
        let passed =
            qemu::boot(&root, &disk, &console, Duration::from_secs(self.timeout.saturating_mul(60)))?;
        let failed: Vec<_> = payload.steps.iter().filter(|step| !passed.contains(step)).cloned().collect();
        println!("{} passed, {} failed", payload.steps.len() - failed.len(), failed.len());
        ensure!(
            failed.is_empty(),
            "did not pass: {}; the console is in {}",
            failed.join(", "),
            console.display()
        );
        Ok(())
    }

    fn wants(&self, part: Part) -> bool {
        self.parts.is_empty() || self.parts.contains(&part)
    }

    fn payload(&self, tree: PathBuf) -> Result<Payload> {
        let binary = package::release_binary(self.binary.clone())?;
        let mut payload = Payload::new(tree, &binary)?;
        if self.wants(Part::Package) {
            payload.add_package(&binary)?;
        }
        let mut tests = self.tests.clone();
        if tests.is_empty() && self.wants(Part::Kernel) {
            tests = kernel_tests()?;
        }
        if self.wants(Part::Links) {
            tests.push(LINK_TESTS.into());
        }
        if !tests.is_empty() {
            for test in cargo::build_tests(&tests)? {
                payload.add_test(&test, &self.test_args)?;
            }
        }
        Ok(payload)
    }
}

fn kernel_tests() -> Result<Vec<String>> {
    let mut names = Vec::new();
    for entry in fs::read_dir(host::workspace().join("tests/tests"))? {
        let path = entry?.path();
        if path.extension().is_some_and(|end| end == "rs") || path.join("main.rs").exists() {
            names.extend(path.file_stem().map(|name| name.to_string_lossy().into_owned()));
        }
    }
    names.retain(|name| name != LINK_TESTS && !HOST_TESTS.iter().any(|prefix| name.starts_with(prefix)));
    Ok(names)
}

impl Payload {
    fn new(tree: PathBuf, binary: &Path) -> Result<Self> {
        for directory in ["steps", "tests", "checkout"] {
            fs::create_dir_all(tree.join(directory))?;
        }
        fs::copy(binary, tree.join("inplay"))?;
        let checkout = host::workspace();
        Command::new("cp").arg("-r").arg(checkout.join("xtask/guest")).arg(&tree).run()?;
        // Tests find their files by the path at which they were built, so the guest mounts this there.
        let copy = r#"tar -c --exclude=target --exclude=.git . | tar -x -C "$0""#;
        Command::new("sh").current_dir(checkout).args(["-ec", copy]).arg(tree.join("checkout")).run()?;
        fs::write(tree.join("checkout-path"), checkout.as_os_str().as_encoded_bytes())?;
        Ok(Self { tree, steps: Vec::new() })
    }

    fn add_step(&mut self, name: &str, script: &str) -> Result<()> {
        fs::write(self.tree.join(format!("steps/{:02}-{name}", self.steps.len())), script)?;
        self.steps.push(name.into());
        Ok(())
    }

    fn add_package(&mut self, binary: &Path) -> Result<()> {
        for (name, version) in [("old", package::VERSION), ("new", &format!("{}+next", package::VERSION))] {
            fs::rename(package::build(binary, version, &self.tree)?, self.tree.join(format!("{name}.deb")))?;
        }
        let script = fs::read_to_string(self.tree.join("guest/package.sh"))?;
        for step in script.lines().filter_map(|line| line.strip_prefix("step_")?.strip_suffix("() {")) {
            self.add_step(step, &format!(". /payload/guest/package.sh\nin_turn step_{step}\n"))?;
        }
        Ok(())
    }

    fn add_test(&mut self, test: &cargo::Executable, args: &[String]) -> Result<()> {
        fs::copy(&test.path, self.tree.join("tests").join(&test.name))?;
        let directory = quoted(test.package.to_str().context("the checkout's path is not UTF-8")?);
        let ignored = if test.name == LINK_TESTS { "--include-ignored" } else { "" };
        let args = args.iter().map(|arg| quoted(arg)).collect::<Vec<_>>().join(" ");
        let name = &test.name;
        self.add_step(
            name,
            &format!("cd {directory}\nINPLAY_BIN=/payload/inplay /payload/tests/{name} {ignored} {args}\n"),
        )
    }
}

fn quoted(word: &str) -> String {
    format!("'{}'", word.replace('\'', r"'\''"))
}
