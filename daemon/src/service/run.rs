//! The daemon's process: what it holds, which threads it has, and how it ends.

use std::sync::{Arc, Weak};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use inplay_config::settings::Paths;
use tokio::runtime::{self, Handle};

use super::answers::Answers;
use super::crowding;
use super::error::LoadError;
use super::follower::{self, SharedFilter};
use super::invocation::Invocation;
use super::logging::Logging;
use super::metrics::Endpoint;
use super::operator::{Enforcer, Inbox, LastJob, Operator, Task};
use super::reporter::Reporter;
use super::sets::Sets;
use super::signals;
use super::systemd::{self, Pulse};
use crate::api::{self, Socket};
use crate::dataplane::{Filter, LatestSnapshot, Pins, Progress};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Options {
    /// Leave the filter on after a clean exit.
    pub keep: bool,
    pub confirm_within: Option<Duration>,
}

/// Runs the daemon until a signal or `detach` ends it.
pub(crate) fn run(invocation: Invocation, options: Options) -> Result<(), LoadError> {
    abort_on_panic();
    let runtime = runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build();
    let runtime = runtime.context("cannot start threads")?;
    let logging = Logging::start();
    let result = Socket::bind(&invocation.paths.runtime)
        .map_err(|error| hint_at_root(error).into())
        .and_then(|socket| {
            let socket = Arc::new(socket);
            let served = serve(runtime.handle(), invocation, options, &socket, logging.clone());
            socket.close();
            served?.map_or(Ok(()), Ending::finish)
        });
    logging.flush();
    runtime.shutdown_background();
    result
}

/// A daemon with a dead thread could look healthy and never revert. A dead daemon leaves the filter on, and
/// is restarted.
fn abort_on_panic() {
    let report_panic = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        // Nobody may be reading stderr.
        let _ = thread::Builder::new().spawn(|| {
            thread::sleep(Duration::from_secs(2));
            std::process::abort()
        });
        report_panic(panic);
        std::process::abort();
    }));
}

/// When this returns, all but `socket` is free for the next daemon.
fn serve(
    runtime: &Handle,
    invocation: Invocation,
    options: Options,
    socket: &Arc<Socket>,
    logging: Logging,
) -> Result<Option<Ending>, LoadError> {
    let latest = LatestSnapshot::default();
    let pulses = [Pulse::new(), Pulse::new()];
    let [operator_pulse, follower_pulse] = pulses.clone();
    let (inbox, tasks) = Inbox::new(operator_pulse);
    let stop = if options.keep { Task::Stop } else { Task::Detach };
    signals::watch(runtime, &tasks, stop).context("cannot handle signals")?;
    let filter = Arc::new(SharedFilter::new(
        Filter::adopt(&invocation.paths.pins, latest.clone()).map_err(hint_at_root)?,
    ));
    let sets = Arc::new(Sets::recall(filter.hold().live_sets(), invocation.paths.state.clone()));
    let reporter = Arc::new(Reporter::new(latest, sets.clone()));
    let changes = filter.hold().subscribe().context("cannot follow the interfaces")?;
    let enforcer = Enforcer::new(
        filter.clone(),
        socket.clone(),
        Endpoint::new(runtime.clone(), reporter.clone()),
        logging,
    );
    let operator =
        Operator::start(invocation.clone(), inbox, enforcer, reporter.clone(), options.confirm_within)?;
    let Some(operator) = operator else { return Ok(None) };
    sets.start();

    // An interface may have come since the load listed them, and readiness vouches for it too.
    while follower::look(&filter) == Progress::Unfinished {}
    let answers = Arc::new(Answers { reporter: reporter.clone(), sets: sets.clone(), tasks, invocation });
    let unanswered = Arc::downgrade(&answers);
    let server = runtime.spawn(api::serve(socket.listen(runtime)?, answers));
    let (followed, runtime) = (Arc::downgrade(&filter), runtime.clone());
    thread::spawn(move || follower::follow(&followed, &changes, &follower_pulse));
    let watched = Arc::downgrade(&reporter);
    thread::spawn(move || crowding::watch(&watched));
    thread::spawn(move || systemd::supervise(&reporter, &runtime, &pulses));

    let last = operator.work();
    systemd::say_stopping();
    server.abort();
    sets.stop();
    // The follower lets go after its current look, and the last holder frees the pin directory.
    while Arc::strong_count(&filter) > 1 {
        thread::sleep(Duration::from_millis(2));
    }
    Ok(Some(Ending { last, unanswered }))
}

struct Ending {
    last: LastJob,
    /// Alive while some connection waits for its answer.
    unanswered: Weak<Answers>,
}

impl Ending {
    /// Answers the last job only now, so that whoever ran `detach` can start another daemon at once.
    fn finish(self) -> Result<(), LoadError> {
        let LastJob(job, result) = self.last;
        job.answer(result.clone());
        let deadline = Instant::now() + Duration::from_secs(1);
        while self.unanswered.strong_count() > 0 && Instant::now() < deadline {
            thread::sleep(Duration::from_millis(2));
        }
        result.map(drop).map_err(|reason| anyhow!(reason).into())
    }
}

/// Whether a daemon has left pins behind, as far as this user can see.
pub(crate) fn is_left_on(paths: &Paths) -> bool {
    Pins::exist(&paths.pins).unwrap_or(false)
}

/// Removes the filter and all pins while no daemon runs. Returns whether there were any.
pub(crate) fn detach_alone(paths: &Paths) -> Result<bool> {
    let detached = Pins::exist(&paths.pins)
        .with_context(|| format!("cannot look in {}", paths.pins.display()))
        .and_then(|exist| {
            if exist {
                Filter::adopt(&paths.pins, LatestSnapshot::default())?.detach()?;
            }
            Ok(exist)
        });
    detached.map_err(hint_at_root)
}

fn hint_at_root(error: anyhow::Error) -> anyhow::Error {
    match nix::unistd::Uid::effective().is_root() {
        true => error,
        false => anyhow!("{error:#}; this command needs root"),
    }
}
