//! Decides what should be in force: at a start, on a reload, and when a guard runs out.
//!
//! `ledger` decides, with no I/O. `operator` carries decisions out, one at a time, on a thread of its own,
//! through the [dataplane](crate::dataplane); `store` is what outlives it. `reporter` answers questions from
//! what those last did, without waiting for them.

mod inputs;
mod ledger;
mod logging;
mod metrics;
mod operator;
mod preview;
mod reporter;
mod run;
mod store;

pub(crate) use inputs::{Invocation, LoadError, Overrides};
pub(crate) use preview::Preview;
pub(crate) use run::{Options, detach_alone, is_left_on, run};
