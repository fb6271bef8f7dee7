//! Where the daemon's messages go: to the journal under systemd, otherwise to stderr.

use std::io::{self, IsTerminal, Write};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{self, SyncSender};
use std::time::Duration;

use inplay_config::settings::LogLevel;
use tracing_journald::{Priority, PriorityMappings};
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::prelude::*;
use tracing_subscriber::{Registry, reload};

use crate::dataplane::PACKETS;

/// How many lines may wait for stderr.
const BACKLOG: usize = 4096;

static LINES_LOST: AtomicU64 = AtomicU64::new(0);

#[derive(Clone)]
pub(super) struct Logging {
    filter: reload::Handle<Targets, Registry>,
    stderr: Stderr,
}

impl Logging {
    pub(super) fn start() -> Self {
        let (layer, filter) = reload::Layer::new(targets(LogLevel::Info));
        let stderr = Stderr::start();
        let journal = stderr_is_journal().then(tracing_journald::layer).and_then(Result::ok).map(|journal| {
            let priorities = PriorityMappings {
                info: Priority::Informational,
                debug: Priority::Debug,
                ..PriorityMappings::new()
            };
            journal.with_field_prefix(Some("INPLAY".into())).with_priority_mappings(priorities)
        });
        let writer = stderr.clone();
        let plain = journal.is_none().then(|| {
            let lines =
                tracing_subscriber::fmt::layer().with_target(false).with_ansi(io::stderr().is_terminal());
            lines.with_writer(move || writer.clone())
        });
        tracing_subscriber::registry().with(layer).with(journal).with(plain).init();
        Self { filter, stderr }
    }

    pub(super) fn set_level(&self, level: LogLevel) {
        // This fails only once the subscriber is gone, and a global one never is.
        let _ = self.filter.reload(targets(level));
    }

    /// Waits, briefly, for the lines that are on their way.
    pub(super) fn flush(&self) {
        let (done, wait) = mpsc::sync_channel(1);
        if self.stderr.0.try_send(Output::Flush(done)).is_ok() {
            let _ = wait.recv_timeout(Duration::from_secs(2));
        }
    }
}

fn targets(level: LogLevel) -> Targets {
    let level = match level {
        LogLevel::Error => LevelFilter::ERROR,
        LogLevel::Warn => LevelFilter::WARN,
        LogLevel::Info => LevelFilter::INFO,
        LogLevel::Debug => LevelFilter::DEBUG,
    };
    Targets::new().with_target("inplay", level).with_target(PACKETS, LevelFilter::INFO)
}

/// The variable is inherited, so it counts only if it names the stderr that we really have.
fn stderr_is_journal() -> bool {
    let ours = nix::sys::stat::fstat(io::stderr()).map(|file| format!("{}:{}", file.st_dev, file.st_ino));
    ours.is_ok_and(|ours| std::env::var("JOURNAL_STREAM").is_ok_and(|journal| journal == ours))
}

enum Output {
    Line(Vec<u8>),
    Flush(SyncSender<()>),
}

/// A stderr that drops lines rather than wait. A policy that cuts off its author's SSH session also
/// stalls that session's terminal, and the revert must not stall with it.
#[derive(Clone)]
struct Stderr(SyncSender<Output>);

impl Stderr {
    fn start() -> Self {
        let (sender, receiver) = mpsc::sync_channel(BACKLOG);
        // If stderr is closed or nobody waits for the flush, there is no one to tell.
        std::thread::spawn(move || {
            for output in receiver {
                match output {
                    Output::Line(line) => drop(io::stderr().write_all(&line)),
                    Output::Flush(done) => drop(done.try_send(())),
                }
                if let lost @ 1.. = LINES_LOST.swap(0, Ordering::Relaxed) {
                    let _ = writeln!(io::stderr(), "{lost} lines were lost while stderr was not being read");
                }
            }
        });
        Self(sender)
    }
}

impl Write for Stderr {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        if self.0.try_send(Output::Line(line.into())).is_err() {
            LINES_LOST.fetch_add(1, Ordering::Relaxed);
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
