//! Everything that people write: policies, address lists, settings, and the rule sets of other firewalls.
#![forbid(unsafe_code)]

mod error;
pub mod import;
pub mod language;
pub mod limits;
pub mod list;
pub mod policy;
pub mod settings;
pub mod text;

pub use error::Error;
