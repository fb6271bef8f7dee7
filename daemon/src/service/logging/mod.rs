//! Where the daemon's messages go: to the journal under systemd, otherwise to stderr. Logging never waits.

mod backlog;
mod journal;

use std::io::{self, IsTerminal, Write};

use backlog::Backlog;
use inplay_config::settings::LogLevel;
use journal::Journal;
use tracing::Metadata;
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::fmt::MakeWriter;
use tracing_subscriber::prelude::*;
use tracing_subscriber::{Registry, reload};

use crate::dataplane::PACKETS;

#[derive(Clone)]
pub(super) struct Logging {
    filter: reload::Handle<Targets, Registry>,
    backlog: Backlog,
}

impl Logging {
    pub(super) fn start() -> Self {
        let (layer, filter) = reload::Layer::new(targets(LogLevel::Info));
        let journal = Journal::connect();
        let backlog = match &journal {
            Some(Journal(backlog)) => backlog.clone(),
            // If stderr is closed, there is no one to tell.
            None => Backlog::start(|line| drop(io::stderr().write_all(line))),
        };
        let plain = journal.is_none().then(|| {
            let lines =
                tracing_subscriber::fmt::layer().with_target(false).with_ansi(io::stderr().is_terminal());
            lines.with_writer(backlog.clone())
        });
        tracing_subscriber::registry().with(layer).with(journal).with(plain).init();
        Self { filter, backlog }
    }

    pub(super) fn set_level(&self, level: LogLevel) {
        // This fails only once the subscriber is gone, and a global one never is.
        let _ = self.filter.reload(targets(level));
    }

    pub(super) fn flush(&self) {
        self.backlog.flush();
    }
}

/// The lines of `log` rules are asked for by the policy, whatever the level.
fn targets(level: LogLevel) -> Targets {
    let level = match level {
        LogLevel::Error => LevelFilter::ERROR,
        LogLevel::Warn => LevelFilter::WARN,
        LogLevel::Info => LevelFilter::INFO,
        LogLevel::Debug => LevelFilter::DEBUG,
    };
    Targets::new().with_target("inplay", level).with_target(PACKETS, LevelFilter::INFO)
}

/// Takes the line of one event.
pub(super) struct LineWriter<'a> {
    backlog: &'a Backlog,
    target: String,
}

impl<'a> MakeWriter<'a> for Backlog {
    type Writer = LineWriter<'a>;

    fn make_writer(&'a self) -> LineWriter<'a> {
        LineWriter { backlog: self, target: String::new() }
    }

    fn make_writer_for(&'a self, event: &Metadata) -> LineWriter<'a> {
        LineWriter { backlog: self, target: event.target().into() }
    }
}

impl Write for LineWriter<'_> {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.backlog.push(&self.target, line.into());
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
