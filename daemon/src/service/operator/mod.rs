//! Carries out loads, confirmations and reverts, one at a time.

mod leaves;
mod start;

use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use inplay_common::field::Field;
use inplay_config::policy::Policy;
use inplay_config::text::{printable, printable_path};
use leaves::LeafCounter;
use tokio::sync::oneshot;

use super::board::{Board, ServiceNotice, hold, unix_time};
use super::bpf;
use super::control::Socket;
use super::filter::Filter;
use super::ledger::{GenerationId, Ledger, Moment, Trial};
use super::links::Occasion;
use super::logging::Logging;
use super::metrics::Endpoint;
use super::report::{Change, Diagram, Observe, PolicyStatus};
use super::source::{Invocation, LoadError, Source};
use super::store::Store;
use crate::compile::Compiled;

/// How soon a revert that failed is tried again.
const RETRY: Duration = Duration::from_secs(2);

const FIRST_USE_OF_STATE: &str = "flows were not recorded until now: a connection that is already open counts as \
    `new` until its next packet goes out; `flows.always = true` records them ahead of such a change";

#[derive(Clone, Copy, Debug)]
pub enum Order {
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

pub type Job = (Order, oneshot::Sender<Result<Change, String>>);

/// What a load does to the ledger.
enum Record {
    /// The source becomes the last good one, and the load is refused if that cannot be written.
    Good,
    /// The ledger becomes this one, written if possible: the load must not depend on the disk.
    Regardless(Box<Ledger>),
    /// It goes on trial from the moment at which it is loaded.
    TrialFor(Duration),
    /// Its trial goes on.
    TrialUntil(Moment),
}

/// What the operator works with.
pub struct Tools {
    pub invocation: Invocation,
    pub store: Store,
    pub filter: Arc<Mutex<Filter>>,
    pub board: Arc<Board>,
    pub socket: Arc<Socket>,
    pub metrics: Endpoint,
    pub logging: Logging,
}

pub struct Operator {
    tools: Tools,
    ledger: Ledger,
    notice: ServiceNotice,
    /// Warnings that concern one load, and so are not kept in the status.
    remarks: Vec<String>,
    leaves: LeafCounter,
}

impl Operator {
    /// Takes orders until one stops it.
    pub fn work(mut self, jobs: Receiver<Job>) -> Result<()> {
        let mut retry_at = Instant::now();
        loop {
            self.tidy();
            let patience = self.ledger.trial().map_or(Duration::MAX, |trial| {
                let time_left = trial.deadline.time_left(&self.tools.board.now());
                time_left.max(retry_at.saturating_duration_since(Instant::now()))
            });
            // A queue of orders must not put off the revert.
            let job =
                if patience.is_zero() { Err(RecvTimeoutError::Timeout) } else { jobs.recv_timeout(patience) };
            let (order, reply) = match job {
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
            let result = match order {
                Order::Reload { confirm_within } => self.reload(confirm_within),
                Order::Confirm => self.confirm(),
                Order::Rollback => self.step_back("it was rolled back"),
                Order::Stop { detach } => self.stop(detach),
            };
            self.post();
            let result = result.map(|()| self.change()).map_err(|error| error.in_full());
            // Whoever asked may have gone, or been cut off by the very change.
            let _ = reply.send(result.clone());
            if let Order::Stop { .. } = order {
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
        let (source, policy) = self.tools.invocation.reread()?;
        match confirm_within {
            Some(time) => self.load_guarded(source, policy, time),
            None => self.load(source, policy, Record::Good, Occasion::Load),
        }
    }

    fn load_guarded(&mut self, source: Source, policy: Policy, time: Duration) -> Result<(), LoadError> {
        // Barred before it compiles: after a crash in there, the next start would load it unguarded.
        self.ledger.bar(&source.revision);
        self.save(&self.ledger)?;
        self.load(source, policy, Record::TrialFor(time), Occasion::Load)
    }

    /// Puts `source` in force. On failure what was in force still is.
    fn load(
        &mut self,
        source: Source,
        policy: Policy,
        record: Record,
        occasion: Occasion,
    ) -> Result<(), LoadError> {
        let (store, filter) = (&self.tools.store, &self.tools.filter);
        let (compiled, kept) = std::thread::scope(|scope| {
            let keeping = scope.spawn(|| store.keep(&source));
            (source.compile(policy), keeping.join().expect("a panic ends the daemon"))
        });
        let compiled = compiled?;
        let listener = match self.tools.metrics.reserve(&source.settings.metrics) {
            // No filter at boot would be worse than no metrics; the problem is reported below.
            Err(_)
                if occasion == Occasion::Restore
                    || (self.notice.source.is_none() && self.tools.invocation.is_service()) =>
            {
                None
            }
            reserved => reserved?,
        };

        let (builder, latest, is_first, had_flows) = {
            let filter = hold(filter);
            (
                filter.builder(),
                filter.latest_generation(),
                self.notice.source.is_none() && !filter.is_attached(),
                filter.has_flows(),
            )
        };
        let id = self.ledger.next_generation(latest);
        let generation = builder.build(id, &compiled, &source.settings)?;

        let is_required = !matches!(record, Record::Regardless(_));
        let is_trial = matches!(record, Record::TrialFor(_) | Record::TrialUntil(_));
        let next = self.ledger_after(record, &source, id, is_first);
        let staged = kept.and_then(|()| self.keep_running(&next)).and_then(|()| store.stage(&next));
        // A trial is on the disk before it is in force, and a good policy in force before it is on the disk.
        let staged = match staged {
            Ok(staged) if is_trial => staged.commit().map(|()| Ok(None)),
            Err(error) if is_required => Err(error),
            staged => Ok(staged.map(Some)),
        };
        let staged = match staged {
            Ok(staged) => staged,
            Err(error) => {
                hold(filter).discard(generation);
                return Err(error.into());
            }
        };
        let switched = hold(filter).switch(generation, occasion);
        if let Err(error) = switched {
            // Should this write fail too, a start finds a trial that is not in force, and reverts it.
            if is_trial {
                let _ = self.save(&self.ledger);
            }
            return Err(error.into());
        }
        let recorded = staged.and_then(|staged| staged.map_or(Ok(()), |staged| staged.commit()));
        self.ledger = next;

        self.remarks.clear();
        if compiled.fields.contains(Field::State) && !had_flows {
            self.remarks.push(FIRST_USE_OF_STATE.into());
        }
        self.announce(id, Arc::new(source), compiled);
        let settings = &self.notice.source.clone().expect("just announced").settings;
        let failures = [
            recorded.context("a start may not find this policy: it could not be recorded"),
            self.tools.metrics.serve(&settings.metrics, listener),
        ];
        failures.into_iter().filter_map(Result::err).for_each(|error| self.add_problem(format!("{error:#}")));
        if let Err(error) = self.tools.socket.share_with(settings.control.group.as_deref()) {
            self.add_warning(format!("{error:#}"));
        }
        Ok(())
    }

    fn ledger_after(
        &self,
        record: Record,
        source: &Source,
        generation: GenerationId,
        is_first: bool,
    ) -> Ledger {
        let (mut next, revision) = (self.ledger.clone(), source.revision.clone());
        match record {
            Record::Good => next.promote(revision),
            Record::Regardless(ledger) => {
                next = *ledger;
                next.next_generation(GenerationId(generation.0 - 1));
                next.promote(revision);
            }
            Record::TrialFor(time) => next.begin_trial(Trial {
                revision,
                generation,
                deadline: self.tools.board.now().plus(time),
                is_first,
            }),
            Record::TrialUntil(deadline) => {
                next.begin_trial(Trial { revision, generation, deadline, is_first })
            }
        }
        next
    }

    /// Describes a load that has succeeded, in the status and the log.
    fn announce(&mut self, id: GenerationId, source: Arc<Source>, compiled: Compiled) {
        let summary = compiled.summary.clone();
        self.tools.logging.set_level(source.settings.log.level);
        tracing::info!(
            generation = id.0,
            "loaded {}: {} rules in {}, compiled in {:.0} ms",
            printable_path(&source.settings.policy),
            summary.rules,
            bytesize::ByteSize(summary.bytes),
            summary.compile_ms
        );
        let policy = PolicyStatus {
            path: source.settings.policy.clone(),
            generation: id.0,
            digest: source.revision.digest().as_str().into(),
            loaded_at: unix_time(),
            last_good: false,
            rules: summary.rules as u64,
            diagram: Diagram {
                diagrams: summary.diagrams as u64,
                nodes: summary.nodes as u64,
                bytes: summary.bytes,
                budget_bytes: summary.budget_bytes,
                leaves: None,
                bound: summary.bound.g.to_string(),
                admitted_by: summary.admitted_by.to_string(),
                max_steps: summary.max_steps.into(),
                compile_ms: summary.compile_ms,
            },
        };
        let is_idle = source.settings.interfaces.is_empty();
        self.notice = ServiceNotice {
            policy: Some(policy),
            source: Some(source),
            leaves: self.leaves.count(compiled),
            reloads: self.notice.reloads.clone(),
            ..ServiceNotice::default()
        };
        let pins = hold(&self.tools.filter).warning().map(String::from);
        let idle = is_idle.then(|| "nothing is filtered until the settings name some `interfaces`".into());
        summary.warnings.into_iter().chain(pins).chain(idle).for_each(|warning| self.add_warning(warning));
        self.remarks.iter().for_each(|remark| tracing::warn!("{remark}"));
        if let Some(trial) = self.ledger.trial() {
            let seconds = trial.deadline.time_left(&self.tools.board.now()).as_secs_f64();
            tracing::warn!("this policy is reverted in {seconds:.0} s unless `inplay confirm` comes");
        }
    }

    fn confirm(&mut self) -> Result<(), LoadError> {
        let mut next = self.ledger.clone();
        next.confirm(&self.tools.board.now())?;
        self.save(&next).context("the policy stays unconfirmed")?;
        self.ledger = next;
        tracing::info!("the policy is confirmed");
        Ok(())
    }

    /// Gives up the trial, or else the last good policy.
    fn step_back(&mut self, why: &str) -> Result<(), LoadError> {
        let mut next = self.ledger.clone();
        let was_trial = next.trial().is_some();
        match next.step_back()? {
            Some(revision) => {
                let source = self.tools.store.source(&revision)?;
                let policy = source.policy()?;
                let occasion = if was_trial { Occasion::Restore } else { Occasion::Load };
                self.load(source, policy, Record::Regardless(Box::new(next)), occasion)?;
                self.add_warning(format!(
                    "the policy after this one was reverted, as {why}; the files may still hold it"
                ));
            }
            None => {
                hold(&self.tools.filter).withdraw()?;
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
            hold(&self.tools.filter).detach()?;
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
        self.tools.store.stage(ledger)?.commit()
    }

    /// A start on a full disk runs a source that it could not save. No ledger may mention that unsaved.
    fn keep_running(&self, ledger: &Ledger) -> Result<()> {
        let running =
            self.notice.source.as_ref().filter(|it| ledger.revisions().any(|kept| *kept == it.revision));
        running.map_or(Ok(()), |source| self.tools.store.keep(source))
    }

    /// What follows a change but need not delay its answer.
    fn tidy(&mut self) {
        let filter = &self.tools.filter;
        let anticipated = hold(filter).anticipate();
        if hold(filter).has_idle_generations() {
            bpf::wait_for_packets_in_flight();
        }
        let retired = hold(filter).retire(self.ledger.trial().is_none());
        let swept = self.tools.store.sweep(&self.ledger).context("cannot clear the state directory");
        for error in [anticipated, retired, swept].into_iter().filter_map(Result::err) {
            tracing::warn!("{error:#}");
        }
    }

    fn change(&mut self) -> Change {
        let status = self.tools.board.status();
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
        self.tools.board.post_service(self.notice.clone());
    }
}
