//! Events in the journal's native protocol. `tracing-journald` would send them from the thread that logs,
//! and wait for as long as the journal does not read.

use std::fmt;
use std::os::unix::net::UnixDatagram;

use tracing::field::{Field, Visit};
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::Layer;
use tracing_subscriber::layer::Context;

use super::backlog::Backlog;

const SOCKET: &str = "/run/systemd/journal/socket";
/// A longer value is cut, so that an entry fits in a datagram.
const LONGEST_VALUE: usize = 32 << 10;

pub(super) struct Journal(pub Backlog);

impl Journal {
    /// If stderr leads to the journal, and that listens.
    pub(super) fn connect() -> Option<Self> {
        // The variable is inherited, so it counts only if it names the stderr that we really have.
        let stderr = nix::sys::stat::fstat(std::io::stderr()).ok()?;
        std::env::var("JOURNAL_STREAM")
            .ok()
            .filter(|it| *it == format!("{}:{}", stderr.st_dev, stderr.st_ino))?;
        UnixDatagram::unbound().and_then(|probe| probe.connect(SOCKET)).ok()?;
        let socket = UnixDatagram::unbound().ok()?;
        // If the journal is gone, there is no one to tell.
        Some(Self(Backlog::start(move |entry| drop(socket.send_to(entry, SOCKET)))))
    }
}

impl<S: Subscriber> Layer<S> for Journal {
    fn on_event(&self, event: &Event, _: Context<S>) {
        let priority = match *event.metadata().level() {
            Level::ERROR => "3",
            Level::WARN => "4",
            Level::INFO => "6",
            _ => "7",
        };
        let mut entry = JournalEntry(Vec::new());
        entry.put("PRIORITY", priority);
        entry.put("SYSLOG_IDENTIFIER", "inplay");
        entry.put("TARGET", event.metadata().target());
        event.record(&mut entry);
        self.0.push(event.metadata().target(), entry.0);
    }
}

struct JournalEntry(Vec<u8>);

impl JournalEntry {
    /// In the form with a length, in which no value can pass for another field.
    fn put(&mut self, name: &str, value: &str) {
        let value = &value[..value.floor_char_boundary(LONGEST_VALUE)];
        let length = (value.len() as u64).to_le_bytes();
        self.0.extend([name.as_bytes(), b"\n", &length, value.as_bytes(), b"\n"].concat());
    }
}

impl Visit for JournalEntry {
    fn record_str(&mut self, field: &Field, value: &str) {
        match field.name() {
            "message" => self.put("MESSAGE", value),
            name => self.put(&format!("INPLAY_{}", name.to_ascii_uppercase()), value),
        }
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.record_str(field, &format!("{value:?}"));
    }
}
