//! What an import has to tell: the rules that are not carried over exactly, and all that is assumed or left.

use std::fmt::{self, Display, Formatter};
use std::path::Path;
use std::sync::Arc;

use serde::Serialize;

use super::Mode;
use crate::text::{abridged, printable, printable_path};

/// A rule of the original.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Place {
    #[serde(serialize_with = "lossy")]
    pub file: Arc<Path>,
    /// `None` in nft's JSON, where `text` gives the chain and the handle instead.
    pub line: Option<u32>,
    pub text: String,
}

fn lossy<S: serde::Serializer>(path: &Path, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(&path.to_string_lossy())
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Inexact {
    #[serde(flatten)]
    pub place: Place,
    pub reason: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Topic {
    /// A family for which the input has no rules.
    Unfiltered,
    Dhcp,
    /// Something that the input does not show, or that inplay does not see.
    Incomplete,
    /// Which of the input and forward chains the policy stands for.
    Chain,
    State,
    Fragments,
    Outbound,
    Loopback,
    Nat,
    /// Rules that do something else than decide.
    Effects,
    Log,
    Reject,
    /// Rules that decide no packet from the wire.
    Unused,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Note {
    pub topic: Topic,
    pub text: String,
    #[serde(rename = "rules")]
    pub places: Vec<Place>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Report {
    pub mode: Mode,
    pub inexact: Vec<Inexact>,
    pub notes: Vec<Note>,
}

impl Place {
    pub(super) fn error(&self, message: impl Display) -> crate::Error {
        crate::Error::new(format!("{}: {message}", locate(&[self], None)))
    }
}

/// `rules.v4:3, 7-9`. The file is named only where it changes, and not at first if it is `known`.
pub(super) fn locate(places: &[&Place], known: Option<&Arc<Path>>) -> String {
    const MOST: usize = 24;
    let follows =
        |a: &&Place, b: &&Place| a.file == b.file && a.line.is_some_and(|line| b.line == line.checked_add(1));
    let mut file = known;
    let mut parts = Vec::new();
    let mut runs = places.chunk_by(follows);
    for run in runs.by_ref().take(MOST) {
        let (first, last) = (run[0], run[run.len() - 1]);
        let mut part = String::new();
        if file.replace(&first.file) != Some(&first.file) {
            part = printable_path(&first.file) + if first.line.is_some() { ":" } else { ": " };
        }
        parts.push(match (first.line, last.line) {
            (Some(low), Some(high)) if low < high => format!("{part}{low}-{high}"),
            (Some(line), _) => format!("{part}{line}"),
            (None, _) => format!("{part}{}", printable(&first.text)),
        });
    }
    let more: usize = runs.map(<[_]>::len).sum();
    parts.join(", ") + &if more > 0 { format!(" and {more} more") } else { String::new() }
}

impl Note {
    /// Whether it tells of something that the user is likely to have to act on.
    pub fn is_warning(&self) -> bool {
        self.topic <= Topic::Incomplete
    }
}

impl Display for Note {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        let kind = if self.is_warning() { "warning" } else { "note" };
        write!(f, "{kind}: {}", printable(&self.text))?;
        if !self.places.is_empty() {
            write!(f, " ({})", locate(&self.places.iter().collect::<Vec<_>>(), None))?;
        }
        Ok(())
    }
}

/// A line for each inexact rule, with the rule below it, and then a line for each note.
impl Display for Report {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        let verb = if self.mode == Mode::Exact { "no equivalent" } else { "approximated" };
        for Inexact { place, reason } in &self.inexact {
            writeln!(f, "{}: {verb}: {}", locate(&[place], None), printable(reason))?;
            if place.line.is_some() {
                writeln!(f, "    {}", abridged(&place.text, 200))?;
            }
        }
        self.notes.iter().try_for_each(|note| writeln!(f, "{note}"))
    }
}
