//! Carries out loads, confirmations and reverts, one at a time.

mod leaves;
mod load;
mod start;

use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use inplay_config::text::printable;
use leaves::LeafCounter;
use load::Record;
use tokio::sync::oneshot;

use super::inputs::{Inputs, Invocation, LoadError};
use super::ledger::Ledger;
use super::logging::Logging;
use super::metrics::Endpoint;
use super::reporter::{Reporter, ServiceNotice};
use super::store::Store;
use crate::api::Socket;
use crate::api::report::{Change, Observe};
use crate::dataplane::{Filter, Trigger};
use crate::kernel::bpf;
use crate::support::hold;

/// How soon a revert that failed is tried again.
const RETRY: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug)]
pub(super) enum Task {
    Reload {
        confirm_within: Option<Duration>,
    },
    Confirm,
    Rollback,
    /// Ends the operator.
    Stop {
        detach: bool,
    },
}

pub(super) type Job = (Task, oneshot::Sender<Result<Change, String>>);

/// What the operator works with.
pub(super) struct Resources {
    pub invocation: Invocation,
    pub store: Store,
    pub filter: Arc<Mutex<Filter>>,
    pub reporter: Arc<Reporter>,
    pub socket: Arc<Socket>,
    pub metrics: Endpoint,
    pub logging: Logging,
}

pub(super) struct Operator {
    resources: Resources,
    ledger: Ledger,
    /// The last good inputs, at hand so that a revert does not depend on reading the disk.
    confirmed: Option<Arc<Inputs>>,
    notice: ServiceNotice,
    /// Warnings that concern one load, and so are not kept in the status.
    remarks: Vec<String>,
    leaves: LeafCounter,
}

impl Operator {
    /// Takes tasks until one stops it.
    pub(super) fn work(mut self, jobs: Receiver<Job>) -> Result<()> {
        let mut retry_at = Instant::now();
        loop {
            self.tidy();
            let patience = self.ledger.trial().map_or(Duration::MAX, |trial| {
                let time_left = trial.deadline.time_left(&self.resources.reporter.now());
                time_left.max(retry_at.saturating_duration_since(Instant::now()))
            });
            // A queue of tasks must not put off the revert.
            let job =
                if patience.is_zero() { Err(RecvTimeoutError::Timeout) } else { jobs.recv_timeout(patience) };
            let (task, reply) = match job {
                Ok(job) => job,
                Err(RecvTimeoutError::Disconnected) => return Ok(()),
                Err(RecvTimeoutError::Timeout) => {
                    if let Err(error) = self.step_back("it was not confirmed in time") {
                        tracing::error!("cannot revert, and will try again: {}", error.brief());
                        self.notice.problems =
                            vec![format!("cannot revert the unconfirmed policy: {}", error.brief())];
                        retry_at = Instant::now() + RETRY;
                    }
                    self.post();
                    continue;
                }
            };
            let result = match task {
                Task::Reload { confirm_within } => self.reload(confirm_within),
                Task::Confirm => self.confirm(),
                Task::Rollback => self.step_back("it was rolled back"),
                Task::Stop { detach } => self.stop(detach),
            };
            self.post();
            let result = result.map(|()| self.change()).map_err(|error| error.in_full());
            // Whoever asked may have gone, or been cut off by the very change.
            let _ = reply.send(result.clone());
            if let Task::Stop { .. } = task {
                return result.map(drop).map_err(|reason| anyhow!(reason));
            }
        }
    }

    fn reload(&mut self, confirm_within: Option<Duration>) -> Result<(), LoadError> {
        let result = self.try_reload(confirm_within);
        let reloads = &mut self.notice.reloads;
        reloads.last_error = result.as_ref().err().map(LoadError::brief);
        match &reloads.last_error {
            None => reloads.succeeded += 1,
            Some(reason) => {
                reloads.failed += 1;
                tracing::error!("reload refused, and nothing has changed: {}", printable(reason));
            }
        }
        result
    }

    fn try_reload(&mut self, confirm_within: Option<Duration>) -> Result<(), LoadError> {
        if confirm_within.is_none() {
            self.ledger.may_load_unguarded()?;
        }
        let (inputs, policy) = self.resources.invocation.reread()?;
        match confirm_within {
            Some(time) => self.load_guarded(inputs, policy, time),
            None => self.load(inputs, policy, Record::Good, Trigger::Load),
        }
    }

    fn confirm(&mut self) -> Result<(), LoadError> {
        let mut next = self.ledger.clone();
        next.confirm(&self.resources.reporter.now())?;
        self.save(&next).context("the policy stays unconfirmed")?;
        self.ledger = next;
        self.confirmed = self.notice.inputs.clone();
        tracing::info!("the policy is confirmed");
        Ok(())
    }

    /// Gives up the trial, or else the last good policy.
    fn step_back(&mut self, why: &str) -> Result<(), LoadError> {
        let mut next = self.ledger.clone();
        let was_trial = next.trial().is_some();
        match next.step_back()? {
            Some(revision) => {
                let inputs = match self.confirmed.as_deref().filter(|inputs| inputs.revision == revision) {
                    Some(inputs) => inputs.clone(),
                    None => self.resources.store.inputs(&revision)?,
                };
                let policy = inputs.policy()?;
                let trigger = if was_trial { Trigger::Restore } else { Trigger::Load };
                self.load(inputs, policy, Record::Regardless(Box::new(next)), trigger)?;
                self.add_warning(format!(
                    "the policy after this one was reverted, as {why}; the files may still hold it"
                ));
            }
            None => {
                hold(&self.resources.filter).withdraw()?;
                // The trial that is on the disk means the same to a start, once nothing is attached.
                let _ = self.save(&next);
                self.ledger = next;
                self.notice =
                    ServiceNotice { reloads: self.notice.reloads.clone(), ..ServiceNotice::default() };
                self.add_problem(format!("nothing is filtered: the first policy was reverted, as {why}"));
            }
        }
        self.notice.reloads.reverted += 1;
        Ok(())
    }

    fn stop(&mut self, detach: bool) -> Result<(), LoadError> {
        if detach {
            hold(&self.resources.filter).detach()?;
            tracing::info!("detached");
            return Ok(());
        }
        // Nobody would be left to time it.
        if self.ledger.trial().is_some() {
            self.step_back("the daemon was stopping")?;
        }
        tracing::info!("stopping; the filter stays as it is until `inplay detach`");
        Ok(())
    }

    fn save(&self, ledger: &Ledger) -> Result<()> {
        self.keep_running(ledger)?;
        self.resources.store.stage(ledger)?.commit()
    }

    /// A start on a full disk runs inputs that it could not save. No ledger may mention them unsaved.
    fn keep_running(&self, ledger: &Ledger) -> Result<()> {
        let running =
            self.notice.inputs.as_ref().filter(|it| ledger.revisions().any(|kept| *kept == it.revision));
        running.map_or(Ok(()), |inputs| self.resources.store.keep(inputs))
    }

    /// What follows a change but need not delay its answer.
    fn tidy(&mut self) {
        let filter = &self.resources.filter;
        let anticipated = hold(filter).anticipate();
        if hold(filter).has_idle_generations() {
            bpf::wait_for_packets_in_flight();
        }
        let retired = hold(filter).retire(self.ledger.trial().is_none());
        let swept = self.resources.store.sweep(&self.ledger).context("cannot clear the state directory");
        for error in [anticipated, retired, swept].into_iter().filter_map(Result::err) {
            tracing::warn!("{error:#}");
        }
    }

    fn change(&mut self) -> Change {
        let status = self.resources.reporter.status();
        let warnings = [status.problems, status.warnings, std::mem::take(&mut self.remarks)].concat();
        Change { policy: status.policy, unconfirmed: status.unconfirmed, warnings }
    }

    fn add_problem(&mut self, problem: String) {
        tracing::error!("{}", printable(&problem));
        self.notice.problems.push(problem);
    }

    fn add_warning(&mut self, warning: String) {
        tracing::warn!("{}", printable(&warning));
        self.notice.warnings.push(warning);
    }

    fn post(&mut self) {
        self.notice.deadline = self.ledger.trial().map(|trial| trial.deadline.clone());
        self.resources.reporter.post_service(self.notice.clone());
    }
}
