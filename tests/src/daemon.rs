//! The real binary, and a daemon on a test host.

use std::ffi::OsStr;
use std::ops::{Deref, DerefMut};
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use serde_json::Value;
use tempfile::TempDir;

use crate::process::poll;
use crate::{CommandExt, Finished, Netns, Process};

/// The `inplay` under test: `INPLAY_BIN`, or the one that cargo built beside this executable.
pub fn binary() -> PathBuf {
    if let Some(path) = env::var_os("INPLAY_BIN") {
        return std::path::absolute(path).expect("INPLAY_BIN is empty");
    }
    let executable = env::current_exe().expect("cannot find this executable");
    let mut beside = executable.ancestors().skip(1).take(2).map(|directory| directory.join("inplay"));
    beside.find(|path| path.is_file()).expect("no inplay binary: run `cargo build`, or set INPLAY_BIN")
}

/// `inplay ARGS` for commands that work on files. See [`Netns::inplay`] for the rest.
pub fn inplay(args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Command {
    let mut command = Command::new(binary());
    command.args(args).env("NO_COLOR", "1");
    command
}

/// `inplay run` on a test host. It derefs to its [`Process`], for signals and the log.
#[derive(Debug)]
pub struct Daemon {
    process: Process,
    host: Netns,
    args: Vec<String>,
    directory: TempDir,
}

impl Daemon {
    /// Writes `policy` to a file, runs `inplay run FILE ARGS`, and waits until it is ready.
    #[track_caller]
    pub fn start(host: &Netns, policy: &str, args: &[&str]) -> Self {
        let directory = tempfile::tempdir().expect("cannot make a directory");
        let path = directory.path().join("policy.rules");
        fs::write(&path, policy).expect("cannot write the policy");
        let path = path.to_str().expect("the temporary directory's name is not UTF-8");
        Self::start_in(host, directory, &[&[path], args].concat())
    }

    /// Runs `inplay run ARGS`, whose files the caller has put in `directory`, and waits until it is ready.
    #[track_caller]
    pub fn start_in(host: &Netns, directory: TempDir, args: &[&str]) -> Self {
        let args: Vec<String> = args.iter().map(|&arg| arg.to_owned()).collect();
        Self { process: launch(host, &args), host: host.clone(), args, directory }
    }

    /// Starts it again as before. If it is still running, it is killed first.
    #[track_caller]
    pub fn restart(&mut self) {
        self.process.kill();
        self.process = launch(&self.host, &self.args);
    }

    pub fn directory(&self) -> &Path {
        self.directory.path()
    }

    pub fn policy_path(&self) -> PathBuf {
        self.directory().join("policy.rules")
    }

    pub fn write_policy(&self, policy: &str) {
        fs::write(self.policy_path(), policy).expect("cannot write the policy");
    }

    /// Replaces the policy file and runs `inplay reload`.
    #[track_caller]
    pub fn reload(&self, policy: &str) -> Finished {
        self.write_policy(policy);
        self.host.inplay(["reload"]).finish()
    }

    /// `inplay status --json`, whatever its exit code.
    #[track_caller]
    pub fn status(&self) -> Value {
        self.host.inplay(["status", "--json"]).finish().json()
    }

    #[track_caller]
    pub fn stats(&self) -> Value {
        self.host.inplay(["stats", "--json"]).json()
    }

    /// The packets that the rule of this name has decided.
    #[track_caller]
    pub fn packets(&self, rule: &str) -> u64 {
        let stats = self.stats();
        let entry = stats["rules"].as_array().and_then(|rules| rules.iter().find(|r| r["name"] == rule));
        match entry.and_then(|entry| entry["packets"].as_u64()) {
            Some(packets) => packets,
            None => panic!("no rule {rule:?} in {stats:#}"),
        }
    }
}

/// Starts the daemon and waits, as systemd does, for it to say that it is ready.
#[track_caller]
fn launch(host: &Netns, args: &[String]) -> Process {
    let directory = tempfile::tempdir().expect("cannot make a directory");
    let address = directory.path().join("notify");
    let socket = UnixDatagram::bind(&address).expect("cannot bind the notification socket");
    socket.set_nonblocking(true).expect("cannot make the socket non-blocking");
    let mut process = host.inplay(["run"]).args(args).env("NOTIFY_SOCKET", &address).start();
    let mut message = [0; 4096];
    let mut ready = false;
    poll(|| {
        while let Ok(length) = socket.recv(&mut message) {
            ready |= message[..length].split(|&byte| byte == b'\n').any(|line| line == b"READY=1");
        }
        ready || !process.is_running()
    });
    assert!(ready, "the daemon did not become ready");
    process
}

impl Deref for Daemon {
    type Target = Process;

    fn deref(&self) -> &Process {
        &self.process
    }
}

impl DerefMut for Daemon {
    fn deref_mut(&mut self) -> &mut Process {
        &mut self.process
    }
}
