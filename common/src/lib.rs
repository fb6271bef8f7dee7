//! What both sides of the kernel boundary share.
//!
//! The same code runs in the eBPF programs and on the host, so it never allocates and never panics.
#![no_std]
#![cfg_attr(target_arch = "bpf", feature(asm_experimental_arch))]

pub mod classes;
pub mod counters;
pub mod decision;
pub mod field;
pub mod flow;
pub mod frame;
pub mod generation;
pub mod host;
pub mod key;
pub mod limit;
pub mod live;
pub mod machine;
pub mod packet;
pub mod plain;
pub mod question;
pub mod reject;
pub mod table;
mod tags;
pub mod walk;
