//! Counts the leaves of a policy's tree without building it, exactly or with g in place of subtrees.
//!
//! The rules in play are cut after the first that matches all the remaining fields, since none behind
//! it can win below. Nodes with the same rules in play are counted once.

use rustc_hash::FxHashMap;

use super::ceiling::Ceiling;
use super::census::Column;
use super::edges::Edges;
use crate::Predicate;

/// A subtree that took fewer steps is counted again rather than remembered.
const WORTH_REMEMBERING: usize = 64;
/// How many rule numbers are remembered at most.
const MEMORY: usize = 4 << 20;

pub(super) struct Counter<'a> {
    rules: &'a [&'a Predicate],
    columns: &'a [Column],
    ceiling: &'a Ceiling,
    /// By rule: the depth from which it matches everything.
    settled: Vec<usize>,
    /// By depth.
    known: Vec<FxHashMap<Box<[usize]>, u128>>,
    memory: usize,
    steps: usize,
    /// How many more leaves there may be.
    room: u128,
}

/// The buffers of one depth.
#[derive(Default)]
struct Scratch {
    edges: Edges,
    in_play: Vec<usize>,
}

impl<'a> Counter<'a> {
    /// A counter that gives up after `steps`, each about one rule on one edge.
    pub fn new(
        rules: &'a [&'a Predicate],
        columns: &'a [Column],
        ceiling: &'a Ceiling,
        steps: usize,
    ) -> Self {
        let settled = |rule: &&Predicate| {
            let examines = |column: &Column| {
                rule.get(column.field).is_some_and(|set| set.intervals() != [column.domain.all()])
            };
            columns.iter().rposition(examines).map_or(0, |depth| depth + 1)
        };
        let settled = rules.iter().map(settled).collect();
        let known = vec![FxHashMap::default(); columns.len()];
        Self { rules, columns, ceiling, settled, known, memory: MEMORY, steps, room: u128::MAX }
    }

    pub fn exact(self) -> Option<u128> {
        self.root(0.0)
    }

    /// A bound that is at most `limit`. It descends only where g would take more than a fair share.
    pub fn within(mut self, limit: u128) -> Option<u128> {
        self.room = limit;
        self.root(limit as f64)
    }

    fn root(mut self, share: f64) -> Option<u128> {
        let mut scratch: Vec<_> = self.columns.iter().map(|_| Scratch::default()).collect();
        let mut in_play = Vec::new();
        self.cut(0, 0..self.rules.len(), &mut in_play);
        self.node(0, &in_play, share, &mut scratch)
    }

    /// Keeps the rules before the first that is settled at `depth`. That one acts as the default does.
    fn cut(&self, depth: usize, rules: impl Iterator<Item = usize>, kept: &mut Vec<usize>) {
        kept.clear();
        kept.extend(rules.take_while(|rule| self.settled[*rule] > depth));
    }

    fn node(&mut self, depth: usize, in_play: &[usize], share: f64, scratch: &mut [Scratch]) -> Option<u128> {
        self.spend(1 + in_play.len())?;
        if in_play.is_empty() {
            return self.take(1);
        }
        if let Some(&leaves) = self.known[depth].get(in_play) {
            return self.take(leaves);
        }
        let steps = self.steps;
        let leaves = self.expand(depth, in_play, share, scratch)?;
        if steps - self.steps >= WORTH_REMEMBERING
            && let Some(memory) = self.memory.checked_sub(in_play.len() + 8)
        {
            self.memory = memory;
            self.known[depth].insert(in_play.into(), leaves);
        }
        Some(leaves)
    }

    fn expand(
        &mut self,
        depth: usize,
        in_play: &[usize],
        share: f64,
        scratch: &mut [Scratch],
    ) -> Option<u128> {
        let Column { field, domain, .. } = self.columns[depth];
        let (Scratch { edges, in_play: child }, deeper) = scratch.split_first_mut()?;
        // Paid first, so that many rules with one huge set are refused before they fill the memory.
        let intervals = |rule: &usize| self.rules[*rule].get(field).map_or(0, |set| set.intervals().len());
        self.spend(Self::INTERVAL_STEPS * in_play.iter().map(intervals).sum::<usize>())?;
        edges.start(self.rules, in_play, field, domain);
        let count = edges.count();
        if deeper.is_empty() {
            return self.take(count as u128);
        }
        let mut leaves = 0;
        for left in (1..=count).rev() {
            edges.advance();
            let fair = if share > 0.0 { (share - leaves as f64) / left as f64 } else { 0.0 };
            let bound = self.ceiling.below(depth + 1, edges.crowd());
            leaves += if bound <= fair {
                self.take(bound as u128)?
            } else {
                self.cut(depth + 1, edges.in_play(), child);
                self.node(depth + 1, child, fair, deeper)?
            };
        }
        Some(leaves)
    }

    /// What it costs to sort an interval's ends.
    const INTERVAL_STEPS: usize = 8;

    fn spend(&mut self, steps: usize) -> Option<()> {
        self.steps = self.steps.checked_sub(steps)?;
        Some(())
    }

    fn take(&mut self, leaves: u128) -> Option<u128> {
        self.room = self.room.checked_sub(leaves)?;
        Some(leaves)
    }
}
