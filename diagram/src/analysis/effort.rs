//! Limits on a search. The questions are coNP-hard in the number of fields, so some inputs must be refused.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// A search ran out of its [`Effort`] before it had an answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the search reached its limit")]
pub struct Exhausted;

/// How much work searches may do between them.
#[derive(Debug, Default)]
pub struct Effort {
    spent: AtomicU64,
    steps: Option<u64>,
    deadline: Option<Instant>,
}

impl Effort {
    /// The clock is read once in two to this power of steps.
    const CLOCK_SHIFT: u32 = 14;

    pub fn unlimited() -> Self {
        Self::default()
    }

    /// A limit that gives the same answer on every machine. A step is a look at one rule or interval.
    pub fn steps(steps: u64) -> Self {
        Self { steps: Some(steps), ..Self::default() }
    }

    /// A limit on the time from now.
    pub fn time(time: Duration) -> Self {
        Self { deadline: Instant::now().checked_add(time), ..Self::default() }
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.deadline
    }

    pub(super) fn spent(&self) -> usize {
        self.spent.load(Relaxed) as usize
    }

    pub(super) fn spend(&self, steps: usize) -> Result<(), Exhausted> {
        let before = self.spent.fetch_add(steps as u64, Relaxed);
        let after = before + steps as u64;
        if self.steps.is_some_and(|limit| after > limit) {
            return Err(Exhausted);
        }
        if before >> Self::CLOCK_SHIFT == after >> Self::CLOCK_SHIFT { Ok(()) } else { self.in_time() }
    }

    pub(super) fn in_time(&self) -> Result<(), Exhausted> {
        if self.deadline.is_some_and(|deadline| Instant::now() >= deadline) { Err(Exhausted) } else { Ok(()) }
    }
}
