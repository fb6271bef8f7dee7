//! Turns signals into tasks.
//!
//! SIGHUP asks for a reload, but it is also what a terminal sends as it closes, and then nobody has asked
//! for anything. The sender does not tell the two apart, since a shell passes the hang-up on. So a SIGHUP
//! counts as the terminal's if the daemon had one a moment ago and has none now.

use std::fs::File;
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::time::{Duration, Instant};

use tokio::runtime::Handle;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::time::timeout;

use super::guard::Reload;
use super::operator::{Task, Tasks};

/// How often the terminal is looked for.
const LOOK: Duration = Duration::from_secs(1);
/// How long after its loss is noticed the hang-ups of a terminal may still come.
const ECHO: Duration = Duration::from_secs(3);

/// `stop` is the task for SIGTERM and SIGINT.
pub(super) fn watch(runtime: &Handle, tasks: &Tasks, stop: Task) -> io::Result<()> {
    let _inside = runtime.enter();
    for kind in [SignalKind::terminate(), SignalKind::interrupt()] {
        let (mut signals, tasks) = (signal(kind)?, tasks.clone());
        runtime.spawn(async move {
            while signals.recv().await.is_some() {
                let _ = tasks.give(stop).await;
            }
        });
    }
    let terminal = if has_terminal() { Terminal::Open } else { Terminal::None };
    runtime.spawn(watch_hang_ups(signal(SignalKind::hangup())?, terminal, tasks.clone()));
    Ok(())
}

enum Terminal {
    None,
    Open,
    Lost(Instant),
}

async fn watch_hang_ups(mut signals: Signal, mut terminal: Terminal, tasks: Tasks) {
    loop {
        let has_come = timeout(LOOK, signals.recv()).await.is_ok();
        if matches!(terminal, Terminal::Open) && !has_terminal() {
            tracing::info!("the terminal has closed; the daemon and its filter stay as they are");
            terminal = Terminal::Lost(Instant::now());
        }
        if has_come && !matches!(terminal, Terminal::Lost(at) if at.elapsed() < ECHO) {
            // Signals that come during a reload make one more. The operator logs how each ends.
            let _ = tasks.give(Task::Reload(Reload::UnlessReverted)).await;
        }
    }
}

fn has_terminal() -> bool {
    File::options().read(true).custom_flags(libc::O_NONBLOCK).open("/dev/tty").is_ok()
}
