//! Each kind of table against a linear scan of the policy that it was built from.

mod classes;
mod flat;
mod random;
