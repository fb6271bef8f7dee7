//! Counts a policy's leaves for the statistics. That takes as long as compiling, so no reload waits for it.

use std::sync::mpsc::{self, Sender};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use crate::compile::Compiled;

/// How long a policy must stay before it is worth counting.
const QUIET: Duration = Duration::from_secs(1);

pub(super) struct LeafCounter(Sender<(Arc<Compiled>, Arc<OnceLock<u128>>)>);

impl LeafCounter {
    pub(super) fn start() -> Self {
        let (sender, policies) = mpsc::channel::<(Arc<Compiled>, Arc<OnceLock<u128>>)>();
        std::thread::spawn(move || {
            while let Ok(mut latest) = policies.recv() {
                while let Ok(later) = policies.recv_timeout(QUIET) {
                    latest = later;
                }
                let (compiled, answer) = latest;
                // On threads of its own, which no revert needs.
                let threads = rayon::ThreadPoolBuilder::new().build().ok();
                if let Some(leaves) = threads.and_then(|threads| threads.install(|| compiled.leaves())) {
                    answer.get_or_init(|| leaves);
                }
                drop(compiled);
                return_memory();
            }
        });
        Self(sender)
    }

    pub(super) fn count(&self, compiled: Arc<Compiled>) -> Arc<OnceLock<u128>> {
        let answer = Arc::default();
        // The thread ends only with the daemon.
        let _ = self.0.send((compiled, Arc::clone(&answer)));
        answer
    }
}

/// A compilation's peak would otherwise stay in the allocator for the months until the next one.
fn return_memory() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it only gives free memory back to the kernel.
    unsafe {
        libc::malloc_trim(0);
    }
}
