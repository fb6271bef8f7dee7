//! The real [`Machine`]. What is slow happens on other threads, and is waited for in the inbox.

use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use anyhow::Context;

use super::disk::Disk;
use super::enforcer::{Built, Enforcer};
use super::inbox::Inbox;
use crate::compile::Compiled;
use crate::dataplane::{GenerationId, Progress, Trigger};
use crate::service::clock::{Moment, unix_time};
use crate::service::guard::{Machine, Ready, Result};
use crate::service::inputs::{Draft, Inputs, List, MarkedSettings};
use crate::service::invocation::{Invocation, read_list};
use crate::service::ledger::Ledger;
use crate::service::revision::Revision;

pub(super) struct Host {
    pub invocation: Invocation,
    pub inbox: Inbox,
    pub disk: Disk,
    pub enforcer: Enforcer,
    pub has_started: bool,
}

impl Host {
    /// The filter is off at once. Removing a thousand attachments takes a minute more, so that goes in slices,
    /// between which the watchdog hears of us.
    pub(super) fn detach(&mut self) -> Result {
        self.enforcer.withdraw()?;
        while self.enforcer.filter().follow()? == Progress::Unfinished {
            let _ = self.inbox.carry_on();
        }
        Ok(self.enforcer.filter().detach()?)
    }

    /// Each step gets threads of its own, so that one which was left behind takes no turn from the next,
    /// nor from the building of a revert's generation.
    fn apart<T: Send + 'static>(&mut self, work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
        self.inbox.carry_on()?;
        let (step, result) = self.inbox.step(|(): &mut ()| work());
        let threads = rayon::ThreadPoolBuilder::new().stack_size(STACK_BYTES).build();
        threads.context("cannot start threads")?.spawn(|| step(&mut ()));
        self.inbox.wait(result, || Ok(()))?
    }
}

/// As much as the main thread has, on which `check` does the same work.
const STACK_BYTES: usize = 8 << 20;

impl Machine for Host {
    type Table = Compiled;
    type Generation = Built;

    fn origin(&self) -> &Path {
        self.invocation.origin()
    }

    fn is_service(&self) -> bool {
        self.invocation.is_service()
    }

    fn now(&self) -> Moment {
        Moment::now()
    }

    fn date(&self) -> u64 {
        unix_time(SystemTime::now())
    }

    fn set_deadline(&mut self, deadline: Option<Moment>) {
        self.inbox.deadline = deadline;
    }

    fn read_settings(&mut self) -> Result<MarkedSettings> {
        let invocation = self.invocation.clone();
        self.apart(move || invocation.settings())
    }

    fn read_policy(&mut self, settings: MarkedSettings) -> Result<Draft> {
        let read = if self.has_started { Invocation::policy_again } else { Invocation::policy };
        let invocation = self.invocation.clone();
        self.apart(move || read(&invocation, settings))
    }

    fn read_list(&mut self, path: &Path) -> Result<List> {
        let path = path.to_owned();
        self.apart(move || read_list(path))
    }

    fn read_stored(&mut self, revision: &Revision) -> Result<Draft> {
        let (wanted, revision) = (revision.clone(), revision.clone());
        let content = self.disk.call(&mut self.inbox, move |store| store.content(&wanted))?;
        self.apart(move || content.parse(&revision))
    }

    fn compile(&mut self, draft: Draft) -> Result<Ready<Self>> {
        let inputs = draft.inputs.clone();
        self.disk.keep_soon(inputs.clone());
        Ok(Ready { inputs, table: Arc::new(self.apart(|| draft.compile())?) })
    }

    fn stage(&mut self, ledger: &Ledger, inputs: Vec<Arc<Inputs>>) -> Result {
        inputs.iter().for_each(|inputs| self.disk.keep_soon(inputs.clone()));
        let ledger = ledger.clone();
        self.disk.call(&mut self.inbox, move |store| {
            inputs.iter().try_for_each(|inputs| store.keep(inputs)).and_then(|()| store.stage(&ledger))
        })
    }

    fn commit(&mut self) -> Result {
        self.disk.call(&mut self.inbox, |store| store.commit())
    }

    fn is_attached(&self) -> bool {
        self.enforcer.filter().is_attached()
    }

    fn in_force(&self) -> Vec<GenerationId> {
        self.enforcer.filter().in_force()
    }

    fn latest_generation(&self) -> GenerationId {
        self.enforcer.filter().latest_generation()
    }

    fn build(&mut self, id: GenerationId, ready: &Ready<Self>, trigger: Trigger) -> Result<Built> {
        let is_boot = !self.has_started && self.is_service();
        let built = self.enforcer.build(id, ready.inputs.clone(), ready.table.clone(), trigger, is_boot)?;
        while self.enforcer.prepare(&built) == Progress::Unfinished {
            if let Err(interruption) = self.inbox.carry_on() {
                self.enforcer.discard(built);
                return Err(interruption);
            }
        }
        Ok(built)
    }

    fn switch(&mut self, built: Built) -> Result {
        Ok(self.enforcer.switch(built)?)
    }

    fn discard(&mut self, built: Built) {
        self.enforcer.discard(built);
    }

    fn withdraw(&mut self) -> Result {
        Ok(self.enforcer.withdraw()?)
    }
}
