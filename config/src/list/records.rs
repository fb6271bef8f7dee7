//! Where every format hands in its records, and `select` is applied.

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::column::{Column, Field};
use super::entry::unmapped;
use crate::Error;
use crate::language::Addresses;

/// The positions of the selected values that a record has.
pub(super) type Hits = SmallVec<[usize; 4]>;

pub(super) struct Records<'s> {
    entries: Vec<Addresses>,
    values: &'s [String],
    /// The position of each value, by its lower case.
    positions: FxHashMap<String, usize>,
    /// By position: whether the value has selected anything.
    used: Vec<bool>,
    /// How many IPv4 addresses the [described](Self::describe) records hold.
    described: u128,
    scratch: String,
}

impl<'s> Records<'s> {
    pub fn new(values: &'s [String]) -> Self {
        let positions = values.iter().enumerate().map(|(at, value)| (folded(value).collect(), at)).collect();
        let used = vec![false; values.len()];
        Self { entries: Vec::new(), values, positions, used, described: 0, scratch: String::new() }
    }

    pub fn is_selecting(&self) -> bool {
        !self.values.is_empty()
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// `fields` are not looked at unless something is selected.
    pub fn add<'a>(&mut self, entry: Addresses, fields: impl IntoIterator<Item = Field<'a>>) {
        if self.is_selecting() {
            let hits = self.hits(fields);
            self.add_with(entry, &hits);
        } else {
            self.entries.push(unmapped(entry));
        }
    }

    pub fn add_with(&mut self, entry: Addresses, hits: &[usize]) {
        if !self.is_selecting() || !hits.is_empty() {
            self.entries.push(unmapped(entry));
            hits.iter().for_each(|at| self.used[*at] = true);
        }
    }

    /// Notes a record of a form in which databases of countries and networks come.
    pub fn describe(&mut self, entry: Addresses) {
        let size = (entry.bits().high - entry.bits().low).saturating_add(1);
        if matches!(entry, Addresses::V4(_)) && size < 1 << 32 {
            self.described += size;
        }
    }

    pub fn hits<'a>(&mut self, fields: impl IntoIterator<Item = Field<'a>>) -> Hits {
        let mut hits = Hits::new();
        if !self.is_selecting() {
            return hits;
        }
        for Field { column, text } in fields {
            // Four of the continents' codes are those of countries too.
            if column == Column::Continent && text.len() == 2 {
                continue;
            }
            hits.extend(self.position("", text));
            if matches!(column, Column::AsNumber | Column::Unnamed) && text.parse::<u32>().is_ok() {
                hits.extend(self.position("as", text));
            }
        }
        hits.sort_unstable();
        hits.dedup();
        hits
    }

    fn position(&mut self, prefix: &str, text: &str) -> Option<usize> {
        self.scratch.clear();
        self.scratch.push_str(prefix);
        self.scratch.extend(folded(text));
        self.positions.get(&self.scratch).copied()
    }

    pub fn finish(self) -> Result<Vec<Addresses>, Error> {
        if !self.is_selecting() && self.described > 1 << 31 {
            return Err(needs_selection());
        }
        let is_used = |value: &&String| self.used[self.positions[&folded(value).collect::<String>()]];
        if let Some(value) = self.values.iter().find(|value| !is_used(value)) {
            let help =
                "a value must equal a whole field of a record, such as \"DE\", \"AS64500\" or \"eu-west-1\"";
            return Err(Error::about(value, "selects nothing in this list").with_help(help));
        }
        Ok(self.entries)
    }

    pub fn into_entries(self) -> Vec<Addresses> {
        self.entries
    }
}

fn folded(text: &str) -> impl Iterator<Item = char> {
    text.trim().chars().flat_map(char::to_lowercase)
}

pub(super) fn needs_selection() -> Error {
    Error::new("this file describes the whole Internet, so the policy must select from it")
        .with_help("write `select { \"DE\", \"FR\" }` or `select \"AS64500\"` after its name")
}
