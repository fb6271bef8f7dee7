//! Finds the rules that no earlier rule of a later diagram overlaps. A lookup that reaches the leaf of one
//! is over, without walking those diagrams.
//!
//! The answer errs only towards walking on: sets count as their hulls, and only so many rivals are looked at.

use super::rules::{InPlay, Rules};
use crate::Interval;

/// How many of the best rivals are indexed. A rule after all of them is taken to be overlapped.
const MAX_RIVALS: usize = 4096;
/// How many ranges of values each axis is indexed by.
const BUCKETS: usize = 128;
/// How many rivals that share a bucket with a rule on every axis are compared with it.
const MAX_COMPARED: usize = 16;

pub struct Rivals<'a> {
    rules: &'a Rules<'a>,
    indexed: Vec<InPlay>,
    /// The first rival that is not indexed.
    beyond: u32,
    axes: Vec<Buckets>,
}

/// For each bucket of one axis, two sets of rivals, as rows of bits.
struct Buckets {
    /// Where each bucket after the first starts.
    starts: Vec<u128>,
    begun: Vec<u64>,
    not_ended: Vec<u64>,
}

impl Buckets {
    fn new(hulls: &[Interval]) -> Self {
        let mut ends: Vec<u128> =
            hulls.iter().flat_map(|hull| [hull.low, hull.high.saturating_add(1)]).collect();
        ends.sort_unstable();
        ends.dedup();
        let starts: Vec<u128> = ends.iter().step_by(ends.len() / BUCKETS + 1).copied().collect();
        let row = hulls.len().div_ceil(64);
        let empty = vec![0; row * (starts.len() + 1)];
        let mut buckets = Self { starts, begun: empty.clone(), not_ended: empty };
        for (at, hull) in hulls.iter().enumerate() {
            let (first, last) = (buckets.of(hull.low), buckets.of(hull.high));
            buckets.begun[first * row + at / 64] |= 1 << (at % 64);
            buckets.not_ended[last * row + at / 64] |= 1 << (at % 64);
        }
        let cells = buckets.begun.len();
        for at in row..cells {
            buckets.begun[at] |= buckets.begun[at - row];
            buckets.not_ended[cells - 1 - at] |= buckets.not_ended[cells - 1 - at + row];
        }
        buckets
    }

    fn of(&self, value: u128) -> usize {
        self.starts.partition_point(|start| *start <= value)
    }
}

impl<'a> Rivals<'a> {
    pub fn new(rules: &'a Rules, rivals: impl Iterator<Item = InPlay>) -> Self {
        let mut indexed: Vec<InPlay> = rivals.collect();
        indexed.sort_by_key(|rival| rival.rule);
        let beyond = indexed.get(MAX_RIVALS).map_or(u32::MAX, |rival| rival.rule);
        indexed.truncate(MAX_RIVALS);
        let buckets =
            |axis| Buckets::new(&indexed.iter().map(|rival| rules.hull(*rival, axis)).collect::<Vec<_>>());
        Self { rules, axes: (0..rules.axes.len()).map(buckets).collect(), indexed, beyond }
    }

    /// Whether a rival before `rule` may match one of its packets.
    pub fn may_beat(&self, rule: InPlay) -> bool {
        if rule.rule > self.beyond {
            return true;
        }
        let earlier = &self.indexed[..self.indexed.partition_point(|rival| rival.rule < rule.rule)];
        if earlier.is_empty() {
            return false;
        }
        let row = self.indexed.len().div_ceil(64);
        let mut near = [u64::MAX; MAX_RIVALS / 64];
        let near = &mut near[..earlier.len().div_ceil(64)];
        for axis in rule.open.iter() {
            let (hull, buckets) = (self.rules.hull(rule, axis), &self.axes[axis]);
            let begun = &buckets.begun[buckets.of(hull.high) * row..];
            let not_ended = &buckets.not_ended[buckets.of(hull.low) * row..];
            near.iter_mut()
                .zip(begun)
                .zip(not_ended)
                .for_each(|((near, begun), not_ended)| *near &= begun & not_ended);
        }
        let bits = near.iter().enumerate().flat_map(|(word, bits)| {
            let rest = std::iter::successors(Some(*bits), |bits| Some(bits & bits.wrapping_sub(1)));
            rest.take_while(|bits| *bits != 0).map(move |bits| word * 64 + bits.trailing_zeros() as usize)
        });
        let overlaps = |rival: InPlay| {
            rule.open
                .iter()
                .all(|axis| self.rules.hull(rule, axis).intersection(self.rules.hull(rival, axis)).is_some())
        };
        bits.map_while(|at| earlier.get(at))
            .enumerate()
            .any(|(compared, rival)| compared == MAX_COMPARED || overlaps(*rival))
    }
}
