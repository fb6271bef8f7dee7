//! `stats` and `top`, and the hidden command that writes the package's manual pages.

mod generate;

use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;
use std::thread;
use std::time::Duration;

use anyhow::Context;

use super::outcome::{Failure, Outcome, print, print_json};
use crate::api::Locations;
use crate::api::report::RuleSelection;
use crate::monitor::{self, Sampler};

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Show what each rule and interface has counted
    Stats(Stats),
    /// Watch the rates of rules and interfaces
    Top(Top),
    /// Write manual pages and shell completions below a directory such as /usr/share
    #[command(hide = true)]
    Generate { directory: PathBuf },
}

#[derive(clap::Args)]
pub(super) struct Stats {
    /// List only the N rules with the most packets
    #[arg(long, value_name = "N", conflicts_with = "never_hit")]
    busiest: Option<usize>,
    /// List only the rules that have decided no packet
    #[arg(long)]
    never_hit: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    locations: Locations,
}

#[derive(clap::Args)]
pub(super) struct Top {
    /// The time between readings
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = interval)]
    interval: Duration,
    /// Print a line of JSON for each interval
    #[arg(long)]
    json: bool,
    /// With --json, stop after N lines
    #[arg(long, value_name = "N", requires = "json")]
    count: Option<u64>,
    #[command(flatten)]
    locations: Locations,
}

fn interval(text: &str) -> Result<Duration, &'static str> {
    let allowed = Duration::from_millis(100)..=Duration::from_secs(3600);
    let interval = humantime::parse_duration(text).ok().filter(|interval| allowed.contains(interval));
    interval.ok_or("expected a time from 100ms to 1h, with its unit")
}

impl Command {
    pub(super) fn run(self) -> Outcome {
        match self {
            Self::Stats(stats) => stats.run(),
            Self::Top(top) => top.run(),
            Self::Generate { directory } => Ok(generate::write_all(&directory)
                .with_context(|| format!("cannot write below {}", directory.display()))?),
        }
    }
}

impl Stats {
    fn run(self) -> Outcome {
        let rules = match self.busiest {
            Some(rules) => RuleSelection::Busiest(rules),
            None if self.never_hit => RuleSelection::NeverHit,
            None => RuleSelection::All,
        };
        let statistics = self.locations.client()?.statistics(rules)?;
        if self.json { print_json(&statistics) } else { print(|out| monitor::write_tables(out, &statistics)) }
    }
}

impl Top {
    fn run(self) -> Outcome {
        if !self.json && !io::stdout().is_terminal() {
            return Err(Failure::Refused(miette::miette!(
                help = "for a file or a pipe, use `inplay top --json` or `inplay stats`",
                "`top` needs a terminal"
            )));
        }
        let mut sampler = Sampler::new(self.locations.client()?);
        if !self.json {
            return Ok(monitor::top(sampler, self.interval)?);
        }
        sampler.read()?;
        for _ in 0..self.count.unwrap_or(u64::MAX) {
            thread::sleep(self.interval);
            let line = serde_json::to_string(&sampler.read()?).context("cannot write JSON")?;
            match writeln!(io::stdout(), "{line}") {
                Err(error) if error.kind() == io::ErrorKind::BrokenPipe => break,
                written => written.context("cannot write to standard output")?,
            }
        }
        Ok(())
    }
}
