//! Decides what should be in force: at a start, on a reload, and when a trial runs out.
//!
//! - `guard` decides, with no I/O. It remembers in the `ledger`, which the `store` keeps on the disk, and
//!   knows a load's `inputs` by their `revision`, to the byte, and by their `gist`, which is what packets feel.
//! - `operator` runs the guard on the real machine, a task at a time. Tasks come from `answers` to the
//!   control socket and from `signals`.
//! - `follower` attaches to new interfaces, and `systemd` feeds the watchdog, each on a thread of its own.
//! - `sets` changes and stores the live sets, beside the operator and whatever it is doing.
//! - `reporter` and `history` answer questions from what those last did, without waiting for them.

mod answers;
mod clock;
mod crowding;
mod error;
mod follower;
mod gist;
mod guard;
mod history;
mod inputs;
mod invocation;
mod ledger;
mod logging;
mod metrics;
mod operator;
mod preview;
mod reporter;
mod revision;
mod run;
mod sets;
mod signals;
mod store;
mod systemd;

pub(crate) use error::LoadError;
pub(crate) use history::Archive;
pub(crate) use invocation::{Invocation, Overrides};
pub(crate) use preview::Preview;
pub(crate) use run::{Options, detach_alone, is_left_on, run};
