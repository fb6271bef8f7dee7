//! Runs the [guard](super::guard) on the real machine, one task at a time, and posts how things stand.
//!
//! `inbox` is where it waits, and why nothing slow holds up a revert. `host` is the guard's machine, made
//! of `disk` and `enforcer`.

mod disk;
mod enforcer;
mod host;
mod inbox;
mod leaves;
mod notice;

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::anyhow;
use disk::Disk;
pub(super) use enforcer::Enforcer;
use host::Host;
use inbox::Urgency;
pub(super) use inbox::{Inbox, Job, Task, Tasks};
use inplay_config::text::printable;
use notice::Troubles;

use super::error::LoadError;
use super::guard::{Guard, Machine, Reload, Result};
use super::invocation::Invocation;
use super::ledger::Ledger;
use super::reporter::Reporter;
use super::store::Found;
use crate::api::report::{Change, Observe};

/// How soon a revert that failed is tried again.
const RETRY_REVERT: Duration = Duration::from_secs(2);
/// How soon a ledger that could not be written is tried again.
const RETRY_WRITE: Duration = Duration::from_secs(15);

pub(super) struct Operator {
    guard: Guard<Host>,
    reporter: Arc<Reporter>,
    troubles: Troubles,
    /// When the latest trial was reverted.
    reverted_at: Option<Instant>,
    /// When a revert, and a write of the ledger, may be tried again.
    revert_at: Instant,
    write_at: Instant,
}

/// The job that ended the operator. It is answered once the daemon has let go of everything.
pub(super) struct LastJob(pub Job, pub std::result::Result<Change, String>);

impl Operator {
    /// Makes the first load. There is no operator if a signal came while nothing was attached.
    pub(super) fn start(
        invocation: Invocation,
        inbox: Inbox,
        enforcer: Enforcer,
        reporter: Arc<Reporter>,
        confirm_within: Option<Duration>,
    ) -> Result<Option<Self>> {
        let disk = Disk::start(invocation.paths.state.clone());
        let mut host = Host { invocation, inbox, disk, enforcer, has_started: false };
        // With anything attached there may be a trial to revert, or a filter to take off.
        if host.is_attached() {
            host.inbox.urgency = Urgency::Stopping;
        }
        let mut troubles = Troubles::default();
        let ledger = open_store(&mut host, &mut troubles);
        let (ledger, opened) = ledger.map_or_else(|error| (Ledger::default(), Err(error)), |it| (it, Ok(())));
        let (guard, now) = (Guard::new(host, ledger), Instant::now());
        let mut operator =
            Self { guard, reporter, troubles, reverted_at: None, revert_at: now, write_at: now };
        let started = opened.and_then(|()| operator.guard.start(confirm_within));
        operator.catch_up();
        let host = &mut operator.guard.machine;
        if let Err(error) = started {
            host.enforcer.filter().abandon();
            let is_called_off =
                !host.is_attached() && (host.inbox.has(Task::Stop) || host.inbox.has(Task::Detach));
            return if is_called_off { Ok(None) } else { Err(error) };
        }
        host.let_flows_settle();
        host.has_started = true;
        host.enforcer.remarks.clear();
        operator.post();
        Ok(Some(operator))
    }

    /// Takes tasks until one stops it.
    pub(super) fn work(mut self) -> LastJob {
        self.tidy();
        loop {
            let job = self.guard.machine.inbox.next();
            // First, so that a queue of tasks cannot put it off.
            let has_reverted = self.revert_if_overdue();
            match job {
                Some(job) if matches!(job.task, Task::Stop | Task::Detach) => return self.stop(job),
                Some(job) => self.carry_out(job),
                None if has_reverted
                    || (self.troubles.unsaved.is_some() && self.write_at <= Instant::now()) => {}
                None => continue,
            }
            if !self.guard.is_overdue() && !self.guard.machine.inbox.has_urgent() {
                self.tidy();
            }
        }
    }

    /// Returns whether it has reverted.
    fn revert_if_overdue(&mut self) -> bool {
        if !self.guard.is_overdue() || Instant::now() < self.revert_at {
            return false;
        }
        self.troubles.cannot_revert = self.guard.revert_if_overdue().err().map(|error| error.brief());
        if self.troubles.cannot_revert.is_some() {
            self.revert_at = Instant::now() + RETRY_REVERT;
        } else {
            self.reverted_at = Some(Instant::now());
        }
        self.post();
        self.troubles.cannot_revert.is_none()
    }

    fn carry_out(&mut self, job: Job) {
        // Whoever asked before a revert did not know of it.
        let is_outrun = self.reverted_at.is_some_and(|reverted_at| job.given_at < reverted_at);
        let is_trial = self.guard.deadline().is_some();
        let result = match job.task {
            Task::Reload(Reload::OnPurpose) if is_outrun => self.guard.reload(Reload::UnlessReverted),
            Task::Reload(reload) => self.guard.reload(reload),
            Task::Confirm => self.guard.confirm().inspect(|()| tracing::info!("the policy is confirmed")),
            Task::Rollback if is_outrun && !is_trial => Ok(()),
            Task::Rollback if is_trial => {
                self.guard.rollback().inspect(|()| self.reverted_at = Some(Instant::now()))
            }
            Task::Rollback => self.guard.rollback(),
            Task::Stop | Task::Detach => unreachable!("they end the work"),
        };
        let inbox = &mut self.guard.machine.inbox;
        let result = match result {
            Err(LoadError::Interrupted) if self.troubles.cannot_revert.is_some() => {
                Err(anyhow!("the unconfirmed policy must be reverted first, and that fails").into())
            }
            Err(LoadError::Interrupted) if is_guarded(job.task) && inbox.has(Task::Rollback) => {
                Err(anyhow!("the reload was given up for a rollback").into())
            }
            Err(LoadError::Interrupted) => return inbox.put_back(job),
            result => result,
        };
        if let Task::Reload(reload) = job.task {
            self.troubles.count(reload, &result);
        }
        self.post();
        if result.is_ok() && matches!(job.task, Task::Reload(_)) {
            self.guard.machine.let_flows_settle();
        }
        job.answer(result.map(|()| self.change()).map_err(|error| error.in_full()));
    }

    fn stop(mut self, job: Job) -> LastJob {
        let result = if job.task == Task::Detach {
            self.guard.machine.detach().inspect(|()| tracing::info!("detached"))
        } else {
            let prepared = self.guard.prepare_to_stop();
            self.guard.machine.finish_flows();
            prepared.inspect(|()| tracing::info!("stopping; the filter stays as it is until `inplay detach`"))
        };
        self.guard.machine.set_deadline(None);
        self.catch_up();
        self.post();
        let result = result.map(|()| self.change()).map_err(|error| error.in_full());
        let host = &mut self.guard.machine;
        let closed = host.disk.call(&mut host.inbox, |store| {
            store.close();
            Ok(())
        });
        for error in
            [closed, host.enforcer.close().map_err(LoadError::from)].into_iter().filter_map(Result::err)
        {
            tracing::warn!("{}", printable(&error.brief()));
        }
        LastJob(job, result)
    }

    /// What follows a change but need not delay its answer.
    fn tidy(&mut self) {
        self.guard.machine.inbox.urgency = Urgency::InTurn;
        self.guard.machine.enforcer.tidy(self.guard.deadline().is_none());
        self.catch_up();
        self.post();
        let host = &mut self.guard.machine;
        if let Err(LoadError::Failed(error)) = host.disk.call(&mut host.inbox, |store| Ok(store.sweep()?)) {
            tracing::debug!("cannot clear the state directory: {error:#}");
        }
    }

    fn catch_up(&mut self) {
        match self.guard.catch_up() {
            Err(LoadError::Interrupted) => {}
            result => self.troubles.unsaved = result.err().map(|error| error.brief()),
        }
        self.write_at = Instant::now() + RETRY_WRITE;
    }

    fn change(&mut self) -> Change {
        let status = self.reporter.status();
        let remarks = std::mem::take(&mut self.guard.machine.enforcer.remarks);
        let warnings = [status.problems, status.warnings, remarks].concat();
        Change { policy: status.policy, unconfirmed: status.unconfirmed, warnings }
    }

    fn post(&mut self) {
        self.troubles.cannot_revert.take_if(|_| !self.guard.is_overdue());
        self.troubles.unsaved.take_if(|_| !self.guard.is_unsaved());
        let notice = self.troubles.notice(&self.guard);
        notice.log_changes_since(&self.reporter.service());
        self.reporter.post_service(notice);
    }
}

fn is_guarded(task: Task) -> bool {
    matches!(task, Task::Reload(Reload::Guarded(_)))
}

fn open_store(host: &mut Host, troubles: &mut Troubles) -> Result<Ledger> {
    let found = match host.disk.call(&mut host.inbox, |store| Ok(store.open())) {
        Err(LoadError::Failed(hung)) => {
            host.disk.close_soon();
            Found::Unreadable(hung)
        }
        opened => opened??,
    };
    match found {
        Found::Ledger(ledger) => return Ok(*ledger),
        // The files may hold a reverted policy, and what is attached is a filter already.
        Found::Unreadable(error) if host.is_attached() => {
            return Err(error
                .context("the filter stays as it is, since it is unknown what was reverted")
                .into());
        }
        Found::Damaged(error) | Found::Unreadable(error) => troubles.forgotten = Some(format!("{error:#}")),
    }
    Ok(Ledger::default())
}
