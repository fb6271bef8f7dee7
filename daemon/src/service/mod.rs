//! The daemon: it keeps one whole policy on the interfaces, and answers on the control socket.
//!
//! `ledger` decides, with no I/O. `operator` carries decisions out, one at a time, on a thread of its
//! own; `filter` and `links` are its hands in the kernel, and `store` and `pins` what outlives it. They
//! post what they did on the `board`, from which questions are answered without waiting for them.

mod board;
mod bpf;
mod catalogue;
pub mod control;
mod filter;
mod ledger;
mod links;
mod logging;
mod metrics;
mod operator;
mod packet_log;
mod pins;
mod preview;
pub mod report;
mod run;
mod source;
mod store;
mod tally;

pub use preview::Preview;
pub use run::{Options, detach_alone, is_left_on, run};
pub use source::{Invocation, LoadError, Overrides};
