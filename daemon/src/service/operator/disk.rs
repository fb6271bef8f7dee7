//! The one thread that touches the state directory.
//!
//! A call on a hung disk cannot be cancelled, only left behind. As the calls are made in order, one that
//! completes late is still followed by those that put it right.

use std::path::PathBuf;
use std::sync::mpsc::{self, Sender};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::inbox::Inbox;
use crate::service::error::LoadError;
use crate::service::inputs::Inputs;
use crate::service::store::Store;
use crate::support::hold;

/// How long one call may take before the disk counts as hung, and a second more for each megabyte.
const PATIENCE: Duration = Duration::from_secs(10);

struct Call {
    patience: Duration,
    work: Box<dyn FnOnce(&mut Store) + Send>,
}

pub(super) struct Disk {
    directory: PathBuf,
    calls: Sender<Call>,
    /// When the call that is being made should be over.
    due: Arc<Mutex<Option<Instant>>>,
}

impl Disk {
    pub(super) fn start(directory: PathBuf) -> Self {
        let (sender, calls) = mpsc::channel::<Call>();
        let disk = Self { directory: directory.clone(), calls: sender, due: Arc::default() };
        let due = disk.due.clone();
        std::thread::spawn(move || {
            let mut store = Store::new(directory);
            for call in calls {
                *hold(&due) = Some(Instant::now() + call.patience);
                (call.work)(&mut store);
                *hold(&due) = None;
            }
        });
        disk
    }

    pub(super) fn call<T: Send + 'static>(
        &self,
        inbox: &mut Inbox,
        work: impl FnOnce(&mut Store) -> Result<T> + Send + 'static,
    ) -> Result<T, LoadError> {
        self.check()?;
        let (work, result) = inbox.step(work);
        self.send(PATIENCE, work);
        Ok(inbox.wait(result, || self.check())??)
    }

    /// Begins to store `inputs`. A later call finds them there, or meets the error itself.
    pub(super) fn keep_soon(&self, inputs: Arc<Inputs>) {
        let megabytes = inputs.files.files().map(|(_, text)| text.len() as u64).sum::<u64>() >> 20;
        if self.check().is_ok() {
            self.send(PATIENCE + Duration::from_secs(megabytes), move |store| drop(store.keep(&inputs)));
        }
    }

    /// Gives the directory up. A disk that comes back must not get a ledger that knows nothing of its own.
    pub(super) fn close_soon(&self) {
        self.send(PATIENCE, Store::close);
    }

    fn send(&self, patience: Duration, work: impl FnOnce(&mut Store) + Send + 'static) {
        // The thread ends only with the daemon.
        let _ = self.calls.send(Call { patience, work: Box::new(work) });
    }

    fn check(&self) -> Result<()> {
        let is_hung = hold(&self.due).is_some_and(|due| due < Instant::now());
        ensure!(!is_hung, "the disk of {} does not answer", self.directory.display());
        Ok(())
    }
}
