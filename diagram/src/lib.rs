//! Decision diagrams annotated with the rules in play, over any number of integer fields.
//!
//! This crate does no I/O and knows nothing of IP.
#![forbid(unsafe_code)]

pub mod analysis;
pub mod classes;
pub mod flat;
mod policy;
mod set;
pub mod size;

pub use policy::{Domain, FieldId, Policy, Predicate, Rule};
pub use set::{Interval, Set};
