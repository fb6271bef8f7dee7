//! Decides what is in force, so that nothing brings a reverted policy back but a person who asks for it.
//!
//! A guarded load is a *trial*, and what it would revert to is its *fallback*. Before a trial reaches the
//! kernel, its fallback is compiled and the ledger on the disk bars what the trial changes. A revert is
//! then only a swap in the kernel: it reads, compiles and writes nothing, and no crash or failing disk can
//! turn a trial into a good policy. Every load that no person asked for goes past the bars first.
//!
//! There is no I/O here. All of it goes through a [`Machine`], so `model` can run this very code through
//! crashes and failures at every step.

mod lists;
mod machine;
#[cfg(test)]
mod model;
mod revert;
mod start;

use std::sync::Arc;
use std::time::Duration;

use inplay_config::text::printable_path;
pub(super) use machine::{Machine, Ready, Result};

use super::clock::Moment;
use super::error::{LoadError, Refusal};
use super::inputs::{Draft, Inputs};
use super::ledger::{Ledger, LoadStamp, Record};
use crate::dataplane::Trigger;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Reload {
    /// Whatever the files hold, as a person asks.
    OnPurpose,
    /// As a signal or the service manager asks, which a job may have sent.
    UnlessReverted,
    Guarded(Duration),
    Lists,
}

/// When a load's ledger is written.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Write {
    /// Before the swap, or the load is refused. For a trial.
    Ahead,
    /// Staged before the swap, or the load is refused; it counts only after it. For a good policy.
    Around,
    /// Before the swap if the disk allows, and else by [`Guard::catch_up`]. For a rollback.
    AheadIfPossible,
    /// By [`Guard::catch_up`]. A start or a revert must not depend on the disk.
    Later,
}

/// Why things are as they are, for the status.
#[derive(Default)]
pub(super) struct Notes {
    /// Why the files are not in force, and the last good policy is.
    pub stand_in: Option<String>,
    /// Why no policy is in force.
    pub unfiltered: Option<String>,
    /// Why the policy after this one was given up.
    pub reverted: Option<&'static str>,
    /// What the latest reload of the lists left out.
    pub lists: Vec<String>,
    /// A barred file that was loaded on purpose.
    pub unbarred: Option<String>,
}

pub(super) struct Guard<M: Machine> {
    pub machine: M,
    ledger: Ledger,
    /// Whether the ledger on the disk may be another.
    is_unsaved: bool,
    running: Option<Arc<Inputs>>,
    /// Present during a trial, unless that reverts to no filter.
    fallback: Option<Ready<M>>,
    notes: Notes,
    reverts: u64,
}

impl<M: Machine> Guard<M> {
    pub(super) fn new(machine: M, ledger: Ledger) -> Self {
        Self {
            machine,
            ledger,
            is_unsaved: false,
            running: None,
            fallback: None,
            notes: Notes::default(),
            reverts: 0,
        }
    }

    pub(super) fn ledger(&self) -> &Ledger {
        &self.ledger
    }

    pub(super) fn running(&self) -> Option<&Arc<Inputs>> {
        self.running.as_ref()
    }

    pub(super) fn deadline(&self) -> Option<&Moment> {
        self.ledger.trial().map(|trial| &trial.deadline)
    }

    pub(super) fn notes(&self) -> &Notes {
        &self.notes
    }

    pub(super) fn is_unsaved(&self) -> bool {
        self.is_unsaved
    }

    pub(super) fn reverts(&self) -> u64 {
        self.reverts
    }

    pub(super) fn reload(&mut self, reload: Reload) -> Result {
        match reload {
            Reload::Lists => self.reload_lists(),
            Reload::Guarded(time) => {
                let draft = self.read_files()?;
                self.begin_trial(draft, time)
            }
            // It would confirm the trial by accident.
            _ if self.ledger.trial().is_some() => Err(Refusal::Unconfirmed.into()),
            Reload::OnPurpose => {
                let draft = self.read_files()?;
                let barred = self.ledger.barred_in(&draft.inputs);
                self.load_good(draft, Write::Around, Ledger::approve)?;
                self.notes.unbarred = barred.as_deref().map(printable_path);
                Ok(())
            }
            Reload::UnlessReverted => {
                let draft = self.read_files()?;
                self.refuse_if_barred(&draft.inputs)?;
                self.load_good(draft, Write::Around, Ledger::promote)
            }
        }
    }

    pub(super) fn confirm(&mut self) -> Result {
        let trial = self.ledger.trial().filter(|trial| !trial.deadline.has_passed(&self.machine.now()));
        let mut next = self.ledger.clone();
        next.approve(trial.ok_or(Refusal::NothingToConfirm)?.record());
        self.save(&next, &[]).map_err(|error| error.context("the policy stays unconfirmed"))?;
        self.adopt(next);
        Ok(())
    }

    /// Writes the ledger, if a start, a revert or a failed write has left the disk behind.
    pub(super) fn catch_up(&mut self) -> Result {
        if self.is_unsaved {
            self.save(&self.ledger.clone(), &[])?;
            self.is_unsaved = false;
        }
        Ok(())
    }

    fn read_files(&mut self) -> Result<Draft> {
        let settings = self.machine.read_settings()?;
        self.machine.read_policy(settings)
    }

    fn refuse_if_barred(&self, inputs: &Inputs) -> Result {
        self.ledger.barred_in(inputs).map_or(Ok(()), |file| Err(LoadError::Barred(file)))
    }

    fn load_good(&mut self, draft: Draft, write: Write, enter: fn(&mut Ledger, Record)) -> Result {
        let ready = self.machine.compile(draft)?;
        self.load(&ready, Trigger::Load, write, |ledger, at, _| {
            enter(ledger, Record::new(&ready.inputs, at))
        })?;
        self.notes = Notes::default();
        Ok(())
    }

    fn begin_trial(&mut self, draft: Draft, time: Duration) -> Result {
        // A trial that takes over from another reverts to where that one would have.
        let inherited = self.fallback.clone();
        let stored = if inherited.is_some() { None } else { self.find_fallback()? };
        let before =
            inherited.as_ref().map(|it| &it.inputs).or(stored.as_ref().map(|it| &it.inputs)).cloned();

        // Barred before it compiles: after a crash in there, the next start would load it unguarded.
        let mut next = self.ledger.clone();
        next.announce_trial(&draft.inputs, before.as_deref());
        self.save(&next, &[])?;
        self.adopt(next);

        let ready = self.machine.compile(draft)?;
        let fallback = stored.map(|draft| self.machine.compile(draft)).transpose()?.or(inherited);
        self.load(&ready, Trigger::Load, Write::Ahead, |ledger, at, now| {
            ledger.begin_trial(&ready.inputs, before.as_deref(), at, now.plus(time))
        })?;
        (self.fallback, self.notes) = (fallback, Notes::default());
        Ok(())
    }

    /// Puts `ready` in force, and has `enter` note that in the ledger. On failure neither has happened.
    fn load(
        &mut self,
        ready: &Ready<M>,
        trigger: Trigger,
        write: Write,
        enter: impl FnOnce(&mut Ledger, LoadStamp, Moment),
    ) -> Result {
        self.load_beside(ready, None, trigger, write, enter)
    }

    /// `fallback` is stored with it.
    fn load_beside(
        &mut self,
        ready: &Ready<M>,
        fallback: Option<&Arc<Inputs>>,
        trigger: Trigger,
        write: Write,
        enter: impl FnOnce(&mut Ledger, LoadStamp, Moment),
    ) -> Result {
        let id = self.ledger.next_generation(self.machine.latest_generation());
        let generation = self.machine.build(id, ready, trigger)?;
        let mut next = self.ledger.clone();
        next.use_generation(id);
        enter(&mut next, LoadStamp { generation: id, date: self.machine.date() }, self.machine.now());

        let new: Vec<_> = [&ready.inputs].into_iter().chain(fallback).collect();
        let written = match write {
            Write::Ahead | Write::AheadIfPossible => self.save(&next, &new),
            Write::Around => self.stage(&next, &new),
            Write::Later => Ok(()),
        };
        let is_written = written.is_ok();
        if let (Err(error), Write::Ahead | Write::Around) = (written, write) {
            self.machine.discard(generation);
            return Err(error);
        }
        self.machine.switch(generation)?;
        self.running = Some(ready.inputs.clone());
        self.adopt(next);
        self.is_unsaved = match write {
            Write::Ahead | Write::AheadIfPossible => !is_written,
            Write::Around => self.machine.commit().is_err(),
            Write::Later => true,
        };
        Ok(())
    }

    /// Goes by `ledger`, which has just been saved.
    fn adopt(&mut self, ledger: Ledger) {
        (self.ledger, self.is_unsaved) = (ledger, false);
        self.machine.set_deadline(self.deadline().cloned());
        if self.ledger.trial().is_none() {
            self.fallback = None;
        }
    }

    fn save(&mut self, ledger: &Ledger, new: &[&Arc<Inputs>]) -> Result {
        self.stage(ledger, new)?;
        // Until `ledger` is adopted, and whether or not the commit says that it failed.
        self.is_unsaved = true;
        self.machine.commit()
    }

    /// A start on a full disk runs inputs that it could not store, so those in hand go along too.
    fn stage(&mut self, ledger: &Ledger, new: &[&Arc<Inputs>]) -> Result {
        let in_hand =
            new.iter().copied().chain(&self.running).chain(self.fallback.iter().map(|it| &it.inputs));
        let needed = in_hand.filter(|inputs| ledger.revisions().any(|revision| *revision == inputs.revision));
        let needed = needed.cloned().collect();
        self.machine.stage(ledger, needed)
    }
}
