//! Building and testing the workspace.
//!
//! Every build selects the whole workspace, so that features resolve alike and dependencies compile once.

use std::env;
use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use serde_json::Value;

use crate::host::{self, Run};

#[derive(Clone, Copy)]
pub enum Profile {
    Dev,
    Release,
}

impl Profile {
    /// Its directory in the target directory.
    pub fn directory(self) -> &'static str {
        match self {
            Self::Dev => "debug",
            Self::Release => "release",
        }
    }

    fn flag(self) -> Option<&'static str> {
        matches!(self, Self::Release).then_some("--release")
    }
}

/// An executable that cargo built.
pub struct Executable {
    pub name: String,
    pub path: PathBuf,
    /// The directory of its package, where cargo would run it.
    pub package: PathBuf,
    pub is_test: bool,
}

fn cargo(subcommand: &str) -> Command {
    let mut cargo = Command::new(env::var_os("CARGO").unwrap_or("cargo".into()));
    // What cargo told this program about its own package would make build scripts that watch those
    // variables run again, and again at the next plain `cargo build`.
    for (name, _) in env::vars_os() {
        if ["CARGO_PKG_", "CARGO_MANIFEST_"].iter().any(|prefix| name.to_string_lossy().starts_with(prefix)) {
            cargo.env_remove(name);
        }
    }
    cargo.current_dir(host::workspace()).args([subcommand, "--locked"]);
    cargo
}

fn executables(cargo: &mut Command) -> Result<Vec<Executable>> {
    let messages = cargo.args(["--workspace", "--message-format=json-render-diagnostics"]).read()?;
    let executable = |line: &str| {
        let message: Value = serde_json::from_str(line).ok()?;
        Some(Executable {
            name: message["target"]["name"].as_str()?.into(),
            path: message["executable"].as_str()?.into(),
            package: PathBuf::from(message["manifest_path"].as_str()?).parent()?.into(),
            is_test: message["profile"]["test"].as_bool()?,
        })
    };
    Ok(messages.lines().filter_map(executable).collect())
}

/// Builds binaries, and returns the directory that holds them.
pub fn build(profile: Profile, binaries: &[&str]) -> Result<PathBuf> {
    let mut cargo = cargo("build");
    cargo.args(profile.flag());
    let built = executables(cargo.args(binaries.iter().flat_map(|name| ["--bin", name])))?;
    Ok(built.first().and_then(|binary| binary.path.parent()).context("cargo built nothing")?.into())
}

/// The `inplay` that was given, or else a fresh build.
pub fn given_or_built(given: Option<PathBuf>, profile: Profile) -> Result<PathBuf> {
    match given {
        Some(path) => path.canonicalize().with_context(|| format!("cannot find {}", path.display())),
        None => Ok(build(profile, &["inplay"])?.join("inplay")),
    }
}

/// Builds a binary of another `checkout`, into the directory `target` there.
pub fn build_elsewhere(checkout: &Path, profile: Profile, binary: &str) -> Result<()> {
    let mut cargo = cargo("build");
    cargo.current_dir(checkout).args(profile.flag());
    cargo.args(["--target-dir", "target", "--workspace", "--bin", binary]).run()
}

/// Builds integration tests without running them.
pub fn build_tests(names: &[String]) -> Result<Vec<Executable>> {
    let built =
        executables(cargo("test").arg("--no-run").args(names.iter().flat_map(|name| ["--test", name])))?;
    Ok(built.into_iter().filter(|executable| executable.is_test).collect())
}

/// Builds the tests as the user, and runs them as root with `path` as their PATH.
pub fn test_as_root(args: &[OsString], path: &OsStr, variable: Option<(&str, PathBuf)>) -> Result<()> {
    let mut cargo = cargo("test");
    cargo.envs(variable);
    if !host::is_root() {
        // sudo replaces PATH even when it preserves the rest.
        let path = format!("PATH={}", path.display());
        let runner = Value::from([&host::SUDO[..], &["env", &path]].concat());
        cargo.arg("--config").arg(format!("target.'cfg(all())'.runner = {runner}"));
    }
    cargo.env("PATH", path).args(["--workspace", "--no-fail-fast"]).args(args).run()
}

/// Where build products go.
pub fn target_directory() -> Result<PathBuf> {
    let metadata: Value =
        serde_json::from_str(&cargo("metadata").args(["--format-version=1", "--no-deps"]).read()?)?;
    Ok(metadata["target_directory"].as_str().context("cargo named no target directory")?.into())
}
