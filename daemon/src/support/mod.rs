//! The little that every layer of the daemon needs.

mod files;
mod mutex;
mod versioned;

pub(crate) use files::{lock, private_directory, remove};
pub(crate) use mutex::hold;
pub(crate) use versioned::decode;
