//! From a written policy to a table that is ready to load. `check` and every load run the same code.

mod clauses;
mod interfaces;
mod lower;

pub use clauses::field_id;
pub use interfaces::{InterfaceId, Interfaces};
pub use lower::{Lowered, RuleId};
