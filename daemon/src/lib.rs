//! The inside of the `inplay` binary. It is a library only so that this workspace's tests and
//! benchmarks can reach it; the stable interface is the command line.
#![doc(hidden)]

pub mod cli;
pub mod compile;
pub mod explain;
pub mod kernel;
pub mod lower;
pub mod monitor;
pub mod prove;
pub mod service;
