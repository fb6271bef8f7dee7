//! Everything that people write: policies, address lists, settings, and the rule sets of other firewalls.
#![forbid(unsafe_code)]

pub mod import;
pub mod policy;
pub mod settings;
