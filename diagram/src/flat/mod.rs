//! From a policy to a flattened table.
