//! `reload --lists`: new lists under the rules and settings that are in force.
//!
//! A job sends it, so it approves nothing: a trial stays one, and a list that was itself reverted is left
//! out. The lists replace the old ones in the ledger, and during a trial in the fallback too.

use std::path::PathBuf;
use std::sync::Arc;

use inplay_config::text::printable_path;

use super::{Guard, Machine, Ready, Result, Write};
use crate::dataplane::Trigger;
use crate::service::error::{LoadError, Refusal};
use crate::service::inputs::{Inputs, List};
use crate::service::ledger::Ledger;

impl<M: Machine> Guard<M> {
    pub(super) fn reload_lists(&mut self) -> Result {
        let running = self.running.clone().ok_or(Refusal::NoPolicy)?;
        let lists =
            running.list_paths().map(|path| self.machine.read_list(path)).collect::<Result<Vec<_>>>()?;
        let (updated, barred) = self.with_lists(&running, &lists);
        let mut notes: Vec<String> = barred.iter().map(|path| left_out(path)).collect();
        let updated = updated.map(|inputs| self.machine.compile(inputs.into())).transpose()?;
        let fallback = match self.refresh_fallback(&running, lists) {
            Err(error @ (LoadError::Input(_) | LoadError::Finding(_))) => {
                notes.push(format!("a revert would bring back the old lists: {}", error.brief()));
                None
            }
            fallback => fallback?,
        };
        self.put_lists_in_force(updated, fallback.as_ref().map(|it| &it.inputs))?;
        self.fallback = fallback.or(self.fallback.take());
        self.notes.lists = notes;
        Ok(())
    }

    /// `base` with those of `lists` that are news to it, if any are, and the names of those that are barred.
    pub(super) fn with_lists(&self, base: &Inputs, lists: &[List]) -> (Option<Arc<Inputs>>, Vec<PathBuf>) {
        let (mut updated, mut barred) = (None, Vec::new());
        for list in lists {
            match updated.as_ref().unwrap_or(base).with_list(list) {
                Some(next) if self.ledger.forbids_change(&next, base) => barred.push(list.path().into()),
                next => updated = next.or(updated),
            }
        }
        (updated.map(Arc::new), barred)
    }

    /// The fallback with `lists` and with those that only it has, if that changes it.
    fn refresh_fallback(&mut self, running: &Inputs, mut lists: Vec<List>) -> Result<Option<Ready<M>>> {
        let Some(Ready { inputs, .. }) = self.fallback.clone() else { return Ok(None) };
        // What the trial itself brought must not reach the fallback: it may be what shuts its author out.
        lists.retain(|list| !running.has_entries_of(list));
        for path in inputs.list_paths().filter(|path| !running.has_list(path)) {
            match self.machine.read_list(path) {
                // The author of the trial may have deleted it.
                Err(LoadError::Input(_)) => {}
                list => lists.push(list?),
            }
        }
        self.with_lists(&inputs, &lists).0.map(|inputs| self.machine.compile(inputs.into())).transpose()
    }

    fn put_lists_in_force(&mut self, updated: Option<Ready<M>>, fallback: Option<&Arc<Inputs>>) -> Result {
        let refresh_fallback = |ledger: &mut Ledger| fallback.iter().for_each(|it| ledger.refresh_last(it));
        // An interface that cannot be attached is no reason to keep the others on stale lists.
        match (updated, fallback) {
            (Some(ready), _) if self.ledger.trial().is_some() => {
                self.load_beside(&ready, fallback, Trigger::Restore, Write::Ahead, |ledger, at, _| {
                    ledger.continue_trial(&ready.inputs, at.generation);
                    refresh_fallback(ledger);
                })
            }
            (Some(ready), _) => self.load(&ready, Trigger::Restore, Write::Around, |ledger, _, _| {
                ledger.refresh_last(&ready.inputs)
            }),
            (None, Some(fallback)) => {
                let mut next = self.ledger.clone();
                refresh_fallback(&mut next);
                self.save(&next, &[fallback]).map(|()| self.adopt(next))
            }
            (None, None) => Ok(()),
        }
    }
}

fn left_out(list: &std::path::Path) -> String {
    format!(
        "{} is left out, as it holds what was reverted or left unconfirmed; change it, or load it on purpose with \
         `inplay reload`",
        printable_path(list)
    )
}
