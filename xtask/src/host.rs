//! The machine that a task runs on: its packages, its root account, and running commands there.

use std::ffi::{OsStr, OsString};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, fs};

use anyhow::{Context, Result, bail, ensure};

/// A Debian package, and a program or file by which any distribution shows that it has the like.
#[derive(Clone, Copy)]
pub struct Tool {
    pub package: &'static str,
    pub provides: &'static str,
}

pub const fn tool(package: &'static str, provides: &'static str) -> Tool {
    Tool { package, provides }
}

/// What it takes to make a gateway out of namespaces.
pub const GATEWAY_TOOLS: &[Tool] = &[
    tool("iproute2", "ip"),
    tool("nftables", "nft"),
    tool("ethtool", "ethtool"),
    tool("iputils-ping", "ping"),
];

pub const TEST_TOOLS: &[Tool] = &[
    tool("dnsmasq-base", "dnsmasq"),
    tool("ipset", "ipset"),
    tool("iptables", "iptables-restore"),
    tool("isc-dhcp-client", "dhclient"),
    tool("traceroute", "traceroute"),
];

/// For the tests that never run in the virtual machine.
pub const HOST_TEST_TOOLS: &[Tool] = &[
    tool("dbus-daemon", "dbus-daemon"),
    tool("graphviz", "dot"),
    tool("python3-dbus", "/usr/lib/python3/dist-packages/dbus"),
    tool("python3-gi", "/usr/lib/python3/dist-packages/gi"),
    tool("python3", "/usr/bin/python3"),
    tool("libsqlite3-0", "/usr/share/doc/libsqlite3-0"),
    tool("systemd", "systemd-analyze"),
    tool("tmux", "tmux"),
];

/// Installing these would start servers on the developer's machine, and CrowdSec would register with a public
/// service. So they are only [unpacked](unpack).
pub const DAEMONS: &[&str] = &[
    "prometheus",
    "fail2ban",
    "crowdsec",
    "crowdsec-custom-bouncer",
    "sshguard",
    "ufw",
    "firewalld",
    "python3-firewall",
    "python3-nftables",
];

pub const BENCH_TOOLS: &[Tool] =
    &[tool("libdpdk-dev", "/usr/include/dpdk/rte_acl.h"), tool("pkgconf", "pkg-config"), tool("gcc", "cc")];

impl Tool {
    /// Where its program or file is on this machine.
    pub fn find(&self) -> Option<PathBuf> {
        // An absolute name replaces the directory.
        search_path().iter().map(|directory| directory.join(self.provides)).find(|path| path.exists())
    }

    fn is_present(&self) -> bool {
        self.find().is_some()
    }
}

/// Installs whichever of `tools` are missing.
pub fn install(tools: &[Tool]) -> Result<()> {
    let missing: Vec<_> = tools.iter().filter(|tool| !tool.is_present()).map(|tool| tool.package).collect();
    if missing.is_empty() {
        return Ok(());
    }
    prepare_apt(&missing)?;
    apt().args(["install", "--yes", "--no-install-recommends"]).args(missing).run()
}

/// Unpacks each package that is not yet below `cache`, into a directory of its name.
pub fn unpack(packages: &[&str], cache: &Path) -> Result<()> {
    let missing: Vec<_> = packages.iter().copied().filter(|name| !cache.join(name).exists()).collect();
    if !missing.is_empty() {
        prepare_apt(&missing)?;
        fs::create_dir_all(cache)?;
    }
    for package in missing {
        let scratch = tempfile::tempdir_in(cache)?;
        let script = r#"apt-get -qq download "$0"; dpkg-deb --extract ./*.deb root"#;
        Command::new("sh").current_dir(&scratch).args(["-ec", script, package]).run()?;
        fs::rename(scratch.path().join("root"), cache.join(package))?;
    }
    Ok(())
}

/// A PATH for root, with `directory` at its end.
pub fn path_with(directory: PathBuf) -> Result<OsString> {
    Ok(env::join_paths(search_path().into_iter().chain([directory]))?)
}

/// PATH, and the directories of root's tools, which a user's PATH lacks.
fn search_path() -> Vec<PathBuf> {
    let path = env::var_os("PATH").unwrap_or_default();
    env::split_paths(&path).chain(["/usr/sbin".into(), "/sbin".into()]).collect()
}

/// Brings apt's lists up to date, or says what is `wanted` on a system without apt.
pub fn prepare_apt(wanted: &[&str]) -> Result<()> {
    let names = wanted.join(" ");
    if !tool("apt", "apt-get").is_present() {
        bail!("install this system's equivalents of these Debian packages, then try again: {names}");
    }
    eprintln!("Fetching {names}");
    // One unreachable source fails the update, though the rest may hold all that is wanted.
    if let Err(error) = apt().arg("update").run() {
        eprintln!("xtask: {error:#}");
    }
    Ok(())
}

fn apt() -> Command {
    let mut apt = as_root("env");
    apt.args(["DEBIAN_FRONTEND=noninteractive", "apt-get", "-qq", "-o", "DPkg::Lock::Timeout=300"]);
    apt
}

/// The top of the checkout.
pub fn workspace() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("xtask lies inside the workspace")
}

pub fn is_root() -> bool {
    fs::metadata("/proc/self").is_ok_and(|process| process.uid() == 0)
}

/// The words that go before a command to run it as root.
pub const SUDO: [&str; 2] = ["sudo", "--preserve-env"];

pub fn as_root(program: impl AsRef<OsStr>) -> Command {
    if is_root() {
        return Command::new(program);
    }
    let mut command = Command::new(SUDO[0]);
    command.args(&SUDO[1..]).arg(program);
    command
}

/// Running a command whose failure is an error.
pub trait Run {
    fn run(&mut self) -> Result<()>;

    /// Runs it and returns its standard output.
    fn read(&mut self) -> Result<String>;
}

impl Run for Command {
    fn run(&mut self) -> Result<()> {
        let status = self.status().with_context(|| format!("cannot run {}", self.get_program().display()))?;
        ensure!(status.success(), "`{}` ended with {status}", spelt(self));
        Ok(())
    }

    fn read(&mut self) -> Result<String> {
        let output = self.stderr(Stdio::inherit()).output();
        let output = output.with_context(|| format!("cannot run {}", self.get_program().display()))?;
        ensure!(output.status.success(), "`{}` ended with {}", spelt(self), output.status);
        Ok(String::from_utf8(output.stdout)?)
    }
}

fn spelt(command: &Command) -> String {
    let words = std::iter::once(command.get_program()).chain(command.get_args());
    words.map(OsStr::to_string_lossy).collect::<Vec<_>>().join(" ")
}
