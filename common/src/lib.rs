//! What both sides of the kernel boundary share.
//!
//! The same code runs in the eBPF programs and on the host, so it never allocates and never panics.
#![no_std]

pub mod decision;
pub mod field;
pub mod key;
pub mod table;
pub mod walk;
