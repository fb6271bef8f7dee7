//! The real [`Machine`]. What is slow happens on other threads, and is waited for in the inbox.

use std::path::Path;
use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, SystemTime};

use anyhow::Context;

use super::disk::Disk;
use super::enforcer::{Built, Enforcer};
use super::inbox::Inbox;
use crate::compile::Compiled;
use crate::dataplane::{GenerationId, Learned, Pending, Progress, Trigger};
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

    /// Does all that can be done ahead of the switch. Tells what was learned, if flows start to be recorded.
    fn prepare(&mut self, built: &mut Built) -> Result<Option<Learned>> {
        while self.enforcer.prepare(built) == Progress::Unfinished {
            self.inbox.carry_on()?;
        }
        loop {
            match self.enforcer.prepare_flows(built) {
                Poll::Ready(work) => return Ok(self.await_flows(work, built.is_urgent())?.flatten()),
                Poll::Pending => self.inbox.carry_on()?,
            }
        }
    }

    /// Waits for work on the flows, which goes on in any case. What is urgent waits only for a moment.
    fn await_flows<T: Send + 'static>(
        &mut self,
        work: Option<Pending<T>>,
        is_urgent: bool,
    ) -> Result<Option<T>> {
        match work {
            None => Ok(None),
            Some(work) if is_urgent => Ok(work.wait_at_most(MOMENT)),
            Some(work) => self.apart(|| Ok(work.wait())),
        }
    }

    /// Waits for the flows that began during a load. That load has happened, whatever interrupts this.
    pub(super) fn let_flows_settle(&mut self) {
        let work = self.enforcer.filter().flows_settled();
        let _ = self.await_flows(work, false);
    }

    /// The next daemon would not know of flows that are still on their way from a table that was replaced.
    pub(super) fn finish_flows(&self) {
        let work = self.enforcer.filter().flows_settled();
        work.and_then(|work| work.wait_at_most(LAST_PATIENCE));
    }
}

/// How long a revert waits for flows, and how long a stop does.
const MOMENT: Duration = Duration::from_millis(200);
const LAST_PATIENCE: Duration = Duration::from_secs(10);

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
        let mut built =
            self.enforcer.build(id, ready.inputs.clone(), ready.table.clone(), trigger, is_boot)?;
        match self.prepare(&mut built) {
            Ok(Some(learned)) if !is_boot => built.remark_on(learned),
            Ok(_) => {}
            Err(interruption) => {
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
