//! Locks without poisoning.

use std::sync::{Mutex, MutexGuard, PoisonError};

/// A panic ends the whole daemon, so no lock outlives one.
pub(crate) fn hold<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
