//! The inside of the `inplay` binary. It is a library only so that this workspace's tests and
//! benchmarks can reach it; the stable interface is the command line.
//!
//! The modules are layers, and each uses only those after it: `cli`, `service`, `monitor`, `api`,
//! `dataplane`, `kernel`, `compile`, `prove`, `explain`, `lower`, `support`.
#![doc(hidden)]
#![warn(unreachable_pub)]

pub mod api;
pub mod cli;
pub mod compile;
mod dataplane;
pub mod explain;
pub mod kernel;
pub mod lower;
mod monitor;
pub mod prove;
mod service;
mod support;
