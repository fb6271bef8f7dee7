//! The ways back: from a trial to its fallback, and from a good policy to the one before it.

use super::{Guard, Machine, Notes, Ready, Result, Write};
use crate::dataplane::Trigger;
use crate::service::error::{LoadError, Refusal};
use crate::service::inputs::{Draft, Inputs};

impl<M: Machine> Guard<M> {
    pub(in crate::service) fn is_overdue(&self) -> bool {
        self.deadline().is_some_and(|deadline| deadline.has_passed(&self.machine.now()))
    }

    pub(in crate::service) fn revert_if_overdue(&mut self) -> Result {
        if self.is_overdue() { self.revert("it was not confirmed in time") } else { Ok(()) }
    }

    /// Nobody would be left to time a trial.
    pub(in crate::service) fn prepare_to_stop(&mut self) -> Result {
        if self.ledger.trial().is_some() { self.revert("the daemon was stopping") } else { Ok(()) }
    }

    /// Gives up the trial, or else the last good policy.
    pub(in crate::service) fn rollback(&mut self) -> Result {
        const WHY: &str = "it was rolled back";
        if self.ledger.trial().is_some() {
            return self.revert(WHY);
        }
        let left = self.running.clone().ok_or(Refusal::NoEarlier)?;
        let earlier = self.prepare_earlier(&left)?;
        self.load(&earlier, Trigger::Load, Write::AheadIfPossible, |ledger, _, _| {
            ledger.step_back(&left, &earlier.inputs)
        })?;
        self.notes = Notes { reverted: Some(WHY), ..Notes::default() };
        self.reverts += 1;
        Ok(())
    }

    /// The policy before `left`, with the lists that jobs have brought since, if it can take them.
    fn prepare_earlier(&mut self, left: &Inputs) -> Result<Ready<M>> {
        let revision = self.ledger.before_last().ok_or(Refusal::NoEarlier)?.revision.clone();
        let stored = self.machine.read_stored(&revision)?;
        let refreshed = self.ledger.history().last().into_iter().flat_map(|last| &last.details.refreshed);
        let lists: Vec<_> = refreshed.filter_map(|path| left.list(path)).collect();
        if let (Some(updated), _) = self.with_lists(&stored.inputs, &lists) {
            match self.machine.compile(updated.into()) {
                Err(error @ (LoadError::Input(_) | LoadError::Finding(_))) => {
                    tracing::warn!("the earlier policy returns with its own lists: {}", error.brief());
                }
                result => return result,
            }
        }
        self.machine.compile(stored)
    }

    /// Ends the trial, by calls on the kernel alone.
    pub(super) fn revert(&mut self, why: &'static str) -> Result {
        self.notes = match self.fallback.clone() {
            Some(fallback) => {
                self.load(&fallback, Trigger::Restore, Write::Later, |ledger, _, _| ledger.end_trial())?;
                Notes { reverted: Some(why), ..Notes::default() }
            }
            None => {
                self.machine.withdraw()?;
                self.running = None;
                self.forget_trial();
                Notes {
                    unfiltered: Some(format!("the first policy was reverted, as {why}")),
                    ..Notes::default()
                }
            }
        };
        self.reverts += 1;
        Ok(())
    }

    /// For a trial that is not in force. Its bars stay.
    pub(super) fn forget_trial(&mut self) {
        self.ledger.end_trial();
        self.machine.set_deadline(None);
        self.is_unsaved = true;
    }

    /// What a trial reverts to, unless that is no filter.
    pub(super) fn find_fallback(&mut self) -> Result<Option<Draft>> {
        let is_bare = self.running.is_none() && !self.machine.is_attached();
        let is_first = self.ledger.trial().map_or(is_bare, |trial| trial.is_first);
        let Some(last) = self.ledger.history().last().filter(|_| !is_first) else { return Ok(None) };
        if let Some(running) = self.running.clone().filter(|running| running.revision == last.revision) {
            return Ok(Some(running.into()));
        }
        let stored = self.machine.read_stored(&last.revision.clone());
        let stored = stored.map_err(|error| error.context("there would be no policy to revert to"))?;
        Ok(Some(stored).filter(|stored| self.ledger.barred_in(&stored.inputs).is_none()))
    }
}
