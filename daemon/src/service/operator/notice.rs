//! Puts into words how the service stands.

use inplay_config::text::printable;

use super::host::Host;
use crate::api::report::{PolicyStatus, Reloads};
use crate::service::guard::{Guard, Reload, Result};
use crate::service::reporter::ServiceNotice;

/// What has gone wrong, besides what the guard notes.
#[derive(Default)]
pub(super) struct Troubles {
    pub cannot_revert: Option<String>,
    /// Why the disk has not got the ledger.
    pub unsaved: Option<String>,
    /// Why the start found no ledger.
    pub forgotten: Option<String>,
    reloads: Reloads,
    /// Kept apart, so that a job's success does not hide that the policy file was refused.
    lists_refused: Option<String>,
}

impl Troubles {
    pub(super) fn count(&mut self, reload: Reload, result: &Result) {
        let refusal = result.as_ref().err().map(|error| error.brief());
        match &refusal {
            None => self.reloads.succeeded += 1,
            Some(reason) => {
                self.reloads.failed += 1;
                tracing::error!("reload refused, and nothing has changed: {}", printable(reason));
            }
        }
        if reload == Reload::Lists {
            self.lists_refused = refusal;
        } else {
            (self.reloads.last_error, self.lists_refused) = (refusal, None);
            self.forgotten.take_if(|_| result.is_ok());
        }
    }

    pub(super) fn notice(&self, guard: &Guard<Host>) -> ServiceNotice {
        let (in_force, last_good) =
            (guard.machine.enforcer.in_force.as_ref(), guard.notes().stand_in.is_some());
        let last_error = self.lists_refused.clone().or(self.reloads.last_error.clone());
        ServiceNotice {
            policy: in_force.map(|it| PolicyStatus { last_good, ..it.policy.clone() }),
            inputs: guard.running().cloned(),
            ledger: guard.ledger().clone(),
            leaves: in_force.map(|it| it.leaves.clone()).unwrap_or_default(),
            reloads: Reloads { reverted: guard.reverts(), last_error, ..self.reloads.clone() },
            problems: self
                .problems(guard)
                .chain(in_force.iter().flat_map(|it| it.problems.clone()))
                .collect(),
            warnings: in_force
                .iter()
                .flat_map(|it| it.warnings.clone())
                .chain(self.warnings(guard))
                .collect(),
        }
    }

    fn problems(&self, guard: &Guard<Host>) -> impl Iterator<Item = String> {
        let notes = guard.notes();
        let problems = [
            ("cannot revert the unconfirmed policy", self.cannot_revert.as_ref()),
            ("nothing is filtered", notes.unfiltered.as_ref()),
            ("the last good policy is in force, because", notes.stand_in.as_ref()),
            ("a start may load another policy: this one could not be recorded", self.unsaved.as_ref()),
        ];
        problems.map(|(what, why)| why.map(|why| format!("{what}: {why}"))).into_iter().flatten()
    }

    fn warnings(&self, guard: &Guard<Host>) -> impl Iterator<Item = String> {
        let notes = guard.notes();
        let reverted = notes.reverted.map(|why| {
            format!(
                "the policy after this one was reverted, as {why}; the files may still hold it, and a plain \
                 `inplay reload` would load it again"
            )
        });
        let unbarred = notes.unbarred.as_ref().map(|file| {
            format!("{file} had been reverted, and is loaded again without a guard; a job should use `reload --lists`")
        });
        let forgotten = self.forgotten.as_ref().map(|why| format!("earlier policies are forgotten: {why}"));
        [reverted, unbarred, forgotten].into_iter().flatten().chain(notes.lists.clone())
    }
}
