//! Progress on stderr: a bar on a terminal, and otherwise a line now and then. Quick work shows nothing.

use std::io::{self, IsTerminal, Write};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};

const TICK: Duration = Duration::from_millis(500);
const BETWEEN_LINES: Duration = Duration::from_secs(3);

pub(super) struct Progress(ProgressBar);

impl Progress {
    /// Runs `work`, and shows the progress that it reports.
    pub(super) fn during<T>(what: &'static str, work: impl FnOnce(&Self) -> T) -> T {
        let style = ProgressStyle::with_template("{prefix} {bar:30} {percent}% {elapsed} {msg}");
        let style = style.unwrap_or_else(|_| ProgressStyle::default_bar());
        let progress = Self(ProgressBar::hidden().with_style(style).with_prefix(what));
        let (working, ended) = mpsc::channel::<()>();
        let result = thread::scope(|scope| {
            scope.spawn(|| progress.show(ended));
            let _working = working;
            work(&progress)
        });
        progress.0.finish_and_clear();
        result
    }

    pub(super) fn set(&self, done: usize, total: usize) {
        self.0.update(|state| {
            state.set_len(total as u64);
            state.set_pos(done as u64);
        });
    }

    pub(super) fn say(&self, message: String) {
        self.0.set_message(message);
    }

    fn show(&self, ended: mpsc::Receiver<()>) {
        let (bar, started) = (&self.0, Instant::now());
        let is_drawn = !ProgressDrawTarget::stderr().is_hidden() && io::stderr().is_terminal();
        while ended.recv_timeout(if is_drawn { TICK } else { BETWEEN_LINES })
            == Err(RecvTimeoutError::Timeout)
        {
            if is_drawn {
                if bar.is_hidden() {
                    bar.set_draw_target(ProgressDrawTarget::stderr());
                }
                bar.tick();
            } else {
                let percent = 100 * bar.position() / bar.length().unwrap_or_default().max(1);
                let line =
                    format!("{} {percent}% {}s {}", bar.prefix(), started.elapsed().as_secs(), bar.message());
                // Progress that cannot be shown is no reason to stop.
                let _ = writeln!(io::stderr(), "{}", line.trim_end());
            }
        }
    }
}
