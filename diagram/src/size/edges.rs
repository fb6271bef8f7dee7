//! The edges of one node: a field, cut wherever a rule in play starts or stops matching.

use crate::{Domain, FieldId, Interval, Predicate};

/// A rule comes into play, or leaves it, at a value.
#[derive(Clone, Copy)]
struct Change {
    at: u128,
    rule: usize,
}

/// Goes through a node's edges in ascending order. One can serve many nodes in turn.
#[derive(Default)]
pub(super) struct Edges {
    changes: Vec<Change>,
    applied: usize,
    /// Where the next edge starts.
    low: Option<u128>,
    max: u128,
    /// The rules that match the whole field, ascending.
    everywhere: Vec<usize>,
    /// The other rules in play on the current edge, ascending.
    here: Vec<usize>,
}

impl Edges {
    /// Starts before the first edge of a node that examines `field`. `in_play` ascends.
    pub fn start(&mut self, rules: &[&Predicate], in_play: &[usize], field: FieldId, domain: Domain) {
        self.changes.clear();
        self.everywhere.clear();
        self.here.clear();
        (self.applied, self.low, self.max) = (0, Some(0), domain.max);
        for &rule in in_play {
            let Some(set) = rules[rule].get(field) else {
                self.everywhere.push(rule);
                continue;
            };
            for interval in set.intervals() {
                if interval.low == 0 {
                    self.here.push(rule);
                } else {
                    self.changes.push(Change { at: interval.low, rule });
                }
                if interval.high < domain.max {
                    self.changes.push(Change { at: interval.high + 1, rule });
                }
            }
        }
        self.changes.sort_unstable_by_key(|change| change.at);
    }

    /// How many edges the node has.
    pub fn count(&self) -> usize {
        1 + self.changes.chunk_by(|a, b| a.at == b.at).count()
    }

    /// Moves to the next edge and gives its label.
    pub fn advance(&mut self) -> Option<Interval> {
        let low = self.low?;
        while let Some(change) = self.changes.get(self.applied).filter(|change| change.at == low) {
            // The intervals of a set never touch, so a rule changes at most once at a value.
            match self.here.binary_search(&change.rule) {
                Ok(at) => drop(self.here.remove(at)),
                Err(at) => self.here.insert(at, change.rule),
            }
            self.applied += 1;
        }
        self.low = self.changes.get(self.applied).map(|change| change.at);
        Some(Interval::new(low, self.low.map_or(self.max, |next| next - 1)))
    }

    /// How many rules are in play on the current edge.
    pub fn crowd(&self) -> usize {
        self.everywhere.len() + self.here.len()
    }

    /// The rules in play on the current edge, ascending.
    pub fn in_play(&self) -> impl Iterator<Item = usize> {
        let (mut left, mut right) = (&self.everywhere[..], &self.here[..]);
        std::iter::from_fn(move || {
            let from_left = right.first().is_none_or(|right| left.first().is_some_and(|left| left < right));
            if from_left { left.split_off_first() } else { right.split_off_first() }.copied()
        })
    }
}
