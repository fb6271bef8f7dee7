//! Rule sets of other programs, turned into policies.

pub mod classbench;
pub mod netfilter;
pub mod routes;

use crate::policy::{Origin, Policy};

/// A policy made from a ClassBench set or a routing table.
#[derive(Debug)]
pub struct Imported {
    pub policy: Policy,
    /// What the policy does not say exactly as the input did, a line for each kind of difference.
    pub notes: Vec<String>,
}

/// Counts the lines to which one note applies.
#[derive(Default)]
struct Tally {
    lines: usize,
    first: Option<Origin>,
}

impl Tally {
    fn add(&mut self, origin: &Origin) {
        self.lines += 1;
        self.first.get_or_insert_with(|| origin.clone());
    }

    fn note(&self, what: &str) -> Option<String> {
        let first = self.first.as_ref()?;
        Some(match self.lines {
            1 => format!("{first}: {what}"),
            lines => format!("{first} and {} more: {what}", lines - 1),
        })
    }
}
