//! `expect`, `lint`, `diff` and `minimize`: as commands, and against brute force on written policies.

mod brute;
mod commands;
mod questions;
mod real;
