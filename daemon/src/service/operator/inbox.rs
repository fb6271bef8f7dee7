//! Where the operator waits: for its next task, and for the slow steps of the current one.
//!
//! Tasks are done in turn, but the operator never does anything slow itself. It hands that to another thread
//! and waits here, where it still hears of new tasks and sees the clock. When a trial runs out, or a task
//! comes that must not wait, the step is left to finish unheeded and its task is interrupted.

use std::collections::VecDeque;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use tokio::sync::oneshot;

use crate::api::report::Change;
use crate::service::clock::Moment;
use crate::service::error::LoadError;
use crate::service::guard::Reload;
use crate::service::systemd::Pulse;

/// The longest that the operator sleeps. Its timer stands still while the machine is suspended.
const TICK: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::service) enum Task {
    Reload(Reload),
    Confirm,
    Rollback,
    /// Ends the daemon, and leaves the filter on.
    Stop,
    /// Ends the daemon, and takes the filter off.
    Detach,
}

/// A task interrupts those of less urgency.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Urgency {
    /// A list job means the same whenever it is done, so nobody need wait for one.
    Scheduled,
    InTurn,
    Confirming,
    Reverting,
    Stopping,
}

/// A task, and the way to whoever asked.
pub(in crate::service) struct Job {
    pub task: Task,
    pub given_at: Instant,
    reply: oneshot::Sender<Result<Change, String>>,
}

impl Job {
    pub(in crate::service) fn answer(self, result: Result<Change, String>) {
        // Whoever asked may have gone, or been cut off by the very change.
        let _ = self.reply.send(result);
    }
}

enum Event {
    Job(Job),
    StepDone,
}

/// Gives tasks to the operator.
#[derive(Clone)]
pub(in crate::service) struct Tasks(Sender<Event>);

impl Tasks {
    pub(in crate::service) async fn give(&self, task: Task) -> Result<Change> {
        let stopping = || anyhow!("the daemon is stopping");
        let (reply, answer) = oneshot::channel();
        self.0.send(Event::Job(Job { task, given_at: Instant::now(), reply })).map_err(|_| stopping())?;
        answer.await.map_err(|_| stopping())?.map_err(|reason| anyhow!(reason))
    }
}

pub(in crate::service) struct Inbox {
    events: Receiver<Event>,
    sender: Sender<Event>,
    waiting: VecDeque<Job>,
    /// That of the trial, if there is one.
    pub(super) deadline: Option<Moment>,
    /// That of what the operator is doing.
    pub(super) urgency: Urgency,
    pulse: Pulse,
}

impl Inbox {
    pub(in crate::service) fn new(pulse: Pulse) -> (Self, Tasks) {
        let (sender, events) = mpsc::channel();
        let tasks = Tasks(sender.clone());
        (
            Self {
                events,
                sender,
                waiting: VecDeque::new(),
                deadline: None,
                urgency: Urgency::InTurn,
                pulse,
            },
            tasks,
        )
    }

    /// The most urgent job, after waiting a moment for one.
    pub(super) fn next(&mut self) -> Option<Job> {
        self.collect(if self.waiting.is_empty() { self.nap() } else { Duration::ZERO });
        let urgency = self.waiting.iter().map(|job| self.urgency_of(job.task)).max()?;
        let at = self.waiting.iter().position(|job| self.urgency_of(job.task) == urgency)?;
        self.urgency = urgency;
        self.waiting.remove(at)
    }

    /// An interrupted job is done again once what interrupted it is.
    pub(super) fn put_back(&mut self, job: Job) {
        self.waiting.push_front(job);
    }

    pub(super) fn has(&self, task: Task) -> bool {
        self.waiting.iter().any(|job| job.task == task)
    }

    pub(super) fn has_urgent(&mut self) -> bool {
        self.collect(Duration::ZERO);
        self.waiting.iter().any(|job| self.urgency_of(job.task) > Urgency::InTurn)
    }

    /// Wraps `work` for another thread, whose result [`Inbox::wait`] then takes.
    pub(super) fn step<A, T, W>(&self, work: W) -> (impl FnOnce(&mut A) + Send + use<A, T, W>, Receiver<T>)
    where
        T: Send,
        W: FnOnce(&mut A) -> T + Send,
    {
        let (events, (done, result)) = (self.sender.clone(), mpsc::channel());
        let step = move |argument: &mut A| {
            if done.send(work(argument)).is_ok() {
                let _ = events.send(Event::StepDone);
            }
        };
        (step, result)
    }

    /// Waits for a step's result, for as long as `has_hope` says.
    pub(super) fn wait<T>(
        &mut self,
        result: Receiver<T>,
        has_hope: impl Fn() -> Result<()>,
    ) -> Result<T, LoadError> {
        loop {
            if let Ok(result) = result.try_recv() {
                return Ok(result);
            }
            self.unless_interrupted()?;
            has_hope()?;
            self.collect(self.nap());
        }
    }

    /// For slow work that the operator does itself, between two slices.
    pub(super) fn carry_on(&mut self) -> Result<(), LoadError> {
        self.collect(Duration::ZERO);
        self.unless_interrupted()
    }

    fn unless_interrupted(&self) -> Result<(), LoadError> {
        let is_overtaken = self.waiting.iter().any(|job| self.urgency_of(job.task) > self.urgency);
        if is_overtaken || self.time_left().is_zero() { Err(LoadError::Interrupted) } else { Ok(()) }
    }

    fn urgency_of(&self, task: Task) -> Urgency {
        match task {
            Task::Stop | Task::Detach => Urgency::Stopping,
            // Outside a trial these refer to the loads before them.
            Task::Rollback if self.deadline.is_some() => Urgency::Reverting,
            Task::Confirm if self.deadline.is_some() => Urgency::Confirming,
            Task::Reload(Reload::Lists) => Urgency::Scheduled,
            _ => Urgency::InTurn,
        }
    }

    fn time_left(&self) -> Duration {
        self.deadline.as_ref().map_or(Duration::MAX, |deadline| deadline.time_left(&Moment::now()))
    }

    /// Until the deadline at most. Past it, a revert has failed and is tried again after a pause.
    fn nap(&self) -> Duration {
        Some(self.time_left().min(TICK)).filter(|nap| !nap.is_zero()).unwrap_or(TICK / 10)
    }

    fn collect(&mut self, patience: Duration) {
        self.pulse.beat();
        for event in self.events.recv_timeout(patience).into_iter().chain(self.events.try_iter()) {
            if let Event::Job(job) = event {
                self.waiting.push_back(job);
            }
        }
    }
}
