//! The service's memory and its decisions: which policy is good, which is on trial, and which files a
//! start must not load. No I/O and no clock.
//!
//! A guarded load is written down before it reaches the kernel, and in such a way that a revert needs
//! no further write. So neither a crash nor a full disk can turn an unconfirmed policy into a good one.

#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use sha2::{Digest as _, Sha256};

use crate::dataplane::GenerationId;

/// How many good revisions are kept for one origin: the last, and those that `rollback` can reach.
const HISTORY: usize = 5;
/// How many origins are remembered. Trying a policy by hand must not cost the service its last good one.
const ORIGINS: usize = 8;
/// How many barred files are remembered.
const BARRED: usize = 1024;

/// SHA-256, in hexadecimal.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Digest(String);

impl Digest {
    pub(crate) fn of(bytes: &[u8]) -> Self {
        Self(Sha256::digest(bytes).iter().map(|byte| format!("{byte:02x}")).collect())
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }
}

/// A file with a certain content.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Mark {
    pub path: PathBuf,
    pub digest: Digest,
}

/// Everything that one load read.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Revision {
    /// The settings file, or without one the policy file. A revision stands in only for its own origin.
    pub origin: PathBuf,
    pub settings: Mark,
    /// The policy first, then what it includes.
    pub files: Vec<Mark>,
}

impl Revision {
    pub(crate) fn digest(&self) -> Digest {
        let marks = self.marks().map(|mark| format!("{} {}\0", mark.digest.0, mark.path.display()));
        Digest::of(marks.collect::<String>().as_bytes())
    }

    fn marks(&self) -> impl Iterator<Item = &Mark> {
        self.files.iter().chain([&self.settings])
    }

    fn has(&self, mark: &Mark) -> bool {
        self.marks().any(|own| own == mark)
    }
}

/// A time that setting the clock does not move, and that means nothing after a reboot.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Moment {
    pub boot: String,
    pub since_boot_ms: u64,
}

impl Moment {
    pub(super) fn plus(self, time: Duration) -> Self {
        let milliseconds = u64::try_from(time.as_millis()).unwrap_or(u64::MAX);
        Self { since_boot_ms: self.since_boot_ms.saturating_add(milliseconds), ..self }
    }

    /// Zero once it has passed.
    pub(super) fn time_left(&self, now: &Self) -> Duration {
        let left = self.since_boot_ms.saturating_sub(now.since_boot_ms);
        Duration::from_millis(if self.boot == now.boot { left } else { 0 })
    }
}

/// A load that waits for `confirm`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Trial {
    pub revision: Revision,
    pub generation: GenerationId,
    pub deadline: Moment,
    /// Whether nothing was filtered before it, which is then what a revert returns to.
    pub is_first: bool,
}

/// What a start must do about a trial before it turns to the files.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Unfinished {
    Nothing,
    /// It is in force and has time left.
    Resume(Trial),
    /// It may be in force, and must not stay.
    Revert,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Refusal {
    #[error("the running policy is not confirmed yet; `inplay confirm` or `inplay rollback` comes first")]
    Unconfirmed,
    #[error("nothing waits for confirmation; if a policy did, it has been reverted")]
    NothingToConfirm,
    #[error("there is no earlier policy to return to")]
    NoEarlier,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Ledger {
    generation: GenerationId,
    /// Confirmed revisions; the last is in force unless there is a trial.
    history: Vec<Revision>,
    trial: Option<Trial>,
    /// Files that were reverted or left unconfirmed.
    barred: Vec<Mark>,
}

impl Ledger {
    /// A number above every earlier one, and above `in_kernel`.
    pub(super) fn next_generation(&self, in_kernel: GenerationId) -> GenerationId {
        GenerationId(self.generation.max(in_kernel).0 + 1)
    }

    pub(super) fn use_generation(&mut self, generation: GenerationId) {
        self.generation = generation;
    }

    pub(super) fn trial(&self) -> Option<&Trial> {
        self.trial.as_ref()
    }

    pub(super) fn last_good(&self, origin: &Path) -> Option<&Revision> {
        self.history.iter().rfind(|good| good.origin == origin)
    }

    /// The revisions whose content must stay on disk.
    pub(super) fn revisions(&self) -> impl Iterator<Item = &Revision> {
        self.history.iter().chain(self.trial.iter().map(|trial| &trial.revision))
    }

    /// An unguarded reload during a trial would confirm it by accident, say from a job that updates a list.
    pub(super) fn may_load_unguarded(&self) -> Result<(), Refusal> {
        self.trial.as_ref().map_or(Ok(()), |_| Err(Refusal::Unconfirmed))
    }

    /// A file of `revision` that a start must not load.
    pub(super) fn barred_in<'a>(&self, revision: &'a Revision) -> Option<&'a Mark> {
        revision.marks().find(|mark| self.barred.contains(mark))
    }

    /// Bars what `revision` changes. It goes file by file, so that a later change to a list does not
    /// bring a reverted policy back with it. With nothing to compare with, the policy file takes the blame.
    pub(super) fn bar(&mut self, revision: &Revision) {
        let changed: Vec<Mark> = match self.last_good(&revision.origin) {
            Some(good) => revision.marks().filter(|mark| !good.has(mark)).cloned().collect(),
            None => revision.files.iter().take(1).cloned().collect(),
        };
        self.barred.retain(|mark| !changed.contains(mark));
        self.barred
            .drain(..(self.barred.len() + changed.len()).saturating_sub(BARRED).min(self.barred.len()));
        self.barred.extend(changed);
    }

    /// A trial that takes over from another reverts to where that one would have.
    pub(super) fn begin_trial(&mut self, mut trial: Trial) {
        self.bar(&trial.revision);
        trial.is_first = self.trial.as_ref().map_or(trial.is_first, |earlier| earlier.is_first);
        self.trial = Some(trial);
    }

    /// Makes `revision` the last good one.
    pub(super) fn promote(&mut self, revision: Revision) {
        self.trial = None;
        self.barred.retain(|mark| !revision.has(mark));
        let last = self.history.iter().rposition(|good| good.origin == revision.origin);
        if let Some(last) = last.filter(|last| self.history[*last] == revision) {
            self.history.remove(last);
        }
        self.history.push(revision);
        self.forget_oldest();
    }

    fn forget_oldest(&mut self) {
        let mut kept: BTreeMap<PathBuf, usize> = BTreeMap::new();
        self.history.reverse();
        self.history.retain(|good| {
            (kept.len() < ORIGINS || kept.contains_key(&good.origin)) && {
                let count = kept.entry(good.origin.clone()).or_default();
                *count += 1;
                *count <= HISTORY
            }
        });
        self.history.reverse();
    }

    pub(super) fn confirm(&mut self, now: &Moment) -> Result<(), Refusal> {
        let trial = self.trial.take_if(|trial| !trial.deadline.time_left(now).is_zero());
        self.promote(trial.ok_or(Refusal::NothingToConfirm)?.revision);
        Ok(())
    }

    /// Gives up the trial, or else the last good revision. Returns what is to be in force instead.
    pub(super) fn step_back(&mut self) -> Result<Option<Revision>, Refusal> {
        if let Some(trial) = self.trial.take() {
            return Ok(self.history.last().filter(|_| !trial.is_first).cloned());
        }
        let (last, before) = self.history.split_last().ok_or(Refusal::NoEarlier)?;
        let earlier = before.iter().rfind(|good| good.origin == last.origin).ok_or(Refusal::NoEarlier)?;
        let (earlier, last) = (earlier.clone(), last.clone());
        self.history.pop();
        self.bar(&last);
        self.promote(earlier.clone());
        Ok(Some(earlier))
    }

    /// `in_force` are the generations that the interfaces run.
    pub(super) fn start(&mut self, now: &Moment, in_force: &[GenerationId]) -> Unfinished {
        match &self.trial {
            None => Unfinished::Nothing,
            Some(_) if in_force.is_empty() => {
                self.trial = None;
                Unfinished::Nothing
            }
            Some(trial) if in_force == [trial.generation] && !trial.deadline.time_left(now).is_zero() => {
                Unfinished::Resume(trial.clone())
            }
            Some(_) => Unfinished::Revert,
        }
    }
}
