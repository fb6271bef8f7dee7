//! The real binary, and a daemon on a test host.

use std::ffi::OsStr;
use std::net::Shutdown;
use std::ops::{Deref, DerefMut};
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::{env, fs, thread};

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
    notices: Notices,
    host: Netns,
    binary: PathBuf,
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
        Self::start_binary(&binary(), host, directory, args)
    }

    /// The same with another `binary` than the one under test, which still asks it for `status` and the rest.
    #[track_caller]
    pub fn start_binary(binary: &Path, host: &Netns, directory: TempDir, args: &[&str]) -> Self {
        let args: Vec<String> = args.iter().map(|&arg| arg.to_owned()).collect();
        let (process, notices) = launch(binary, host, &args);
        Self { process, notices, host: host.clone(), binary: binary.into(), args, directory }
    }

    /// Starts it again as before. If it is still running, it is killed first.
    #[track_caller]
    pub fn restart(&mut self) {
        self.process.kill();
        (self.process, self.notices) = launch(&self.binary, &self.host, &self.args);
    }

    /// Restarts it as `binary`, from now on.
    #[track_caller]
    pub fn restart_as(&mut self, binary: &Path) {
        self.binary = binary.into();
        self.restart();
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
fn launch(binary: &Path, host: &Netns, args: &[String]) -> (Process, Notices) {
    let directory = tempfile::tempdir().expect("cannot make a directory");
    let address = directory.path().join("notify");
    let socket = UnixDatagram::bind(&address).expect("cannot bind the notification socket");
    let mut process = host.inplay_at(binary, ["run"]).args(args).env("NOTIFY_SOCKET", &address).start();
    let notices = Notices::read(socket, directory);
    let is_ready = || notices.ready.load(Ordering::Relaxed);
    poll(|| is_ready() || !process.is_running());
    assert!(is_ready(), "the daemon did not become ready");
    (process, notices)
}

/// Stands in for systemd until it is dropped: a daemon whose notices go unread would block on them.
#[derive(Debug)]
struct Notices {
    socket: Arc<UnixDatagram>,
    ready: Arc<AtomicBool>,
    _directory: TempDir,
}

impl Notices {
    fn read(socket: UnixDatagram, directory: TempDir) -> Self {
        let notices = Self { socket: Arc::new(socket), ready: Arc::default(), _directory: directory };
        let (socket, ready) = (Arc::clone(&notices.socket), Arc::clone(&notices.ready));
        thread::spawn(move || {
            let mut message = [0; 4096];
            while let Ok(length @ 1..) = socket.recv(&mut message) {
                if message[..length].split(|&byte| byte == b'\n').any(|line| line == b"READY=1") {
                    ready.store(true, Ordering::Relaxed);
                }
            }
        });
        notices
    }
}

impl Drop for Notices {
    fn drop(&mut self) {
        // This ends the reader. It cannot fail on a socket that is open.
        let _ = self.socket.shutdown(Shutdown::Read);
    }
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
