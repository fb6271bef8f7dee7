//! A queue of log entries that drops them rather than wait.
//!
//! A policy that cuts off its author's SSH session also stalls that session's terminal, and a hung disk
//! stalls the journal. A revert logs too, and must not stall with them.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::mpsc::{self, SyncSender};
use std::time::Duration;

/// How many entries may wait.
const ROOM: usize = 4096;
/// How many of them may be packets, so that a flood leaves room for the daemon's own messages.
const ROOM_FOR_PACKETS: usize = ROOM * 3 / 4;

enum Output {
    Entry(Vec<u8>),
    Flush(SyncSender<()>),
}

#[derive(Clone)]
pub(in crate::service) struct Backlog {
    sender: SyncSender<Output>,
    counts: Arc<Counts>,
}

#[derive(Default)]
struct Counts {
    waiting: AtomicUsize,
    lost: AtomicU64,
}

impl Backlog {
    /// `write` may block for as long as it likes.
    pub(super) fn start(write: impl Fn(&[u8]) + Send + 'static) -> Self {
        let (sender, outputs) = mpsc::sync_channel(ROOM);
        let backlog = Self { sender, counts: Arc::default() };
        let counts = backlog.counts.clone();
        std::thread::spawn(move || {
            for output in outputs {
                match output {
                    Output::Entry(entry) => write(&entry),
                    Output::Flush(done) => drop(done.try_send(())),
                }
                if counts.waiting.fetch_sub(1, Ordering::Relaxed) == 1
                    && let lost @ 1.. = counts.lost.swap(0, Ordering::Relaxed)
                {
                    tracing::warn!("{lost} lines were lost while the log was not being read");
                }
            }
        });
        backlog
    }

    /// `target` is that of the entry's event.
    pub(super) fn push(&self, target: &str, entry: Vec<u8>) {
        let is_crowded = self.counts.waiting.load(Ordering::Relaxed) >= ROOM_FOR_PACKETS;
        if (is_crowded && target == crate::dataplane::PACKETS) || !self.send(Output::Entry(entry)) {
            self.counts.lost.fetch_add(1, Ordering::Relaxed);
        }
    }

    /// Waits, briefly, for the entries that are on their way.
    pub(super) fn flush(&self) {
        let (done, wait) = mpsc::sync_channel(1);
        if self.send(Output::Flush(done)) {
            let _ = wait.recv_timeout(Duration::from_secs(2));
        }
    }

    fn send(&self, output: Output) -> bool {
        self.counts.waiting.fetch_add(1, Ordering::Relaxed);
        let is_sent = self.sender.try_send(output).is_ok();
        if !is_sent {
            self.counts.waiting.fetch_sub(1, Ordering::Relaxed);
        }
        is_sent
    }
}
