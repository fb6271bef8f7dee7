//! Running commands, and waiting for things to happen.

use std::fs;
use std::io;
use std::os::unix::process::CommandExt as _;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{LazyLock, mpsc};
use std::time::{Duration, Instant};
use std::{env, thread};

use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;
use tempfile::NamedTempFile;

/// `usual`, or the number in the environment's `variable` if that is smaller.
pub fn at_most(variable: &str, usual: usize) -> usize {
    env::var(variable).map_or(usual, |text| text.parse().expect("a whole number")).min(usual)
}

/// How long to wait for something that should happen: 30 s, or `INPLAY_TEST_PATIENCE` seconds.
pub fn patience() -> Duration {
    Duration::from_secs(env::var("INPLAY_TEST_PATIENCE").ok().and_then(|s| s.parse().ok()).unwrap_or(30))
}

/// Polls until `ready` holds, and panics with `what` when [`patience`] runs out.
#[track_caller]
pub fn wait_for(what: &str, ready: impl FnMut() -> bool) {
    assert!(poll(ready), "gave up waiting for {what}");
}

pub(crate) fn poll(mut ready: impl FnMut() -> bool) -> bool {
    let deadline = Instant::now() + patience();
    let mut pause = Duration::from_millis(2);
    while !ready() {
        if Instant::now() > deadline {
            return false;
        }
        thread::sleep(pause);
        pause = (pause * 2).min(Duration::from_millis(100));
    }
    true
}

/// What a command left behind.
#[derive(Debug)]
pub struct Finished {
    /// `None` if a signal ended it.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Finished {
    #[track_caller]
    pub fn json(&self) -> Value {
        match serde_json::from_str(&self.stdout) {
            Ok(value) => value,
            Err(error) => panic!("not JSON ({error}):\n{}{}", self.stdout, self.stderr),
        }
    }
}

pub trait CommandExt {
    /// Runs to the end, whatever the exit code.
    fn finish(&mut self) -> Finished;

    /// Runs to the end, and panics with the output unless the exit code is `code`.
    fn exits(&mut self, code: i32) -> Finished;

    /// Runs a command that must succeed, and returns its standard output.
    #[track_caller]
    fn succeed(&mut self) -> String {
        self.exits(0).stdout
    }

    /// Runs a command that must succeed and print JSON.
    #[track_caller]
    fn json(&mut self) -> Value {
        self.exits(0).json()
    }

    /// Starts it in the background.
    fn start(&mut self) -> Process;
}

impl CommandExt for Command {
    #[track_caller]
    fn finish(&mut self) -> Finished {
        match self.output() {
            Ok(output) => Finished {
                code: output.status.code(),
                stdout: String::from_utf8_lossy(&output.stdout).into_owned(),
                stderr: String::from_utf8_lossy(&output.stderr).into_owned(),
            },
            Err(error) => panic!("cannot run {self:?}: {error}; `cargo xtask test` installs the tools"),
        }
    }

    #[track_caller]
    fn exits(&mut self, code: i32) -> Finished {
        let finished = self.finish();
        assert_eq!(finished.code, Some(code), "{self:?}\n{}{}", finished.stdout, finished.stderr);
        finished
    }

    #[track_caller]
    fn start(&mut self) -> Process {
        let name = format!("{self:?}");
        let log = tempfile::Builder::new().append(true).tempfile().expect("cannot make a log file");
        let sink = || log.as_file().try_clone().expect("cannot share the log file");
        self.stdin(Stdio::null()).stdout(sink()).stderr(sink());
        match spawn_tied(std::mem::replace(self, Command::new("false"))) {
            Ok(child) => Process { name, child, log },
            Err(error) => panic!("cannot start {name}: {error}; `cargo xtask test` installs the tools"),
        }
    }
}

/// Spawns a child that dies with this process, even if that is killed. The kernel ties a child to the
/// thread that forked it, so one thread that never ends forks them all.
fn spawn_tied(mut command: Command) -> io::Result<Child> {
    type Request = (Command, mpsc::Sender<io::Result<Child>>);
    static PARENT: LazyLock<mpsc::Sender<Request>> = LazyLock::new(|| {
        let (sender, requests) = mpsc::channel::<Request>();
        thread::spawn(move || {
            for (mut command, reply) in requests {
                let _ = reply.send(command.spawn());
            }
        });
        sender
    });
    // SAFETY: the hook makes one system call.
    unsafe { command.pre_exec(|| Ok(set_pdeathsig(Signal::SIGKILL)?)) };
    let (reply, child) = mpsc::channel();
    PARENT.send((command, reply)).map_err(io::Error::other)?;
    child.recv().map_err(io::Error::other)?
}

/// A background process. Dropping it kills it, and shows its output if the test is failing.
#[derive(Debug)]
pub struct Process {
    name: String,
    child: Child,
    log: NamedTempFile,
}

impl Process {
    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// Its standard output and standard error so far.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.log.path()).unwrap_or_default()).into_owned()
    }

    #[track_caller]
    pub fn wait_for_log(&self, text: &str) {
        wait_for(&format!("{text:?} in the log"), || self.log().contains(text));
    }

    pub fn is_running(&mut self) -> bool {
        matches!(self.child.try_wait(), Ok(None))
    }

    #[track_caller]
    pub fn signal(&mut self, signal: Signal) {
        // Once it has been reaped, its number may be another process's.
        assert!(self.is_running(), "{} has already ended", self.name);
        kill(Pid::from_raw(self.pid().cast_signed()), signal).expect("cannot send the signal");
    }

    /// Waits for it to end by itself.
    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        wait_for("the process to end", || !self.is_running());
        self.child.wait().expect("cannot reap the process")
    }

    /// Sends SIGTERM and waits.
    #[track_caller]
    pub fn stop(&mut self) -> ExitStatus {
        self.signal(Signal::SIGTERM);
        self.wait()
    }

    /// Sends SIGKILL and waits.
    pub fn kill(&mut self) {
        // Both fail only if it has ended already.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if thread::panicking() {
            eprintln!("--- output of {} ---\n{}", self.name, self.log());
        }
    }
}
