//! What the daemon tells systemd, from a thread of its own.
//!
//! The watchdog is fed while the daemon is of use, however busy it is. A daemon that is late with a revert
//! or has a thread stuck goes unfed, so that it is replaced, and a start reverts.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use inplay_config::text::printable;
use sd_notify::NotifyState;
use tokio::runtime::Handle;

use super::clock::Moment;
use super::reporter::Reporter;
use crate::api::report::{InterfaceState, Observe};
use crate::support::hold;

/// How often the status line is renewed.
const INTERVAL: Duration = Duration::from_secs(5);
/// How long a thread may be in the kernel. Attaching to a thousand cards resets each of them.
const STUCK: Duration = Duration::from_secs(120);

/// When a thread last came round its loop.
#[derive(Clone)]
pub(super) struct Pulse(Arc<Mutex<Instant>>);

impl Pulse {
    pub(super) fn new() -> Self {
        Self(Arc::new(Mutex::new(Instant::now())))
    }

    pub(super) fn beat(&self) {
        *hold(&self.0) = Instant::now();
    }
}

/// Says that the daemon is ready, and from then on how it is.
pub(super) fn supervise(reporter: &Reporter, runtime: &Handle, pulses: &[Pulse]) -> ! {
    notify(&[NotifyState::Ready, NotifyState::Status(&headline(reporter))]);
    let limit = sd_notify::watchdog_enabled().unwrap_or(Duration::MAX);
    loop {
        std::thread::sleep(INTERVAL.min(limit / 3));
        // This returns only while the control socket is being served.
        let _ = runtime.block_on(runtime.spawn(async {}));
        let deadline = reporter.service().ledger.trial().map(|trial| trial.deadline.clone());
        let is_late = deadline.is_some_and(|deadline| deadline.plus(limit).has_passed(&Moment::now()));
        let is_stuck = pulses.iter().any(|pulse| hold(&pulse.0).elapsed() > STUCK);
        let headline = headline(reporter);
        let states = [NotifyState::Status(&headline), NotifyState::Watchdog];
        notify(if is_late || is_stuck { &states[..1] } else { &states });
    }
}

/// Does not wait for systemd to listen.
pub(super) fn say_stopping() {
    std::thread::spawn(|| notify(&[NotifyState::Stopping]));
}

fn notify(states: &[NotifyState]) {
    if let Err(error) = sd_notify::notify(states) {
        tracing::warn!("cannot notify systemd: {error}");
    }
}

/// One line for `systemctl status`.
fn headline(reporter: &Reporter) -> String {
    let status = reporter.status();
    let attached = status.interfaces.iter().filter(|it| it.state == InterfaceState::Attached).count();
    match (status.problems.first(), status.policy) {
        (None, Some(policy)) => format!("rules: {}, filtered interfaces: {attached}", policy.rules),
        (problem, _) => printable(problem.map_or("", String::as_str)).into(),
    }
}
