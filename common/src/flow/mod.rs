//! Flows: what has been sent out, so that answers to it are `established`.
//!
//! A packet gives a [`FlowKey`] and a [`Segment`]. The key finds its flow in the [`table`], and the segment
//! moves the flow's [`Progress`] on. The programs and the daemon run this same code on the same memory.

mod entry;
mod key;
mod phase;
mod progress;
pub mod table;
pub mod v1;

pub use entry::{Entry, Flow};
pub use key::{Direction, FlowKey, Hash, Hasher, Naming, Scope, Zone};
pub use phase::{Phase, Segment, Timer, Timers};
pub use progress::{Note, Origin, Progress};
pub use v1::{Bucket, Place, Slot, Status, VERSION, received, sent};

/// The places in a bucket.
pub const WAYS: usize = 8;

/// A time on the kernel's monotonic clock, in units of about a quarter of a second. A busy flow's
/// expiry is written no more often than that.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Tick(pub u64);

impl Tick {
    pub const SHIFT: u32 = 28;

    #[inline(always)]
    pub const fn at(nanoseconds: u64) -> Self {
        Self(nanoseconds >> Self::SHIFT)
    }
}

/// What became of a flow that was to be recorded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Recorded {
    InFreeSlot,
    ByEviction,
    /// Every place holds a protected flow.
    Not,
}
