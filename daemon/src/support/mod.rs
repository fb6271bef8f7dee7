//! The little that every layer of the daemon needs.

mod files;
mod mutex;
mod versioned;

pub use files::{lock, private_directory, remove};
pub use mutex::hold;
pub use versioned::decode;
