//! The binary of the last release, which the upgrade test and the benchmarks run beside today's.
//!
//! It is built from the history, once. Its crates have the same names and versions as today's, so cargo would
//! confuse them in one target directory. It gets another, which starts with a copy of the built dependencies.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result};

use crate::cargo::{self, Profile};
use crate::host::{self, Run};

/// Tells tests and benchmarks where the binary is. If it is set already, nothing is built.
pub const VARIABLE: &str = "INPLAY_RELEASE_BIN";

const COMMIT: &str = "1e56ea09d33f5455047adf842fb6a89f82b6846d";

/// Call this after building today's binary with the same profile, or it builds every dependency again.
pub fn binary(profile: Profile) -> Result<PathBuf> {
    if let Some(given) = env::var_os(VARIABLE) {
        return Ok(std::path::absolute(given)?);
    }
    let target = cargo::target_directory()?;
    let directory = target.join("released").join(&COMMIT[..7]).join(profile.directory());
    let binary = directory.join("inplay");
    if !binary.exists() {
        eprintln!("Building the release, commit {}", &COMMIT[..7]);
        fs::create_dir_all(&directory)?;
        let scratch = tempfile::tempdir_in(&directory)?;
        check_out(scratch.path())?;
        let built = scratch.path().join("target").join(profile.directory());
        copy_dependencies(&target.join(profile.directory()), &built)?;
        cargo::build_elsewhere(scratch.path(), profile, "inplay")?;
        fs::rename(built.join("inplay"), &binary)?;
    }
    Ok(binary)
}

/// The variable and its value, or nothing and a word on why: whatever needs the binary then says so too.
pub fn environment(profile: Profile) -> Option<(&'static str, PathBuf)> {
    let binary = binary(profile).inspect_err(|error| eprintln!("xtask: {error:#}"));
    Some((VARIABLE, binary.ok()?))
}

/// Puts the release's sources in `directory`.
pub fn check_out(directory: &Path) -> Result<()> {
    let archive = directory.join("source.tar");
    let mut git = Command::new("git");
    git.current_dir(host::workspace()).args(["archive", "--output"]).arg(&archive).arg(COMMIT);
    git.run()
        .context("the release is built from git's history; in a shallow clone, `git fetch --unshallow`")?;
    Command::new("tar").current_dir(directory).arg("-xf").arg(archive).run()
}

/// Leaves out the workspace's own crates, and every executable.
fn copy_dependencies(from: &Path, to: &Path) -> Result<()> {
    if !from.join("deps").exists() {
        return Ok(());
    }
    fs::create_dir_all(to)?;
    let script = r#"find .fingerprint build deps \( -name '*inplay*' -o -name 'xtask*' \) -prune -o -type f \
        \( ! -path 'deps/*' -o -name '*.*' \) -print0 | xargs -0 cp -a --reflink=auto --parents -t "$0""#;
    Command::new("sh").current_dir(from).args(["-ec", script]).arg(to).run()
}
