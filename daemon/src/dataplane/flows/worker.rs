//! The thread on which flows are copied, moved and learned, one job after the other.

use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;
use std::{io, thread};

pub(super) struct Worker {
    jobs: Sender<Box<dyn FnOnce() + Send>>,
    /// Each job holds a clone until it is done.
    token: Arc<()>,
}

/// The result of a job, which is done whether or not anybody waits for it.
pub(crate) struct Pending<T>(Receiver<T>);

impl Worker {
    pub(super) fn start() -> io::Result<Self> {
        let (jobs, queue) = mpsc::channel::<Box<dyn FnOnce() + Send>>();
        thread::Builder::new().name("flows".into()).spawn(|| queue.into_iter().for_each(|job| job()))?;
        Ok(Self { jobs, token: Arc::default() })
    }

    pub(super) fn is_busy(&self) -> bool {
        Arc::strong_count(&self.token) > 1
    }

    pub(super) fn give<T: Send + 'static>(&self, job: impl FnOnce() -> T + Send + 'static) -> Pending<T> {
        let ((done, result), token) = (mpsc::channel(), self.token.clone());
        // The thread lasts as long as the sender does.
        let _ = self.jobs.send(Box::new(move || drop((done.send(job()), token))));
        Pending(result)
    }
}

impl<T> Pending<T> {
    pub(crate) fn wait(self) -> Option<T> {
        self.0.recv().ok()
    }

    pub(crate) fn wait_at_most(self, patience: Duration) -> Option<T> {
        self.0.recv_timeout(patience).ok()
    }
}
