//! Attaches to interfaces as they appear, whatever the operator is waiting for.

use std::sync::{Mutex, MutexGuard, Weak};
use std::time::Duration;

use super::systemd::Pulse;
use crate::dataplane::{Changes, Filter, Progress};
use crate::support::hold;

/// How often the links are checked when the kernel reports no change.
const RECHECK: Duration = Duration::from_secs(5);

/// The filter, which the follower and the operator take in turns.
pub(super) struct SharedFilter {
    filter: Mutex<Filter>,
    /// Held by whoever is next. Without it, in a storm of changes the follower would take the filter again
    /// before an operator that waits to revert had even woken.
    next: Mutex<()>,
}

impl SharedFilter {
    pub(super) fn new(filter: Filter) -> Self {
        Self { filter: Mutex::new(filter), next: Mutex::new(()) }
    }

    pub(super) fn hold(&self) -> MutexGuard<'_, Filter> {
        let _next = hold(&self.next);
        hold(&self.filter)
    }
}

/// Goes on for as long as there is a filter.
pub(super) fn follow(filter: &Weak<SharedFilter>, changes: &Changes, pulse: &Pulse) {
    loop {
        pulse.beat();
        changes.wait(RECHECK);
        let Some(filter) = filter.upgrade() else { return };
        look(&filter);
    }
}

/// Does one slice of what the interfaces need.
pub(super) fn look(filter: &SharedFilter) -> Progress {
    filter.hold().follow().unwrap_or_else(|error| {
        tracing::error!("cannot follow the interfaces: {error:#}");
        Progress::Finished
    })
}
