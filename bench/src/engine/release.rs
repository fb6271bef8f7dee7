//! The last release of inplay, as a peer. It runs as a daemon on a sealed host, and its programs are taken
//! from where it pins them.

use std::env;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use inplay_tests::{CommandExt, Netns, Process, wait_for};

use super::Column;
use super::bpf::{self, Hook};
use super::devices::Devices;
use super::driver::Driven;
use super::inplay::{Programs, Setup};
use crate::tools::{Scratch, output};

const VARIABLE: &str = "INPLAY_RELEASE_BIN";
/// Where a first load pins its programs.
pub(super) const PINS: &str = "/sys/fs/bpf/inplay/generations/1";

pub struct Release(PathBuf);

impl Release {
    pub fn find() -> Result<Self> {
        let path = env::var_os(VARIABLE).with_context(|| format!("{VARIABLE} does not name its binary"))?;
        let path = std::path::absolute(path)?;
        ensure!(path.is_file(), "{VARIABLE} names {}, which is no file", path.display());
        Ok(Self(path))
    }

    pub fn binary(&self) -> &Path {
        &self.0
    }

    fn command(&self, host: &Netns) -> Command {
        let mut command = host.command(&self.0);
        // Left over from a unit that runs the benchmark, these would point the daemon out of the host.
        for variable in ["NOTIFY_SOCKET", "JOURNAL_STREAM", "RUNTIME_DIRECTORY", "STATE_DIRECTORY"] {
            command.env_remove(variable);
        }
        command
    }

    /// Runs the daemon, and waits until the policy is in force.
    pub fn start(&self, host: &Netns, setup: Setup, mode: &str, scratch: &Scratch) -> Result<Process> {
        let settings = scratch.write("release.toml", setup.settings)?;
        let mut run = self.command(host);
        run.arg("run").arg(setup.policy).arg("--config").arg(settings).args(["--mode", mode]);
        let mut daemon = run.arg("--iface").args(setup.interfaces).start();
        wait_for("the release to load its policy", || {
            !daemon.is_running() || output(self.command(host).arg("status")).is_ok()
        });
        ensure!(daemon.is_running(), "the release ended: {}", daemon.log());
        Ok(daemon)
    }

    pub fn programs(&self, setup: Setup, scratch: &Scratch) -> Result<Programs> {
        let devices = Devices::new(setup.interfaces, scratch)?;
        // Its filter outlives it, and what it does after a load would disturb the timing.
        self.start(&devices.host, setup, "native", scratch)?.kill();
        let open = |name| devices.host.run(|| bpf::open_pinned(&format!("{PINS}/{name}")));
        let drive = |hook, program: std::os::fd::OwnedFd| {
            Driven::new(Column::Release, (hook, program.as_fd()), setup.family, &devices, scratch)
        };
        Ok(Programs {
            xdp: drive(Hook::XdpFrags, open("xdp")?)?,
            egress: open("egress").ok().map(|program| drive(Hook::Tc, program)).transpose()?,
        })
    }
}
