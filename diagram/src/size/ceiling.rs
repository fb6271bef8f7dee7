//! g for a given policy: the most leaves below a node, by its depth and how many rules are in play.
//!
//! Nothing is assumed about *which* rules are in play, so each level takes the worst mix that the
//! policy's counts for that field allow. The default is in play everywhere and is not among the
//! counted rules. Figures are exact below 2^53 and rounded up above it, so they stay bounds.

use super::census::Column;

pub(super) struct Ceiling {
    /// By depth less one, then by rules in play. Each row ascends.
    rows: Vec<Vec<f64>>,
    root: f64,
}

impl Ceiling {
    pub fn new(columns: &[Column], rules: usize) -> Self {
        let Some((top, lower)) = columns.split_first() else { return Self { rows: Vec::new(), root: 1.0 } };
        let mut rows = Vec::new();
        let mut below = vec![1.0; rules + 1];
        for column in lower.iter().rev() {
            let level = Level::new(column, &below);
            let mut highest = 1.0;
            let ascending = |in_play| {
                highest = level.leaves(in_play).max(highest);
                highest
            };
            let row = (0..=rules).map(ascending).collect();
            rows.push(std::mem::replace(&mut below, row));
        }
        let root = Level::new(top, &below).leaves(rules);
        rows.push(below);
        rows.reverse();
        Self { rows, root }
    }

    /// The bound for the whole tree. It is infinite if it passes the range of `f64`.
    pub fn root(&self) -> f64 {
        self.root
    }

    /// The bound for a node that is `depth` edges, at least one, from the root.
    pub fn below(&self, depth: usize, in_play: usize) -> f64 {
        self.rows[depth - 1][in_play]
    }
}

/// One field, over the bounds of the level below it.
struct Level<'a> {
    column: &'a Column,
    below: &'a [f64],
    /// `sums[i]` is the sum of `below[..i]`.
    sums: Vec<f64>,
    /// A convex function that rises at least as fast as `below` everywhere.
    convex: Vec<f64>,
    /// `holes[i]` is the most holes that `i` rules have.
    holes: Vec<f64>,
    values: f64,
}

impl<'a> Level<'a> {
    fn new(column: &'a Column, below: &'a [f64]) -> Self {
        let slopes = below.windows(2).scan(0.0, |steepest: &mut f64, pair| {
            *steepest = steepest.max(up(pair[1] - pair[0]));
            Some(*steepest)
        });
        Self {
            column,
            below,
            sums: running_sums(below.iter().copied()),
            convex: if column.singletons > 0 { running_sums(slopes) } else { Vec::new() },
            holes: running_sums(column.holes.iter().map(|holes| *holes as f64)),
            values: up(up(column.domain.max as f64) + 1.0),
        }
    }

    fn leaves(&self, in_play: usize) -> f64 {
        let column = self.column;
        // A range can do whatever a singleton or an all-match can, so the worst mix is rich in ranges.
        let conditions = in_play.min(column.conditions());
        let mut leaves = self.nested(conditions, in_play - conditions);
        if column.singletons > 0 && in_play > column.ranges {
            // Neither of the other two kinds outdoes the other, so allow as many as possible of both.
            let others = in_play - column.ranges;
            let all = others.min(self.below.len() - 1 - column.conditions());
            let singletons = self.singletons(others.min(column.singletons), column.ranges + all);
            leaves = leaves.min(up(self.nested(column.ranges, all) + singletons));
        }
        let fullest = self.below[in_play];
        let holes = self.holes[in_play.min(self.holes.len() - 1)];
        up(leaves + up(2.0 * holes * fullest)).min(up(self.values * fullest))
    }

    /// The leaves below edges with 0, 1, ... `ranges`, ... 1, 0 rules in play beside `all` others.
    fn nested(&self, ranges: usize, all: usize) -> f64 {
        up(2.0 * up(self.sums[all + ranges] - self.sums[all]) + self.below[all + ranges])
    }

    /// The leaves that `count` singletons add to an edge with `base` rules in play. The worth of a
    /// piece is convex in its size, so the best partition is all apart or all together.
    fn singletons(&self, count: usize, base: usize) -> f64 {
        let piece =
            |size: usize| up(2.0 * self.below[base] + up(self.convex[base + size] - self.convex[base]));
        up(count as f64 * piece(1)).max(piece(count))
    }
}

/// Each step rounds up, so the difference of two sums is never below the terms between them.
fn running_sums(terms: impl Iterator<Item = f64>) -> Vec<f64> {
    let mut sum = 0.0;
    let sums = terms.map(|term| {
        sum = up(sum + term);
        sum
    });
    std::iter::once(0.0).chain(sums).collect()
}

/// Makes the result of one operation on whole numbers no less than its exact value.
fn up(value: f64) -> f64 {
    const EXACT: f64 = (1u64 << f64::MANTISSA_DIGITS) as f64;
    if value < EXACT {
        value
    } else if value.is_finite() {
        f64::from_bits(value.to_bits() + 1)
    } else {
        f64::INFINITY
    }
}
