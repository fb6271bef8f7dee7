//! Bounds the slow work of one call.
//!
//! Swapping a program is instant, but the kernel waits for a grace period whenever a TC link is made or
//! removed, and holds its lock on all networking meanwhile, so threads do not help. A thousand interfaces take
//! many seconds, for which neither a revert nor the watchdog can wait. Each call therefore does one slice, and
//! leaves the rest for the next to find.

use std::time::{Duration, Instant};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Progress {
    Finished,
    /// Call again soon.
    Unfinished,
}

pub(super) struct Slice {
    time_left: Duration,
    steps: u32,
    progress: Progress,
}

impl Slice {
    const LEAST_TIME: Duration = Duration::from_millis(200);
    /// However slow they are, so that a few interfaces are always dealt with at once.
    const LEAST_STEPS: u32 = 8;
    /// However quick they are.
    const MOST_STEPS: u32 = 128;

    /// Each call lists all interfaces anew, which took `overhead`. A slice grows with that, so that the
    /// listings stay few.
    pub(super) fn new(overhead: Duration) -> Self {
        Self { time_left: Self::LEAST_TIME.max(overhead * 3), steps: 0, progress: Progress::Finished }
    }

    /// Whether a step may start. A refusal leaves the work unfinished.
    pub(super) fn admits(&mut self) -> bool {
        let has_room =
            self.steps < Self::LEAST_STEPS || self.steps < Self::MOST_STEPS && !self.time_left.is_zero();
        if !has_room {
            self.progress = Progress::Unfinished;
        }
        has_room
    }

    /// Charges a step that succeeded. A failure is free, or those that fail each time would keep the rest
    /// from their turn.
    pub(super) fn charge(&mut self, started: Instant) {
        self.time_left = self.time_left.saturating_sub(started.elapsed());
        self.steps += 1;
    }

    pub(super) fn progress(&self) -> Progress {
        self.progress
    }
}
