//! `lint`, `diff` and `minimize`.

mod progress;

use std::fmt::Display;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use inplay_config::language::{Document, Policy};
use inplay_diagram::analysis::{self, Effort};
use serde::Serialize;

use super::outcome::{self, Failure, Outcome};
use crate::prove::{self, DiffOptions, LintOptions};
use progress::Progress;

const LIMIT: usize = 1000;
const TIMEOUT: Duration = Duration::from_secs(600);

/// However short the search was cut, its result gets this long to be verified.
const LEAST_TIME_TO_VERIFY: Duration = Duration::from_secs(60);

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Find rules that never win or that change nothing; exit 1 if there are any
    Lint(Lint),
    /// Show the packets that two policies treat differently; exit 1 if there are any
    Diff(Diff),
    /// Print the smallest subset of a policy's rules that has the same meaning
    Minimize(Minimize),
}

#[derive(clap::Args)]
pub(super) struct Lint {
    /// The policy file
    policy: PathBuf,
    /// Also report rules that partly overlap and have different actions
    #[arg(long)]
    conflicts: bool,
    /// Report at most this many conflicts
    #[arg(long, value_name = "N", default_value_t = LIMIT, requires = "conflicts")]
    limit: usize,
    /// Give up after this long
    #[arg(long, value_name = "TIME", default_value = "10m", value_parser = duration)]
    timeout: Duration,
    /// Print the findings as JSON
    #[arg(long)]
    json: bool,
}

#[derive(clap::Args)]
pub(super) struct Diff {
    /// The policy before the change
    old: PathBuf,
    /// The policy after the change
    new: PathBuf,
    /// Also list the later fragments that change along with whole packets
    #[arg(long)]
    fragments: bool,
    /// List at most this many regions
    #[arg(long, value_name = "N", default_value_t = LIMIT)]
    limit: usize,
    /// Give up after this long
    #[arg(long, value_name = "TIME", default_value = "10m", value_parser = duration)]
    timeout: Duration,
    /// Print the regions as JSON
    #[arg(long)]
    json: bool,
}

#[derive(clap::Args)]
pub(super) struct Minimize {
    /// The policy file
    policy: PathBuf,
    /// Stop searching after this long, and print the best subset found
    #[arg(long, value_name = "TIME", default_value = "50s", value_parser = duration)]
    timeout: Duration,
    /// Print the policy, its lower bound and the removed rules as JSON
    #[arg(long)]
    json: bool,
}

impl Command {
    pub(super) fn run(self) -> Outcome {
        match self {
            Self::Lint(command) => command.run(),
            Self::Diff(command) => command.run(),
            Self::Minimize(command) => command.run(),
        }
    }
}

impl Lint {
    fn run(self) -> Outcome {
        let policy = load(&self.policy)?;
        let options = LintOptions { conflicts: self.conflicts.then_some(self.limit) };
        let lint = Progress::during("judging rules", |progress| {
            prove::lint(
                &policy,
                options,
                &|done, total| progress.set(done, total),
                &Effort::time(self.timeout),
            )
        });
        let lint = lint.map_err(|_| out_of_time(self.timeout))?;
        report(&lint, self.json, lint.is_clean())
    }
}

impl Diff {
    fn run(self) -> Outcome {
        let options = DiffOptions { limit: self.limit, fragments: self.fragments };
        compare(&load(&self.old)?, &load(&self.new)?, options, self.timeout, self.json)
    }
}

/// Does what `diff` does without options.
pub(super) fn print_diff(old: &Policy, new: &Policy, json: bool) -> Outcome {
    compare(old, new, DiffOptions { limit: LIMIT, fragments: false }, TIMEOUT, json)
}

fn compare(old: &Policy, new: &Policy, options: DiffOptions, timeout: Duration, json: bool) -> Outcome {
    let diff = Progress::during("comparing", |progress| {
        prove::diff(old, new, options, &|done, total| progress.set(done, total), &Effort::time(timeout))
    });
    let diff = diff.map_err(|_| out_of_time(timeout))?;
    report(&diff, json, diff.is_equivalent())
}

impl Minimize {
    fn run(self) -> Outcome {
        let document = Document::load(&self.policy).map_err(Failure::refused)?;
        let minimized = Progress::during("minimizing", |progress| {
            let progress = |analysis::Progress { rules, lower_bound, tried, changes }| {
                progress.set(tried, changes);
                progress.say(format!("{rules} rules, at least {lower_bound}"));
            };
            prove::minimize(&document, progress, &Effort::time(self.timeout))
        });
        let verified = Progress::during("verifying", |progress| {
            let effort = Effort::time(self.timeout.max(LEAST_TIME_TO_VERIFY));
            minimized.verify(&document.policy, &|done, total| progress.set(done, total), &effort)
        });
        verified.map_err(|error| Failure::Failed(error.into()))?;
        if self.json {
            return outcome::print_json(&minimized);
        }
        outcome::print(|out| out.write_all(minimized.policy.as_bytes()))?;
        // The result is out; a closed stderr takes nothing from it.
        let _ = writeln!(io::stderr(), "{minimized}");
        Ok(())
    }
}

fn load(path: &Path) -> Result<Policy, Failure> {
    Policy::load(path).map_err(Failure::refused)
}

/// A time such as `90s` or `2m`; a bare number is seconds.
fn duration(text: &str) -> Result<Duration, humantime::DurationError> {
    let seconds = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    seconds.map_or_else(|| humantime::parse_duration(text), Ok)
}

fn out_of_time(timeout: Duration) -> Failure {
    Failure::Refused(miette::miette!(
        help = "rules that partly overlap in many fields make the search long; raise --timeout",
        "there is no answer after {}",
        humantime::format_duration(timeout)
    ))
}

fn report(result: &(impl Display + Serialize), json: bool, is_clean: bool) -> Outcome {
    if json {
        outcome::print_json(result)?;
    } else {
        outcome::print(|out| write!(out, "{result}"))?;
    }
    if is_clean { Ok(()) } else { Err(Failure::Finding) }
}
