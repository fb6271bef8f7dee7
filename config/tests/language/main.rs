//! The policy language, list files and the small importers, through the library's public interface.

mod damaged;
mod files;
mod importers;
mod lists;
mod policies;
mod questions;
mod saved;

use inplay_config::Error;
use inplay_config::policy::{Files, Policy};
use miette::Diagnostic;

fn parse(statements: &str) -> Result<Policy, Error> {
    Policy::parse(&format!("default drop\n{statements}"), "test.rules")
}

/// Loads the first of `files`, which exist only in memory.
fn load(files: &[(&str, &str)]) -> Result<Policy, Error> {
    Policy::load_from(files[0].0, &mut Files::replay(files.iter().copied().collect()))
}

/// The message and the help of the error that `result` must be.
#[track_caller]
fn refusal<T: std::fmt::Debug>(result: Result<T, Error>) -> String {
    let error = result.expect_err("this should be refused");
    format!("{error} | {}", error.help().map(|help| help.to_string()).unwrap_or_default())
}

#[track_caller]
fn assert_says(text: &str, expected: &str) {
    assert!(text.contains(expected), "expected `{expected}` in: {text}");
}
