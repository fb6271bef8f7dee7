//! What can be proved about a policy before it loads.
//!
//! [`inplay_diagram::analysis`] does the searching. This module says which packets exist and what a rule
//! means, and puts the answers in the policy's own words. Each comes with a packet that `resolve` takes.

mod diff;
mod essential;
mod expect;
mod lint;
mod minimize;
mod packets;
mod statement;
mod subject;

pub use diff::{Diff, DiffOptions, diff};
pub use essential::warnings;
pub use expect::{ExpectationError, expectations};
pub use lint::{Lint, LintOptions, lint};
pub use minimize::{Minimized, NotVerified, minimize};

/// Is told how many of how many steps of some long work are done.
pub type Progress<'a> = &'a (dyn Fn(usize, usize) + Sync);
