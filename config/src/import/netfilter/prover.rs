//! Answers questions about what first-match lists decide, whatever their shape.
//!
//! All come down to one: is a region covered by some others? That is hard in general, so the work is bounded, and
//! a question that takes too much is answered with no. Each caller then stays with what it had.

use std::cell::Cell;

use super::decisions::{Entry, Outcome};
use super::region::Region;

/// The most comparisons of regions for one region's cover, and for all.
const MOST_AT_ONCE: usize = 200_000;
const MOST_IN_ALL: usize = 30_000_000;
const MOST_PRUNED: usize = 600;
const MOST_DEPTH: usize = 150;
/// What cutting a region costs, in the same unit.
const CUT_COST: usize = 40;

pub struct Prover<'a> {
    /// Combinations of values that no packet has.
    impossible: &'a [Region],
    spent: Cell<usize>,
}

impl<'a> Prover<'a> {
    pub fn new(impossible: &'a [Region]) -> Self {
        Self { impossible, spent: Cell::new(0) }
    }

    fn affords(&self, work: usize, until: usize) -> bool {
        self.spent.set(self.spent.get() + work);
        self.spent.get() <= until.min(MOST_IN_ALL)
    }

    /// Whether every packet of `region` is in one of `holes`.
    pub fn covers<'r>(&self, holes: impl IntoIterator<Item = &'r Region>, region: &Region) -> bool {
        let mut holes: Vec<&Region> = holes.into_iter().collect();
        holes.extend(self.impossible);
        self.search(&holes, region, 0, self.spent.get() + holes.len() + MOST_AT_ONCE)
    }

    fn search(&self, holes: &[&Region], region: &Region, depth: usize, until: usize) -> bool {
        if depth == MOST_DEPTH || !self.affords(holes.len() + CUT_COST, until) {
            return false;
        }
        let met: Vec<&Region> = holes.iter().copied().filter(|hole| hole.meets(region)).collect();
        met.iter().any(|hole| hole.covers(region))
            || met.split_first().is_some_and(|(first, others)| {
                region.without(first).iter().all(|piece| self.search(others, piece, depth + 1, until))
            })
    }

    /// Whether each packet of `region` that `earlier` leaves is decided in `later` by an entry that `is_good`.
    pub fn agrees(
        &self,
        region: &Region,
        earlier: &[Entry],
        later: &[Entry],
        is_good: impl Fn(&Entry) -> bool,
    ) -> bool {
        let mut good = Vec::new();
        for entry in later {
            if !self.affords(1, MOST_IN_ALL) {
                return false;
            }
            if !entry.region.meets(region) {
                continue;
            }
            if is_good(entry) {
                good.push(&entry.region);
            } else if let Some(common) = entry.region.and(region)
                && !self.covers(regions(earlier).chain(good.iter().copied()), &common)
            {
                return false;
            }
            if entry.region.covers(region) {
                return true;
            }
        }
        self.covers(regions(earlier).chain(good), region)
    }

    pub fn always(&self, list: &[Entry], region: &Region, outcome: Outcome) -> bool {
        self.agrees(region, &[], list, |entry| entry.outcome == outcome)
    }

    /// `list` without the entries that no packet reaches, but for the last.
    pub fn reached(&self, list: Vec<Entry>) -> Vec<Entry> {
        let (mut kept, count) = (Vec::new(), list.len());
        for (at, entry) in list.into_iter().enumerate() {
            if at + 1 == count || count > MOST_PRUNED || !self.covers(regions(&kept), &entry.region) {
                kept.push(entry);
            }
        }
        kept
    }

    /// Whether two lists decide alike, and count the same packets.
    pub fn same(&self, a: &[Entry], b: &[Entry]) -> bool {
        let alike = |a: &Entry, b: &Entry| (a.outcome, a.trace.ask) == (b.outcome, b.trace.ask);
        let shared = a.iter().zip(b).take_while(|(a, b)| alike(a, b) && a.region == b.region).count();
        (shared..a.len()).all(|at| self.agrees(&a[at].region, &a[..at], b, |other| alike(&a[at], other)))
    }
}

pub fn regions(list: &[Entry]) -> impl Iterator<Item = &Region> + Clone {
    list.iter().map(|entry| &entry.region)
}
