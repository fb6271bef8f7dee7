//! Finding the daemon and asking it.

use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use inplay_config::settings::{DEFAULT_FILE, Paths};
use serde::de::DeserializeOwned;

use super::report::{RuleSelection, Statistics, Status};
use super::{Answer, Envelope, Request, VERSION, socket_path};

/// How long a question may take. A change takes as long as its policy compiles.
const PATIENCE: Duration = Duration::from_secs(60);

// The flags by which every command that involves the daemon finds it.
#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "Locations")]
pub struct Locations {
    /// The settings file [default: /etc/inplay/inplay.toml]
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// The directory of the control socket [default: /run/inplay]
    #[arg(long, value_name = "DIR")]
    pub runtime_dir: Option<PathBuf>,
    /// The directory of the last good policy [default: /var/lib/inplay]
    #[arg(long, value_name = "DIR")]
    pub state_dir: Option<PathBuf>,
    /// The directory of the pinned kernel objects [default: /sys/fs/bpf/inplay]
    #[arg(long, value_name = "DIR")]
    pub pin_dir: Option<PathBuf>,
}

impl Locations {
    pub fn settings_file(&self) -> &Path {
        self.config.as_deref().unwrap_or(Path::new(DEFAULT_FILE))
    }

    /// Each from its flag, or else from the settings file, or else the default.
    pub fn paths(&self) -> Paths {
        let paths = Paths::salvage(self.settings_file());
        Paths {
            runtime: self.runtime_dir.clone().unwrap_or(paths.runtime),
            state: self.state_dir.clone().unwrap_or(paths.state),
            pins: self.pin_dir.clone().unwrap_or(paths.pins),
        }
    }

    pub fn client(&self) -> Result<Client> {
        // With a mistyped name, the defaults would lead to some other daemon.
        if let Some(file) = self.config.as_ref().filter(|_| self.runtime_dir.is_none()) {
            std::fs::File::open(file).with_context(|| format!("cannot read {}", file.display()))?;
        }
        Ok(Client::new(&self.paths().runtime))
    }
}

/// The daemon's own reason for not doing as asked. Any other error is one of reaching it.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Refusal(String);

#[derive(Clone, Debug)]
pub struct Client {
    socket: PathBuf,
}

impl Client {
    pub fn new(runtime_dir: &Path) -> Self {
        Self { socket: socket_path(runtime_dir) }
    }

    pub fn status(&self) -> Result<Status> {
        self.ask(Request::Status)
    }

    pub fn statistics(&self, rules: RuleSelection) -> Result<Statistics> {
        self.ask(Request::Stats { rules })
    }

    /// Whether a daemon listens.
    pub fn is_running(&self) -> Result<bool> {
        Ok(self.connect()?.is_some())
    }

    pub fn ask<T: DeserializeOwned>(&self, request: Request) -> Result<T> {
        let Some(mut stream) = self.connect()? else {
            bail!("the daemon is not running: nothing listens on {}", self.socket.display());
        };
        if request.only_reads() || matches!(request, Request::Show { .. }) {
            stream.set_read_timeout(Some(PATIENCE))?;
        }
        let mut line = serde_json::to_vec(&Envelope { version: VERSION, request })?;
        line.push(b'\n');
        stream.write_all(&line).context("cannot send to the daemon")?;
        line.clear();
        BufReader::new(stream).read_until(b'\n', &mut line).context("the daemon did not answer")?;
        if !line.ends_with(b"\n") {
            bail!("the daemon stopped, or was too busy, before it answered");
        }
        match serde_json::from_slice(&line)
            .context("cannot read the daemon's answer; is it another version?")?
        {
            Answer::Ok(answer) => Ok(answer),
            Answer::Error(reason) => Err(Refusal(reason).into()),
        }
    }

    fn connect(&self) -> Result<Option<UnixStream>> {
        let socket = self.socket.display();
        match UnixStream::connect(&self.socket) {
            Ok(stream) => Ok(Some(stream)),
            Err(error) => match error.kind() {
                io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused => Ok(None),
                io::ErrorKind::PermissionDenied => {
                    bail!("cannot open {socket}: that takes root, or the group set as `control.group`")
                }
                _ => Err(error).with_context(|| format!("cannot open {socket}")),
            },
        }
    }
}
