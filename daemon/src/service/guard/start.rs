//! The first load: finishing what an earlier daemon began, then the files, and failing those the last
//! good policy.

use std::sync::Arc;
use std::time::Duration;

use super::{Guard, Machine, Notes, Result, Write};
use crate::dataplane::Trigger;
use crate::service::error::{LoadError, Refusal};
use crate::service::inputs::{Inputs, MarkedSettings};
use crate::service::ledger::{Ledger, Record, Trial};

impl<M: Machine> Guard<M> {
    /// On failure, what an earlier daemon left in force stays, unless it was unconfirmed.
    pub(in crate::service) fn start(&mut self, confirm_within: Option<Duration>) -> Result {
        if confirm_within.is_some() && self.ledger.trial().is_none() && self.machine.is_attached() {
            // Reverting to no filter would open a machine that is filtered.
            self.find_fallback()?.ok_or(Refusal::UnknownFilter)?;
        }
        if let Some(trial) = self.ledger.trial().cloned() {
            match self.finish_trial(&trial, confirm_within.is_none()) {
                Ok(()) if self.ledger.trial().is_some() => return Ok(()),
                Ok(()) => {}
                Err(error) => tracing::error!("cannot revert the unconfirmed policy: {}", error.brief()),
            }
        }
        match confirm_within {
            Some(time) => self.read_files().and_then(|draft| self.begin_trial(draft, time)),
            None => self.load_first(),
        }
    }

    /// Resumes or ends a trial that an earlier daemon left.
    fn finish_trial(&mut self, trial: &Trial, may_resume: bool) -> Result {
        let in_force = self.machine.in_force();
        // After a reboot, or a revert that the disk has not heard of.
        if in_force.iter().all(|generation| *generation > trial.generation) {
            self.forget_trial();
            return Ok(());
        }
        self.fallback = self.find_fallback()?.map(|draft| self.machine.compile(draft)).transpose()?;
        let is_ours = trial.revision.origin == self.machine.origin();
        if may_resume && is_ours && in_force == [trial.generation] && !self.is_overdue() {
            match self.resume(trial) {
                Ok(()) => return Ok(()),
                Err(error) => tracing::error!("cannot resume the unconfirmed policy: {}", error.brief()),
            }
        }
        self.revert("it was left unconfirmed").inspect_err(|_| self.machine.set_deadline(None))
    }

    fn resume(&mut self, trial: &Trial) -> Result {
        self.machine.set_deadline(Some(trial.deadline.clone()));
        let stored = self.machine.read_stored(&trial.revision)?;
        let ready = self.machine.compile(stored)?;
        self.load(&ready, Trigger::Restore, Write::Ahead, |ledger, at, _| {
            ledger.continue_trial(&ready.inputs, at.generation)
        })
    }

    fn load_first(&mut self) -> Result {
        let (mut settings, mut files) = (None, None);
        let loaded = self.machine.read_settings().and_then(|read| {
            let draft = self.machine.read_policy(settings.insert(read).clone())?;
            self.refuse_if_barred(files.insert(draft.inputs.clone()))?;
            self.load_good(draft, Write::Later, Ledger::promote)
        });
        let failure = match loaded {
            // Somebody who has just named an interface or a mode wants to hear that it does not work.
            Err(LoadError::Failed(_)) if !self.machine.is_service() => return loaded,
            Ok(()) | Err(LoadError::Interrupted) => return loaded,
            Err(failure) => failure,
        };
        match self.load_last_good(settings, files) {
            Ok(true) => {
                self.notes = Notes { stand_in: Some(failure.brief()), ..Notes::default() };
                return Ok(());
            }
            Ok(false) => {}
            Err(error) => tracing::error!("cannot load the last good policy either: {}", error.brief()),
        }
        // Staying up is what lets `reload` load the files on purpose.
        if self.machine.is_service() && matches!(failure, LoadError::Barred(_)) && !self.machine.is_attached()
        {
            self.notes = Notes { unfiltered: Some(failure.brief()), ..Notes::default() };
            return Ok(());
        }
        Err(failure)
    }

    /// Under today's settings if they can be used, and else under its own, on every interface that takes it.
    /// Returns whether there is one.
    fn load_last_good(
        &mut self,
        settings: Option<MarkedSettings>,
        files: Option<Arc<Inputs>>,
    ) -> Result<bool> {
        let Some(record) = self.ledger.last_good(self.machine.origin()) else { return Ok(false) };
        let good = self.machine.read_stored(&record.revision.clone())?;
        files.iter().for_each(|files| self.ledger.widen_bars(files, &good.inputs));
        let updated = settings.map(|settings| good.inputs.under(settings));
        let is_usable =
            |it: &Inputs| it.revision != good.inputs.revision && self.ledger.barred_in(it).is_none();
        if let Some(updated) = updated.filter(is_usable) {
            match self.load_good(Arc::new(updated).into(), Write::Later, Ledger::promote) {
                Err(error) if self.machine.is_service() => {
                    tracing::error!("cannot use the settings with the last good policy: {}", error.brief());
                }
                result => return result.map(|()| true),
            }
        }
        self.refuse_if_barred(&good.inputs)?;
        let ready = self.machine.compile(good)?;
        self.load(&ready, Trigger::Restore, Write::Later, |ledger, at, _| {
            ledger.promote(Record::new(&ready.inputs, at))
        })?;
        Ok(true)
    }
}
