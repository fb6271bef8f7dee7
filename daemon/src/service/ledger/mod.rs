//! The service's memory: which policies are confirmed, which is on trial, and what is barred.
//!
//! This is plain data, and its JSON is `ledger.json`. Fields with a default are those that the first
//! release did not write.

mod bars;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use bars::{Bars, Blame};
use serde::{Deserialize, Serialize};

use super::clock::Moment;
use super::inputs::Inputs;
use super::revision::{Digest, Revision};
use crate::dataplane::GenerationId;

/// How many confirmed policies are kept for one origin: the last, and those that `rollback` can reach.
const HISTORY: usize = 5;
/// How many origins are remembered. Trying a policy by hand must not cost the service its last good one.
const ORIGINS: usize = 8;

/// Which load brought a policy, and when.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct LoadStamp {
    pub generation: GenerationId,
    /// Seconds since 1970.
    pub date: u64,
}

/// A stored policy.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Record {
    #[serde(flatten)]
    pub revision: Revision,
    #[serde(default)]
    pub details: Details,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Details {
    /// Its first load. Restarts, reverts and new lists leave this alone.
    pub loaded: LoadStamp,
    /// The lists that `reload --lists` has replaced, which a rollback takes along.
    pub refreshed: BTreeSet<PathBuf>,
    parts: BTreeSet<Digest>,
}

impl Record {
    pub(super) fn new(inputs: &Inputs, loaded: LoadStamp) -> Self {
        let parts = inputs.parts().into_iter().map(|part| part.digest).collect();
        Self {
            revision: inputs.revision.clone(),
            details: Details { loaded, refreshed: BTreeSet::new(), parts },
        }
    }

    /// Stands for `inputs` from here on, which differ from its own in lists at most.
    fn refresh(&mut self, inputs: &Inputs) {
        let mut next = Self::new(inputs, self.details.loaded);
        let changed = inputs.revision.files.iter().filter(|mark| !self.revision.has(mark));
        next.details.refreshed = changed.map(|mark| mark.path.clone()).collect();
        next.details.refreshed.append(&mut self.details.refreshed);
        *self = next;
    }
}

/// A load that waits for `confirm`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Trial {
    pub revision: Revision,
    #[serde(default)]
    pub details: Details,
    /// Its latest load, by which a start knows it in the kernel.
    pub generation: GenerationId,
    pub deadline: Moment,
    /// Whether nothing was filtered before it, which is then what a revert returns to.
    pub is_first: bool,
}

impl Trial {
    pub(super) fn record(&self) -> Record {
        Record { revision: self.revision.clone(), details: self.details.clone() }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Ledger {
    generation: GenerationId,
    /// Confirmed policies; the last is in force unless there is a trial.
    history: Vec<Record>,
    trial: Option<Trial>,
    #[serde(flatten)]
    bars: Bars,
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

    /// Oldest first.
    pub(super) fn history(&self) -> &[Record] {
        &self.history
    }

    pub(super) fn last_good(&self, origin: &Path) -> Option<&Record> {
        self.history.iter().rfind(|good| good.revision.origin == origin)
    }

    /// What a rollback returns to when there is no trial.
    pub(super) fn before_last(&self) -> Option<&Record> {
        let (last, before) = self.history.split_last()?;
        before.iter().rfind(|good| good.revision.origin == last.revision.origin)
    }

    /// The revisions whose content must stay on disk.
    pub(super) fn revisions(&self) -> impl Iterator<Item = &Revision> {
        self.history.iter().map(|good| &good.revision).chain(self.trial.iter().map(|trial| &trial.revision))
    }

    /// A file of `inputs` that only a person may load.
    pub(super) fn barred_in(&self, inputs: &Inputs) -> Option<PathBuf> {
        self.bars.find(inputs, self.last_good(&inputs.revision.origin))
    }

    pub(super) fn forbids_change(&self, inputs: &Inputs, before: &Inputs) -> bool {
        self.bars.forbid_change(inputs, before)
    }

    pub(super) fn widen_bars(&mut self, refused: &Inputs, good: &Inputs) {
        self.bars.widen(refused, good);
    }

    /// Bars what `inputs` would change, ahead of their trial. A trial that never comes about does not count
    /// against a confirmed policy, so no combination is barred yet.
    pub(super) fn announce_trial(&mut self, inputs: &Inputs, fallback: Option<&Inputs>) {
        self.bars.add(self.blame(inputs, fallback).without_combinations());
    }

    /// It is barred from its beginning, so that a revert needs no write.
    pub(super) fn begin_trial(
        &mut self,
        inputs: &Inputs,
        fallback: Option<&Inputs>,
        at: LoadStamp,
        deadline: Moment,
    ) {
        self.bars.add(self.blame(inputs, fallback));
        let Record { revision, details } = Record::new(inputs, at);
        self.trial = Some(Trial {
            revision,
            details,
            generation: at.generation,
            deadline,
            is_first: fallback.is_none(),
        });
    }

    fn blame(&self, inputs: &Inputs, fallback: Option<&Inputs>) -> Blame {
        match fallback {
            Some(fallback) => Blame::for_change(inputs, fallback),
            None => Blame::for_first(inputs, self.last_good(&inputs.revision.origin)),
        }
    }

    /// The trial goes on as `generation`, perhaps with other lists.
    pub(super) fn continue_trial(&mut self, inputs: &Inputs, generation: GenerationId) {
        if let Some(trial) = &mut self.trial {
            let mut record = trial.record();
            record.refresh(inputs);
            (trial.revision, trial.details, trial.generation) = (record.revision, record.details, generation);
        }
    }

    pub(super) fn end_trial(&mut self) {
        self.trial = None;
    }

    /// Gives the last confirmed policy the lists of `inputs`, in its place in the history.
    pub(super) fn refresh_last(&mut self, inputs: &Inputs) {
        self.history.last_mut().into_iter().for_each(|last| last.refresh(inputs));
    }

    /// Makes `record` the last good policy, at a person's word.
    pub(super) fn approve(&mut self, record: Record) {
        self.bars.lift(&record);
        self.promote(record);
    }

    /// Makes `record` the last good policy.
    pub(super) fn promote(&mut self, mut record: Record) {
        self.trial = None;
        let last = self.history.iter().rposition(|good| good.revision.origin == record.revision.origin);
        if let Some(last) = last.filter(|last| self.history[*last].revision == record.revision) {
            record.details = Details { parts: record.details.parts, ..self.history.remove(last).details };
        }
        self.history.push(record);
        self.forget_oldest();
    }

    /// Gives up the last good policy, `left`, for the one before it, whose content is `earlier`.
    pub(super) fn step_back(&mut self, left: &Inputs, earlier: &Inputs) {
        self.history.pop();
        self.bars.add(Blame::for_change(left, earlier));
        if let Some(at) =
            self.history.iter().rposition(|good| good.revision.origin == earlier.revision.origin)
        {
            let mut record = self.history.remove(at);
            record.refresh(earlier);
            self.bars.lift(&record);
            self.history.push(record);
        }
    }

    fn forget_oldest(&mut self) {
        let mut kept: BTreeMap<PathBuf, usize> = BTreeMap::new();
        self.history.reverse();
        self.history.retain(|good| {
            let origin = &good.revision.origin;
            (kept.len() < ORIGINS || kept.contains_key(origin)) && {
                let count = kept.entry(origin.clone()).or_default();
                *count += 1;
                *count <= HISTORY
            }
        });
        self.history.reverse();
    }

    /// Numbers and dates the policies that the first release stored, which recorded neither. They get the
    /// latest numbers that were in use, in order.
    pub(super) fn stamp_unstamped(&mut self, date: impl Fn(&Revision) -> u64) {
        let trial = self.trial.iter_mut().map(|trial| (&trial.revision, &mut trial.details));
        let history = self.history.iter_mut().rev().map(|good| (&good.revision, &mut good.details));
        let mut above = self.generation.0 + 1;
        for (revision, details) in trial.chain(history) {
            if details.loaded == LoadStamp::default() {
                details.loaded =
                    LoadStamp { generation: GenerationId(above.saturating_sub(1)), date: date(revision) };
            }
            above = above.min(details.loaded.generation.0);
        }
    }
}
