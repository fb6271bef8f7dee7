//! The first load: finishing what an earlier daemon began, then the files, and failing those the last
//! good policy.

use std::time::Duration;

use super::leaves::LeafCounter;
use super::{Operator, Record, Resources};
use crate::dataplane::Trigger;
use crate::service::inputs::{Inputs, LoadError, MarkedSettings};
use crate::service::ledger::{Ledger, Trial, Unfinished};
use crate::service::reporter::ServiceNotice;
use crate::support::hold;

impl Operator {
    /// On failure, what an earlier daemon left in force stays, unless it was unconfirmed.
    pub(crate) fn start(resources: Resources, confirm_within: Option<Duration>) -> Result<Self, LoadError> {
        let (ledger, unreadable) =
            resources.store.ledger().map_or_else(|error| (Ledger::default(), Some(error)), |it| (it, None));
        let mut operator = Self {
            resources,
            ledger,
            confirmed: None,
            notice: ServiceNotice::default(),
            remarks: Vec::new(),
            leaves: LeafCounter::start(),
        };
        // What a crash left half written may be all that fills the disk.
        let _ = operator.resources.store.sweep(&operator.ledger);
        if !operator.finish_trial(confirm_within.is_none()) {
            match confirm_within {
                Some(time) => {
                    let invocation = &operator.resources.invocation;
                    let (inputs, policy) = invocation.policy(invocation.settings()?)?;
                    operator.load_guarded(inputs, policy, time)?;
                }
                None => operator.load_first()?,
            }
        }
        if let Some(error) = unreadable {
            operator.add_warning(format!("earlier policies are forgotten: {error:#}"));
        }
        operator.remarks.clear();
        operator.post();
        Ok(operator)
    }

    /// Resumes or reverts a trial that an earlier daemon left. Returns whether it goes on.
    fn finish_trial(&mut self, may_resume: bool) -> bool {
        let in_force = hold(&self.resources.filter).in_force();
        match self.ledger.start(&self.resources.reporter.now(), &in_force) {
            Unfinished::Nothing => return false,
            Unfinished::Resume(trial)
                if may_resume && trial.revision.origin == self.resources.invocation.origin() =>
            {
                match self.resume(trial) {
                    Ok(()) => return true,
                    Err(error) => tracing::error!("cannot resume the unconfirmed policy: {}", error.brief()),
                }
            }
            Unfinished::Resume(_) | Unfinished::Revert => {}
        }
        if let Err(error) = self.step_back("it was left unconfirmed") {
            tracing::error!("cannot revert the unconfirmed policy: {}", error.brief());
        }
        false
    }

    fn resume(&mut self, trial: Trial) -> Result<(), LoadError> {
        let inputs = self.resources.store.inputs(&trial.revision)?;
        let policy = inputs.policy()?;
        self.load(inputs, policy, Record::TrialUntil(trial.deadline), Trigger::Restore)
    }

    fn load_first(&mut self) -> Result<(), LoadError> {
        let (settings, failure) = match self.resources.invocation.settings() {
            Err(failure) => (None, failure),
            Ok(settings) => match self.load_files(settings.clone()) {
                Ok(()) => return Ok(()),
                Err(failure) => (Some(settings), failure),
            },
        };
        let is_service = self.resources.invocation.is_service();
        // Somebody who has just named an interface or a mode wants to hear that it does not work.
        if !is_service && matches!(failure, LoadError::Failed(_)) {
            return Err(failure);
        }
        let Some(good) = self.ledger.last_good(self.resources.invocation.origin()) else {
            // Staying up is what lets `reload` load the files on purpose.
            if is_service
                && matches!(failure, LoadError::Barred(_))
                && !hold(&self.resources.filter).is_attached()
            {
                self.add_problem(format!("nothing is filtered: {}", failure.brief()));
                return Ok(());
            }
            return Err(failure);
        };
        let loaded = self
            .resources
            .store
            .inputs(good)
            .map_err(LoadError::from)
            .and_then(|good| self.load_last_good(good, settings));
        if let Err(error) = loaded {
            tracing::error!("cannot load the last good policy either: {}", error.brief());
            return Err(failure);
        }
        if let Some(policy) = &mut self.notice.policy {
            policy.last_good = true;
        }
        self.add_problem(format!("the last good policy is in force, because: {}", failure.brief()));
        Ok(())
    }

    fn load_files(&mut self, settings: MarkedSettings) -> Result<(), LoadError> {
        let (inputs, policy) = self.resources.invocation.policy(settings)?;
        if let Some(mark) = self.ledger.barred_in(&inputs.revision) {
            return Err(LoadError::Barred(mark.path.clone()));
        }
        self.load(inputs, policy, self.regardless(), Trigger::Load)
    }

    /// Under today's settings if they can be used, and else under its own, on every interface that takes it.
    fn load_last_good(&mut self, good: Inputs, settings: Option<MarkedSettings>) -> Result<(), LoadError> {
        let updated = settings.map(|settings| good.under(settings));
        let is_usable =
            |it: &Inputs| it.revision != good.revision && self.ledger.barred_in(&it.revision).is_none();
        if let Some(updated) = updated.filter(is_usable) {
            match self.load(updated, good.policy()?, self.regardless(), Trigger::Load) {
                Err(error) if self.resources.invocation.is_service() => {
                    tracing::error!("cannot use the settings with the last good policy: {}", error.brief());
                }
                result => return result,
            }
        }
        let policy = good.policy()?;
        self.load(good, policy, self.regardless(), Trigger::Restore)
    }

    fn regardless(&self) -> Record {
        Record::Regardless(Box::new(self.ledger.clone()))
    }
}
