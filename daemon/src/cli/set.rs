//! The commands for live sets.

mod feed;
mod tools;

use std::fmt::Write as _;
use std::io::{self, Write};
use std::path::Path;
use std::time::Duration;

use clap::builder::NonEmptyStringValueParser;
use inplay_config::text::printable;
use inplay_config::{list, text};
use serde::Serialize;

use super::asking::Asking;
use super::outcome::{Failure, Outcome, print, print_json};
use crate::api::report::{SetChange, SetEntry};
use crate::api::{Request, SetEdit};

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Add entries to a live set, or renew them; all of them or none
    Add {
        #[command(flatten)]
        entries: Entries,
        /// Let them expire after this time, such as 10m [default: never]
        #[arg(long = "for", value_name = "TIME", value_parser = time)]
        time: Option<Duration>,
        /// Whose they are. Entries of different owners are independent
        #[arg(long, value_name = "OWNER", value_parser = NonEmptyStringValueParser::new())]
        by: Option<String>,
        #[command(flatten)]
        asking: Asking,
    },
    /// Remove entries, spelt as they were added; an unknown one is no error
    Del {
        #[command(flatten)]
        entries: Entries,
        #[command(flatten)]
        whose: Whose,
        #[command(flatten)]
        asking: Asking,
    },
    /// Remove all entries of a live set
    Flush {
        /// The live set
        name: SetName,
        #[command(flatten)]
        whose: Whose,
        #[command(flatten)]
        asking: Asking,
    },
    /// List the entries of a live set, or of all
    List {
        /// The live set
        name: Option<SetName>,
        #[command(flatten)]
        asking: Asking,
    },
    /// Carry out the bans that CrowdSec's custom bouncer or sshguard writes to standard input
    Feed(feed::Feed),
}

/// With or without the `@` that it has in a rule.
#[derive(Clone)]
pub(super) struct SetName(String);

impl From<String> for SetName {
    fn from(name: String) -> Self {
        Self(name.strip_prefix('@').unwrap_or(&name).into())
    }
}

#[derive(clap::Args)]
pub(super) struct Entries {
    /// The live set
    name: SetName,
    /// Addresses, prefixes and ranges; - reads a list from standard input
    #[arg(value_name = "ADDRESS", required = true)]
    addresses: Vec<String>,
}

#[derive(clap::Args)]
pub(super) struct Whose {
    /// Only this owner's, or with `kernel` those that rules added [default: everyone's]
    #[arg(long, value_name = "OWNER", value_parser = NonEmptyStringValueParser::new())]
    by: Option<String>,
}

/// Unlike the times of the settings it has no upper limit, since fail2ban's bans grow to many years.
fn time(text: &str) -> Result<Duration, String> {
    match humantime::parse_duration(text).or_else(|_| humantime::parse_duration(&text.to_lowercase())) {
        Ok(time) if time >= Duration::from_millis(1) => Ok(time),
        Ok(_) => Err("an entry must last some time".into()),
        Err(_) => Err("write a time with its unit, such as 30s, 10m, 12h or 7days".into()),
    }
}

fn milliseconds(time: Duration) -> u64 {
    time.as_millis().try_into().unwrap_or(u64::MAX)
}

impl Command {
    pub(super) fn run(self) -> Outcome {
        match self {
            Self::Add { entries, time, by, asking } => {
                let edit = SetEdit::Add { addresses: entries.read()?, for_ms: time.map(milliseconds) };
                let request = Request::ChangeSet { set: entries.name.0, by, edits: vec![edit] };
                asking.change_set(request, |change| {
                    format!("{} added, {} renewed", change.added, change.renewed)
                })
            }
            Self::Del { entries, whose, asking } => {
                let edits = vec![SetEdit::Del { addresses: entries.read()? }];
                asking.change_set(Request::ChangeSet { set: entries.name.0, by: whose.by, edits }, removed)
            }
            Self::Flush { name, whose, asking } => {
                asking.change_set(Request::FlushSet { set: name.0, by: whose.by }, removed)
            }
            Self::List { name, asking } => asking.list_sets(name.map(|name| name.0)),
            Self::Feed(feed) => feed.run(),
        }
    }
}

fn removed(change: &SetChange) -> String {
    format!("{} removed", change.removed)
}

impl Entries {
    /// All of them as the daemon takes them, or the first that is wrong.
    fn read(&self) -> Result<String, Failure> {
        let mut words = String::new();
        for argument in &self.addresses {
            let entries = if argument == "-" {
                let input = Path::new("-");
                text::read(input).and_then(|text| list::addresses(&text, input))
            } else {
                list::entry(argument).map(|entry| vec![entry])
            };
            entries.map_err(Failure::refused)?.iter().for_each(|entry| _ = write!(words, "{entry} "));
        }
        Ok(words)
    }
}

impl Asking {
    fn change_set(&self, request: Request, in_words: impl Fn(&SetChange) -> String) -> Outcome {
        let change = self.locations.client()?.ask(request)?;
        self.say(&change, &in_words(&change))
    }

    fn list_sets(&self, set: Option<String>) -> Outcome {
        #[derive(Serialize)]
        struct Listing {
            entries: Vec<SetEntry>,
        }
        let entries: Vec<SetEntry> = self.locations.client()?.ask(Request::ListSets { set })?;
        if self.json { print_json(&Listing { entries }) } else { print(|out| show(out, &entries)) }
    }
}

fn show(out: &mut dyn Write, entries: &[SetEntry]) -> io::Result<()> {
    let expires = |entry: &SetEntry| match entry.expires_in_s {
        Some(seconds) => format!("{seconds}s"),
        None => "never".into(),
    };
    let width =
        |title: &str, of: &dyn Fn(&SetEntry) -> usize| entries.iter().map(of).fold(title.len(), usize::max);
    let set = width("SET", &|entry| entry.set.chars().count());
    let address = width("ADDRESS", &|entry| entry.address.len());
    let time = width("EXPIRES", &|entry| expires(entry).len());
    writeln!(out, "{:set$}  {:address$}  {:>time$}  BY", "SET", "ADDRESS", "EXPIRES")?;
    entries.iter().try_for_each(|entry| {
        let (name, by) = (printable(&entry.set), printable(entry.by.as_deref().unwrap_or("-")));
        writeln!(out, "{name:set$}  {:address$}  {:>time$}  {by}", entry.address, expires(entry))
    })
}
