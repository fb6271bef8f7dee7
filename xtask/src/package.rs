//! The Debian package: a staged tree that `dpkg-deb` packs.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::cargo::{self, Profile};
use crate::host::{self, Run, tool};

pub const VERSION: &str = concat!(env!("CARGO_PKG_VERSION"), "-1");

/// Where each file of the checkout goes, and with what mode.
const FILES: &[(&str, &str, &str)] = &[
    ("packaging/inplay.service", "lib/systemd/system/inplay.service", "644"),
    ("packaging/inplay.toml", "etc/inplay/inplay.toml", "644"),
    ("packaging/policy.rules", "etc/inplay/policy.rules", "644"),
    ("packaging/alerts.yml", "usr/share/doc/inplay/examples/alerts.yml", "644"),
    ("packaging/inplay-lists.service", "usr/share/doc/inplay/examples/inplay-lists.service", "644"),
    ("packaging/inplay-lists.timer", "usr/share/doc/inplay/examples/inplay-lists.timer", "644"),
    ("packaging/debian/copyright", "usr/share/doc/inplay/copyright", "644"),
    ("packaging/debian/conffiles", "DEBIAN/conffiles", "644"),
    ("packaging/debian/postinst", "DEBIAN/postinst", "755"),
    ("packaging/debian/prerm", "DEBIAN/prerm", "755"),
    ("packaging/debian/postrm", "DEBIAN/postrm", "755"),
    ("LICENSE-MIT", "usr/share/doc/inplay/LICENSE-MIT", "644"),
    ("README.md", "usr/share/doc/inplay/README.md", "644"),
];

const DIRECTORIES: &[(&str, &str)] = &[
    ("docs", "usr/share/doc/inplay/docs"),
    ("config/examples", "usr/share/doc/inplay/examples"),
    ("packaging/bans", "."),
];

#[derive(Clone, Copy)]
pub enum Compression {
    Xz,
    /// For an emulated machine, which takes longer to unpack a package than to try it.
    None,
}

#[derive(clap::Args)]
pub struct Args {
    /// Package this `inplay` instead of building one
    #[arg(long, value_name = "FILE")]
    binary: Option<PathBuf>,
    /// Where to put the package [default: target/debian]
    #[arg(long, value_name = "DIR")]
    output: Option<PathBuf>,
}

impl Args {
    pub fn run(self) -> Result<()> {
        let binary = cargo::given_or_built(self.binary, Profile::Release)?;
        let output = match self.output {
            Some(output) => output,
            None => cargo::target_directory()?.join("debian"),
        };
        println!("{}", build(host::workspace(), &binary, VERSION, Compression::Xz, &output)?.display());
        Ok(())
    }
}

/// Packs `binary` and the files of `checkout`, and returns the package's path.
pub fn build(
    checkout: &Path,
    binary: &Path,
    version: &str,
    compression: Compression,
    output: &Path,
) -> Result<PathBuf> {
    host::install(&[tool("dpkg-dev", "dpkg-shlibdeps"), tool("binutils", "strip")])?;
    let scratch = tempfile::tempdir()?;
    // dpkg-shlibdeps and dpkg-gencontrol work in a source package's layout.
    let tree = scratch.path().join("debian/inplay");
    stage(checkout, binary, &tree)?;
    let source = checkout.join("packaging/debian");
    fs::copy(source.join("control"), scratch.path().join("debian/control"))?;
    fs::write(scratch.path().join("debian/changelog"), changelog(version)?)?;
    let in_scratch = |program| {
        let mut command = Command::new(program);
        command.current_dir(&scratch);
        command
    };
    fs::copy(scratch.path().join("debian/changelog"), tree.join("usr/share/doc/inplay/changelog.Debian"))?;
    in_scratch("gzip")
        .arg("-9nr")
        .arg(tree.join("usr/share/man"))
        .arg(tree.join("usr/share/doc/inplay/changelog.Debian"))
        .run()?;
    in_scratch("dpkg-shlibdeps").arg("debian/inplay/usr/bin/inplay").run()?;
    in_scratch("dpkg-gencontrol").arg("-Pdebian/inplay").run()?;
    let sums = "find usr lib -type f -print0 | sort -z | xargs -0 md5sum >DEBIAN/md5sums";
    Command::new("sh").current_dir(&tree).args(["-ec", sums]).run()?;
    // Whatever the builder's umask was.
    in_scratch("chmod").args(["-R", "u=rwX,go=rX"]).arg(&tree).run()?;

    let architecture = Command::new("dpkg").arg("--print-architecture").read()?;
    fs::create_dir_all(output).with_context(|| format!("cannot make {}", output.display()))?;
    let package = output.join(format!("inplay_{version}_{}.deb", architecture.trim()));
    let compression = match compression {
        Compression::Xz => "-z1",
        Compression::None => "-Znone",
    };
    Command::new("dpkg-deb")
        .args(["--root-owner-group", compression, "--build"])
        .arg(&tree)
        .arg(&package)
        .read()?;
    Ok(package)
}

fn stage(checkout: &Path, binary: &Path, tree: &Path) -> Result<()> {
    Command::new("install").args(["-D", "--strip"]).arg(binary).arg(tree.join("usr/bin/inplay")).run()?;
    // The checkout of an earlier release lacks what came later.
    let is_due = |from: &str| checkout == host::workspace() || checkout.join(from).exists();
    for (from, to, mode) in FILES.iter().filter(|(from, ..)| is_due(from)) {
        Command::new("install").args(["-D", "-m", mode]).arg(checkout.join(from)).arg(tree.join(to)).run()?;
    }
    for (from, to) in DIRECTORIES.iter().filter(|(from, _)| is_due(from)) {
        Command::new("cp").arg("-rT").arg(checkout.join(from)).arg(tree.join(to)).run()?;
    }
    Command::new(binary).arg("generate").arg(tree.join("usr/share")).run()
}

/// The one entry that dpkg needs for the version. `SOURCE_DATE_EPOCH` fixes its date.
fn changelog(version: &str) -> Result<String> {
    let control = fs::read_to_string(host::workspace().join("packaging/debian/control"))?;
    let maintainer = control.lines().find_map(|line| line.strip_prefix("Maintainer: "));
    let maintainer = maintainer.context("the control file names no maintainer")?;
    let when = std::env::var("SOURCE_DATE_EPOCH").map_or("now".into(), |seconds| format!("@{seconds}"));
    let date = Command::new("date").args(["--utc", "--rfc-email", "--date", &when]).read()?;
    Ok(format!(
        "inplay ({version}) unstable; urgency=medium\n\n  * Built from the source tree.\n\n -- {maintainer}  {date}"
    ))
}
