//! The daemon's process: its threads, its signals, and what it tells systemd.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Sender};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use inplay_config::settings::Paths;
use sd_notify::NotifyState;
use tokio::runtime::{self, Handle};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::oneshot;
use tokio::task::spawn_blocking;

use super::inputs::{Invocation, LoadError};
use super::logging::Logging;
use super::metrics::Endpoint;
use super::operator::{Job, Operator, Resources, Task};
use super::preview::Preview;
use super::reporter::Reporter;
use super::store::Store;
use crate::api::report::{Change, InterfaceState, Observe};
use crate::api::{self, Answering, Reply, Request, Socket};
use crate::dataplane::{Changes, Filter, LatestSnapshot, Pins};
use crate::support::hold;

/// How often the links are checked when the kernel reports no change.
const RECHECK: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug)]
pub(crate) struct Options {
    /// Leave the filter on after a clean exit.
    pub keep: bool,
    pub confirm_within: Option<Duration>,
}

/// Runs the daemon until a signal or `detach` ends it.
pub(crate) fn run(invocation: Invocation, options: Options) -> Result<(), LoadError> {
    // A daemon with a dead thread could look healthy and never revert. A dead daemon leaves the filter
    // on, and is restarted.
    let report_panic = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report_panic(panic);
        std::process::abort();
    }));
    let runtime = runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build();
    let runtime = runtime.context("cannot start threads")?;
    let logging = Logging::start();
    let result = serve(runtime.handle(), invocation, options, logging.clone());
    logging.flush();
    runtime.shutdown_background();
    result
}

fn serve(
    runtime: &Handle,
    invocation: Invocation,
    options: Options,
    logging: Logging,
) -> Result<(), LoadError> {
    let (tasks, jobs) = mpsc::channel();
    let latest = LatestSnapshot::default();
    let reporter = Arc::new(Reporter::new(latest.clone()));
    let daemon = Arc::new(Daemon { reporter: reporter.clone(), tasks, invocation: invocation.clone() });
    let has_started = Arc::new(AtomicBool::new(false));
    let paths = &invocation.paths;
    let socket = Arc::new(Socket::bind(&paths.runtime).map_err(hint_at_root)?);
    let started = (|| {
        let store = Store::open(&paths.state).map_err(hint_at_root)?;
        let changes = Changes::subscribe().context("cannot follow the interfaces")?;
        let filter = Arc::new(Mutex::new(Filter::adopt(&paths.pins, latest).map_err(hint_at_root)?));
        let early = Early { filter: filter.clone(), socket: socket.clone(), is_over: has_started.clone() };
        watch_signals(runtime, &daemon.tasks, options.keep, early).context("cannot handle signals")?;
        let metrics = Endpoint::new(runtime.clone(), reporter.clone());
        let (invocation, socket) = (invocation.clone(), socket.clone());
        let resources =
            Resources { invocation, store, filter: filter.clone(), reporter, socket, metrics, logging };
        let operator =
            Operator::start(resources, options.confirm_within).inspect_err(|_| hold(&filter).abandon())?;
        Ok((operator, filter, changes))
    })();
    let (operator, filter, changes) = started.inspect_err(|_: &LoadError| socket.remove())?;

    has_started.store(true, Ordering::Relaxed);

    // An interface may have come since the load listed them, and readiness vouches for it too.
    hold(&filter).follow()?;
    let server = runtime.spawn(api::serve(socket.listen(runtime)?, daemon.clone()));
    notify(&[NotifyState::Ready, NotifyState::Status(&daemon.headline())]);
    let (follower, watched) = (runtime.clone(), Arc::downgrade(&daemon));
    thread::spawn(move || {
        follow(&filter, &changes, || {
            // By way of the runtime, so that the watchdog vouches for the control socket as well.
            if let Some(daemon) = watched.upgrade() {
                follower.spawn(async move {
                    notify(&[NotifyState::Watchdog, NotifyState::Status(&daemon.headline())])
                });
            }
        })
    });

    let result = operator.work(jobs);
    notify(&[NotifyState::Stopping]);
    socket.remove();
    server.abort();
    // Let answers that are on their way, such as that to `detach`, arrive.
    let deadline = Instant::now() + Duration::from_secs(1);
    while Arc::strong_count(&daemon) > 1 && Instant::now() < deadline {
        thread::sleep(Duration::from_millis(2));
    }
    Ok(result?)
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

fn notify(states: &[NotifyState]) {
    if let Err(error) = sd_notify::notify(states) {
        tracing::warn!("cannot notify systemd: {error}");
    }
}

/// Lets a signal end a start that is still reading or compiling.
#[derive(Clone)]
struct Early {
    filter: Arc<Mutex<Filter>>,
    socket: Arc<Socket>,
    is_over: Arc<AtomicBool>,
}

impl Early {
    /// Returns only if the signal has to wait its turn as a task.
    fn exit(&self) {
        if self.is_over.load(Ordering::Relaxed) {
            return;
        }
        let mut filter = hold(&self.filter);
        // With anything attached there may be a trial to revert, or a filter to take off.
        if !filter.is_attached() {
            filter.abandon();
            self.socket.remove();
            std::process::exit(0);
        }
    }
}

fn watch_signals(runtime: &Handle, tasks: &Sender<Job>, keep: bool, early: Early) -> std::io::Result<()> {
    let _inside = runtime.enter();
    let stop = Task::Stop { detach: !keep };
    let reload = Task::Reload { confirm_within: None };
    for (kind, task) in
        [(SignalKind::terminate(), stop), (SignalKind::interrupt(), stop), (SignalKind::hangup(), reload)]
    {
        let (mut signals, tasks, early) = (signal(kind)?, tasks.clone(), early.clone());
        runtime.spawn(async move {
            // Signals that come during a task make one more. The operator logs how each ends.
            while signals.recv().await.is_some() {
                if let Task::Stop { .. } = task {
                    early.exit();
                }
                let _ = give(&tasks, task).await;
            }
        });
    }
    Ok(())
}

async fn give(tasks: &Sender<Job>, task: Task) -> Result<Change> {
    let stopping = || anyhow!("the daemon is stopping");
    let (reply, answer) = oneshot::channel();
    tasks.send((task, reply)).map_err(|_| stopping())?;
    answer.await.map_err(|_| stopping())?.map_err(|reason| anyhow!(reason))
}

/// Attaches to interfaces as they appear, whatever the operator is compiling.
fn follow(filter: &Mutex<Filter>, changes: &Changes, alive: impl Fn()) -> ! {
    let patience = sd_notify::watchdog_enabled().map_or(RECHECK, |limit| RECHECK.min(limit / 3));
    loop {
        changes.wait(patience);
        if let Err(error) = hold(filter).follow() {
            tracing::error!("cannot follow the interfaces: {error:#}");
        }
        alive();
    }
}

/// What answers on the control socket.
struct Daemon {
    reporter: Arc<Reporter>,
    tasks: Sender<Job>,
    invocation: Invocation,
}

impl Daemon {
    fn preview(&self) -> Result<Preview> {
        let running = self
            .reporter
            .service()
            .inputs
            .as_deref()
            .cloned()
            .context("no policy is in force to compare with")?;
        let (proposed, _) = self.invocation.reread().map_err(|error| anyhow!(error.in_full()))?;
        Ok(Preview { running, proposed })
    }

    /// One line for `systemctl status`.
    fn headline(&self) -> String {
        let status = self.reporter.status();
        let attached = status.interfaces.iter().filter(|it| it.state == InterfaceState::Attached).count();
        match (status.problems.first(), status.policy) {
            (None, Some(policy)) => format!("rules: {}, filtered interfaces: {attached}", policy.rules),
            (problem, _) => inplay_config::text::printable(problem.map_or("", String::as_str)).into(),
        }
    }
}

impl Answering for Daemon {
    async fn answer(self: Arc<Self>, request: Request) -> Reply {
        let reporter = self.reporter.clone();
        let slowly = |work: Box<dyn FnOnce() -> Reply + Send>| async {
            spawn_blocking(work).await.unwrap_or_else(|error| Reply::of::<()>(Err(error.into())))
        };
        let task = match request {
            Request::Status => return Reply::of(Ok(reporter.status())),
            Request::Stats { rules } => {
                return slowly(Box::new(move || Reply::of(reporter.statistics(rules)))).await;
            }
            Request::Flows { address } => {
                return slowly(Box::new(move || Reply::of(Ok(reporter.flows(address))))).await;
            }
            Request::FlushFlows { address } => {
                return slowly(Box::new(move || Reply::of(Ok(reporter.flush_flows(address))))).await;
            }
            Request::DryRun => return slowly(Box::new(move || Reply::of(self.preview()))).await,
            Request::Reload { confirm_within_ms } => {
                Task::Reload { confirm_within: confirm_within_ms.map(Duration::from_millis) }
            }
            Request::Confirm => Task::Confirm,
            Request::Rollback => Task::Rollback,
            Request::Detach => Task::Stop { detach: true },
        };
        Reply::of(give(&self.tasks, task).await)
    }
}
