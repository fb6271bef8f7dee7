//! The guest for the kernel tests: an initramfs without disk, network card or systemd.
//!
//! It holds this machine's own copies of the programs that tests run, with their libraries, so that the
//! kernel is all that differs. Busybox stands in for every other program.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use super::kernel::Kernel;
use super::qemu::Guest;
use super::steps::{Steps, quoted};
use crate::cargo::Executable;
use crate::host::{self, Run, Tool, tool};

/// Beside [`host::GATEWAY_TOOLS`]: the programs that busybox lacks, or has with fewer options.
const PROGRAMS: &[Tool] = &[
    tool("coreutils", "env"),
    tool("coreutils", "install"),
    tool("coreutils", "ls"),
    tool("coreutils", "true"),
    tool("dash", "sh"),
    tool("dnsmasq-base", "dnsmasq"),
    tool("iproute2", "bridge"),
    tool("iproute2", "ss"),
    tool("iproute2", "tc"),
    tool("isc-dhcp-client", "dhclient"),
    tool("kmod", "modprobe"),
    tool("mount", "mount"),
    tool("traceroute", "traceroute"),
    tool("util-linux", "prlimit"),
    tool("util-linux", "setpriv"),
    tool("util-linux", "unshare"),
    tool("wireguard-tools", "wg"),
];

const FILES: &[(&str, &str)] = &[
    ("etc/passwd", "root:x:0:0::/root:/bin/sh\nnobody:x:65534:65534::/:/bin/false\n"),
    ("etc/group", "root:x:0:\nadm:x:4:\ndip:x:30:\nnogroup:x:65534:\n"),
    ("etc/protocols", "icmp 1\nigmp 2\ntcp 6\nudp 17\ngre 47\nesp 50\nah 51\nipv6-icmp 58\nsctp 132\n"),
    ("usr/bin/dhclient-script", ""),
];

/// What the tests are told in the guest. Emulation makes everything ten to twenty times slower.
const ENVIRONMENT: &str = "INPLAY_TEST_PACKETS=200 INPLAY_TEST_PATIENCE=120 INPLAY_TEST_ROUNDS=4";

/// Starts the names of test binaries whose `#[ignore]` means "in the guest only".
const FOR_THE_GUEST: &str = "vm_";

/// A binary that tests find through an environment variable.
pub struct Binary {
    pub variable: &'static str,
    pub path: PathBuf,
}

pub struct Test {
    pub executable: Executable,
    pub args: Vec<String>,
}

/// Makes, in `scratch`, a guest that runs each of `tests`.
pub fn guest(kernel: &Kernel, scratch: &Path, binaries: &[Binary], tests: &[Test]) -> Result<Guest> {
    let mut root = Root::new(scratch.join("root"))?;
    let mut steps = Steps::new(root.tree.join("payload"))?;
    let mut environment = ENVIRONMENT.to_owned();
    for Binary { variable, path } in binaries {
        root.add_program(path, &format!("payload/{variable}/inplay"))?;
        environment += &format!(" {variable}=/payload/{variable}/inplay");
    }
    for Test { executable: Executable { name, path, package, .. }, args } in tests {
        let args = args.iter().map(|arg| quoted(arg)).collect::<Vec<_>>().join(" ");
        root.add_program(path, &format!("payload/tests/{name}"))?;
        let directory = quoted(package.to_str().context("the checkout's path is not UTF-8")?);
        let ignored = if name.starts_with(FOR_THE_GUEST) { "--include-ignored" } else { "" };
        steps
            .add(name, &format!("cd {directory}\n{environment} /payload/tests/{name} {ignored} {args}\n"))?;
    }
    root.add_libraries()?;
    let initramfs = scratch.join("initramfs");
    kernel.initramfs(&root.tree, &initramfs)?;
    Ok(Guest { initramfs, disks: Vec::new(), steps })
}

/// The guest's files.
struct Root {
    tree: PathBuf,
    /// Where the programs that were added came from.
    programs: Vec<PathBuf>,
}

impl Root {
    fn new(tree: PathBuf) -> Result<Self> {
        let tools = [host::GATEWAY_TOOLS, PROGRAMS].concat();
        host::install(&[&tools[..], &[tool("binutils", "strip")]].concat())?;
        let mut root = Self { tree, programs: Vec::new() };
        for tool in tools {
            let path = tool.find().with_context(|| format!("cannot find {}", tool.provides))?;
            root.add_program(&path, &format!("usr/bin/{}", tool.provides))?;
        }
        for (link, target) in [("bin", "usr/bin"), ("sbin", "usr/bin"), ("usr/sbin", "bin")] {
            symlink(target, root.tree.join(link))?;
        }
        for (path, text) in FILES {
            fs::write(root.place(path)?, text)?;
        }
        let init = host::workspace().join("xtask/guest/init.sh");
        Command::new("install").arg(init).arg(root.tree.join("init")).run()?;
        root.add_checkout()?;
        Ok(root)
    }

    /// Where a path of the guest is on this machine. Its directory is made.
    fn place(&self, path: impl AsRef<Path>) -> Result<PathBuf> {
        let place = self.tree.join(path.as_ref().strip_prefix("/").unwrap_or(path.as_ref()));
        fs::create_dir_all(place.parent().unwrap_or(&self.tree))?;
        Ok(place)
    }

    /// Without symbols, since the guest unpacks every byte as it boots.
    fn add_program(&mut self, from: &Path, to: &str) -> Result<()> {
        self.programs.push(from.into());
        Command::new("strip").arg("-o").arg(self.place(to)?).arg(from).run()
    }

    fn add_libraries(&self) -> Result<()> {
        let listing = Command::new("ldd").args(&self.programs).read()?;
        let indented = listing.lines().filter(|line| line.starts_with('\t'));
        let paths = indented.flat_map(str::split_whitespace).filter(|word| word.starts_with('/'));
        for library in paths.collect::<BTreeSet<_>>() {
            fs::copy(library, self.place(library)?).with_context(|| format!("cannot copy {library}"))?;
        }
        Ok(())
    }

    /// Tests find their files by the path at which they were built.
    fn add_checkout(&self) -> Result<()> {
        let copy = self.place(host::workspace())?;
        fs::create_dir_all(&copy)?;
        let mut cp = Command::new("cp");
        cp.current_dir(host::workspace()).arg("-rt").arg(copy);
        cp.args(["README.md", "config", "docs", "packaging", "tests"]).run()
    }
}
