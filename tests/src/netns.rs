//! A sealed test host.
//!
//! It is a network namespace with no link out, and a mount namespace in which `/sys`, `/sys/fs/bpf`,
//! `/run`, `/var/lib` and `/etc/inplay` are its own, so `inplay` runs there on its default paths. Neither
//! has a name: only descriptors hold them, and the kernel frees them however the test ends.

use std::ffi::{CString, OsStr};
use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::process::CommandExt as _;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::{env, panic, thread};

use anyhow::Context;
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, setns, unshare};

use crate::{CommandExt, binary, wait_for};

/// A handle on a test host. Clones name the same host.
#[derive(Clone, Debug)]
pub struct Netns(Arc<Namespaces>);

#[derive(Debug)]
struct Namespaces {
    net: File,
    mount: File,
    /// Entering a mount namespace resets the working directory.
    directory: CString,
}

impl Namespaces {
    fn create() -> anyhow::Result<Self> {
        let directory = env::current_dir()?;
        unshare(CloneFlags::CLONE_NEWNET | CloneFlags::CLONE_NEWNS)
            .context("cannot make namespaces; kernel tests need root, so run `cargo xtask test`")?;
        mount(None::<&str>, "/", None::<&str>, MsFlags::MS_REC | MsFlags::MS_PRIVATE, None::<&str>)?;
        mount_new("sysfs", Path::new("/sys"))?;
        mount_new("bpf", Path::new("/sys/fs/bpf"))?;
        let needed = [directory.clone(), env::current_exe()?, env::temp_dir()];
        for private in ["/run", "/var/lib", "/etc/inplay"].map(Path::new) {
            if private.is_dir() {
                cover(private, &needed)?;
            }
        }
        Ok(Self {
            net: File::open("/proc/thread-self/ns/net")?,
            mount: File::open("/proc/thread-self/ns/mnt")?,
            directory: CString::new(directory.into_os_string().into_vec())?,
        })
    }

    /// Moves the calling thread in. Makes system calls and nothing else, so it may follow a fork.
    fn enter(&self) -> io::Result<()> {
        unshare(CloneFlags::CLONE_FS)?;
        setns(&self.mount, CloneFlags::CLONE_NEWNS)?;
        setns(&self.net, CloneFlags::CLONE_NEWNET)?;
        Ok(nix::unistd::chdir(self.directory.as_c_str())?)
    }
}

fn mount_new(kind: &str, at: &Path) -> anyhow::Result<()> {
    mount(Some(kind), at, Some(kind), MsFlags::empty(), None::<&str>)
        .with_context(|| format!("cannot mount {kind} on {}", at.display()))
}

/// Hides `directory` under an empty one, but for the entries that lead to a `needed` path:
/// build servers keep their checkouts under `/var/lib`.
fn cover(directory: &Path, needed: &[PathBuf]) -> anyhow::Result<()> {
    let kept = needed
        .iter()
        .filter_map(|path| path.strip_prefix(directory).ok()?.iter().next())
        .map(|entry| Ok((directory.join(entry), File::open(directory.join(entry))?)))
        .collect::<io::Result<Vec<_>>>()?;
    mount(Some("tmpfs"), directory, Some("tmpfs"), MsFlags::empty(), Some("mode=755"))?;
    for (path, hidden) in kept {
        fs::create_dir_all(&path)?;
        let source = format!("/proc/self/fd/{}", hidden.as_raw_fd());
        mount(Some(&*source), &path, None::<&str>, MsFlags::MS_BIND | MsFlags::MS_REC, None::<&str>)?;
    }
    Ok(())
}

fn on_own_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    thread::scope(|scope| scope.spawn(work).join()).unwrap_or_else(|cause| panic::resume_unwind(cause))
}

impl Default for Netns {
    fn default() -> Self {
        Self::new()
    }
}

impl Netns {
    /// A dual-stack host with loopback up, whose IPv6 addresses work as soon as they are added.
    pub fn new() -> Self {
        let host = Self(Arc::new(on_own_thread(Namespaces::create).unwrap_or_else(|e| panic!("{e:#}"))));
        // A new namespace inherits IPv4 settings from the machine, and tests must not depend on those.
        for scope in ["all", "default"] {
            host.sysctl(&format!("net.ipv4.conf.{scope}.rp_filter"), "0");
            host.sysctl(&format!("net.ipv4.conf.{scope}.forwarding"), "0");
            host.sysctl(&format!("net.ipv6.conf.{scope}.accept_dad"), "0");
        }
        host.ip("link set lo up");
        host
    }

    /// A host whose links send nothing unasked, for tests that count frames. Its stack has no IPv6.
    pub fn quiet() -> Self {
        let host = Self::new();
        host.sysctl("net.ipv6.conf.default.disable_ipv6", "1");
        host
    }

    /// Runs `work` on a thread inside the host. Sockets that it opens stay in the host.
    pub fn run<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        on_own_thread(|| {
            self.0.enter().expect("cannot enter the test host");
            work()
        })
    }

    /// A command that will run inside the host.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        let namespaces = Arc::clone(&self.0);
        // SAFETY: `enter` only makes system calls; it neither allocates nor takes a lock.
        unsafe { command.pre_exec(move || namespaces.enter()) };
        command
    }

    /// `inplay ARGS` inside the host, where it finds the host's daemon.
    pub fn inplay(&self, args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Command {
        self.inplay_at(&binary(), args)
    }

    /// The same with another `binary` than the one under test.
    pub fn inplay_at(&self, binary: &Path, args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Command {
        let mut command = self.command(binary);
        command.args(args).env("NO_COLOR", "1");
        // Left over from a unit that runs the tests, these would point the daemon out of the host.
        for variable in ["NOTIFY_SOCKET", "JOURNAL_STREAM", "RUNTIME_DIRECTORY", "STATE_DIRECTORY"] {
            command.env_remove(variable);
        }
        command
    }

    /// Runs a shell script that must succeed, and returns what it printed.
    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        self.command("sh").args(["-ec", script]).succeed()
    }

    /// Runs `ip` with arguments split at spaces, and returns what it printed.
    #[track_caller]
    pub fn ip(&self, args: &str) -> String {
        self.command("ip").args(args.split_whitespace()).succeed()
    }

    /// Adds addresses such as `10.0.0.1/24` and `fd00::1/64` to an interface.
    #[track_caller]
    pub fn address(&self, interface: &str, addresses: &[&str]) {
        for address in addresses {
            let at_once = if address.contains(':') { "nodad" } else { "" };
            self.ip(&format!("address add {address} dev {interface} {at_once}"));
        }
        if addresses.iter().any(|address| address.contains(':')) {
            self.wait_for_ipv6(interface);
        }
    }

    /// Even without duplicate detection, the kernel routes an IPv6 address to itself only some time after
    /// it is added.
    #[track_caller]
    fn wait_for_ipv6(&self, interface: &str) {
        wait_for(&format!("the IPv6 addresses of {interface}"), || {
            let addresses = self.ip(&format!("-6 address show dev {interface} up"));
            let routes = self.ip(&format!("-6 route show table local type local dev {interface}"));
            addresses.contains("NO-CARRIER") || routes.lines().count() >= addresses.matches("inet6").count()
        });
    }

    #[track_caller]
    pub fn sysctl(&self, name: &str, value: &str) {
        let path = Path::new("/proc/sys").join(name.replace('.', "/"));
        if let Err(error) = self.run(|| fs::write(path, value)) {
            panic!("cannot set {name}: {error}");
        }
    }

    /// Reads `/sys/class/net/INTERFACE/NAME`.
    #[track_caller]
    pub fn attribute(&self, interface: &str, name: &str) -> String {
        match self.run(|| fs::read_to_string(format!("/sys/class/net/{interface}/{name}"))) {
            Ok(text) => text.trim().to_owned(),
            Err(error) => panic!("cannot read {name} of {interface}: {error}"),
        }
    }

    #[track_caller]
    pub fn ifindex(&self, interface: &str) -> u32 {
        self.attribute(interface, "ifindex").parse().expect("an index is a number")
    }

    #[track_caller]
    pub fn mac(&self, interface: &str) -> [u8; 6] {
        let text = self.attribute(interface, "address");
        let octets: Vec<u8> = text.split(':').filter_map(|hex| u8::from_str_radix(hex, 16).ok()).collect();
        octets.try_into().expect("the interface has no Ethernet address")
    }

    /// Shows this host the files below `roots`, such as unpacked packages, over a private `/etc` and `/usr`.
    pub fn overlay(&self, roots: impl IntoIterator<Item = String>) {
        let copies = roots.into_iter().map(|root| format!("cp -a '{root}/.' /run/root\n"));
        self.sh(&format!(
            "mkdir -p /run/root/etc /run/root/usr/bin /run/root/var/lib
            {}ln -s '{}' /run/root/usr/bin/inplay
            for top in etc usr; do
                mkdir /run/work-$top
                mount -t overlay overlay -o lowerdir=/$top,upperdir=/run/root/$top,workdir=/run/work-$top /$top
            done
            mkdir -p /etc/inplay
            for private in /etc/inplay /var/log; do mount -t tmpfs tmpfs $private; done
            cp -a /run/root/var/lib/. /var/lib",
            copies.collect::<String>(),
            crate::binary().display(),
        ));
    }

    /// What to put after `netns` in an `ip link` command to mean this host.
    pub fn path(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.0.net.as_raw_fd())
    }
}
