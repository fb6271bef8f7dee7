//! Looks after the live sets while the daemon runs: answers for them, tidies them, and has a `copy` of them kept
//! on the disk for the next boot. Each has a thread of its own, so none waits for a reload, or for a disk.

mod copy;

use std::path::PathBuf;
use std::sync::{Arc, Weak};
use std::thread;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use copy::DiskCopy;
use inplay_config::list;

use crate::api::SetEdit;
use crate::api::report::{SetChange, SetEntry, SetStatistics};
use crate::dataplane::{Edit, LiveSets, Owner};

const TIDY_EVERY: Duration = Duration::from_secs(1);
/// In turns of tidying.
const SWEEP_BANS_EVERY: u64 = 10;
const LONGEST_OWNER: usize = 200;

pub(super) struct Sets {
    live: Arc<LiveSets>,
    copy: DiskCopy,
}

impl Sets {
    /// Begins to read what `directory` has, for the first load.
    pub(super) fn recall(live: Arc<LiveSets>, directory: PathBuf) -> Self {
        Self { copy: DiskCopy::recall(live.clone(), directory), live }
    }

    /// For when the start has succeeded, and so the state directory is this daemon's.
    pub(super) fn start(&self) {
        self.copy.catch_up();
        let live = Arc::downgrade(&self.live);
        thread::spawn(move || tidy(&live));
    }

    /// Gives the disk a little time to take the last changes.
    pub(super) fn stop(&self) {
        if self.live.is_used() {
            self.copy.finish();
        }
    }

    pub(super) fn change(&self, set: &str, by: Option<&str>, edits: &[SetEdit]) -> Result<SetChange> {
        let mut read = Vec::new();
        for edit in edits {
            let (SetEdit::Add { addresses, .. } | SetEdit::Del { addresses }) = edit;
            for word in addresses.split_ascii_whitespace() {
                let addresses = list::entry(word).map_err(|error| anyhow!("{error}"))?;
                read.push(match edit {
                    SetEdit::Add { for_ms, .. } => Edit::Add(addresses, for_ms.map(Duration::from_millis)),
                    SetEdit::Del { .. } => Edit::Remove(addresses),
                });
            }
        }
        self.live.change(set, &read, &owner(by)?).inspect(|_| self.copy.catch_up())
    }

    pub(super) fn flush(&self, set: &str, by: Option<&str>) -> Result<SetChange> {
        self.live.flush(set, &owner(by)?).inspect(|_| self.copy.catch_up())
    }

    pub(super) fn list(&self, set: Option<&str>) -> Result<Vec<SetEntry>> {
        self.live.list(set)
    }

    pub(super) fn statistics(&self) -> Vec<SetStatistics> {
        self.live.statistics()
    }

    /// Returns at once.
    pub(super) fn problem(&self) -> Option<String> {
        let trouble = self.live.is_used().then(|| self.copy.trouble()).flatten();
        if self.live.is_incomplete() {
            let cause = trouble.as_deref().unwrap_or("the disk is slow");
            return Some(format!("the stored entries of the live sets are not in force yet: {cause}"));
        }
        trouble.map(|cause| format!("changes to the live sets would not outlast a reboot: {cause}"))
    }

    pub(super) fn warning(&self) -> Option<String> {
        self.live.is_used().then(|| self.copy.loss()).flatten()
    }
}

fn owner(name: Option<&str>) -> Result<Owner> {
    ensure!(
        name.is_none_or(|name| (1..=LONGEST_OWNER).contains(&name.len())),
        "an owner's name has from 1 to {LONGEST_OWNER} bytes"
    );
    Ok(Owner::new(name))
}

fn tidy(live: &Weak<LiveSets>) {
    for turn in 1.. {
        thread::sleep(TIDY_EVERY);
        let Some(live) = live.upgrade() else { return };
        if let Err(error) = live.tidy() {
            tracing::warn!("cannot tidy the live sets: {error:#}");
        }
        if turn % SWEEP_BANS_EVERY == 0 {
            live.sweep_bans();
        }
    }
}
