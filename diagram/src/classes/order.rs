//! Chooses the order of the fields, on which the size of a diagram can depend a hundredfold.
//!
//! No rule of thumb suits every policy, so a few are tried until one fits. With the work that a reload can spare,
//! the others are tried too, and the best is then improved by moving one field at a time.

use super::levels::Levels;
use super::rules::{Column, Rules};
use super::{OverLimit, Work};

/// A diagram of this many cells is not worth improving.
const SMALL: u64 = 8 << 10;
/// The work that improving an order may take.
const PATIENCE: usize = 4 << 20;

/// The smallest diagram found, of at most `room` cells, and the work of its order. Each rule of thumb may take all of `work`.
pub fn best(rules: &Rules, room: u64, work: Work) -> Result<(Levels, usize), OverLimit> {
    let mut orders = rules_of_thumb(rules).into_iter();
    let first = orders.find_map(|order| Tried::new(rules, order, room, work).ok()).ok_or(OverLimit)?;
    let mut search = Search { rules, best: first, patience: PATIENCE };
    orders.for_each(|order| search.consider(order));
    // Far moves come first, since they tend to change most.
    let count = rules.columns.len();
    for (from, to) in
        (1..count).rev().flat_map(|by| (0..count - by).flat_map(move |at| [(at + by, at), (at, at + by)]))
    {
        let mut order = search.best.order.clone();
        let moved = order.remove(from);
        order.insert(to, moved);
        search.consider(order);
    }
    Ok((search.best.levels, search.best.work))
}

struct Search<'a> {
    rules: &'a Rules,
    best: Tried,
    patience: usize,
}

impl Search<'_> {
    fn consider(&mut self, order: Vec<usize>) {
        // An order that takes far more work than another has far more nodes.
        let allowed = self.best.work + self.best.work / 2;
        if self.best.cells > SMALL && allowed <= self.patience {
            self.patience -= allowed;
            if let Ok(better) = Tried::new(self.rules, order, self.best.cells - 1, Work(allowed)) {
                self.best = better;
            }
        }
    }
}

struct Tried {
    order: Vec<usize>,
    levels: Levels,
    cells: u64,
    work: usize,
}

impl Tried {
    fn new(rules: &Rules, order: Vec<usize>, room: u64, allowed: Work) -> Result<Self, OverLimit> {
        let mut left = allowed;
        let levels = Levels::new(rules, &order, room, &mut left)?;
        Ok(Self { order, cells: levels.cells(), levels, work: allowed.0 - left.0 })
    }
}

fn rules_of_thumb(rules: &Rules) -> Vec<Vec<usize>> {
    let by = |key: &dyn Fn(&Column) -> u64| {
        let mut order: Vec<usize> = (0..rules.columns.len()).collect();
        order.sort_by_cached_key(|column| key(&rules.columns[*column]));
        order
    };
    let mut orders = vec![by(&in_play), by(&mean_position), by(&|column| column.partition.classes.into())];
    orders.dedup();
    orders
}

/// The rules that an average class leaves in play: where they are few, little is copied into many nodes.
fn in_play(column: &Column) -> u64 {
    let classes = u64::from(column.partition.classes);
    let matched = |set| column.partition.members(set).iter().map(|range| range.len() as u64).sum();
    column.sets.iter().map(|set| set.map_or(classes, matched)).sum::<u64>() * 16 / classes
}

/// Where the rules that examine the field stand. Early rules that are settled first cut off all later ones.
fn mean_position(column: &Column) -> u64 {
    let positions = || (0..).zip(&column.sets).filter(|(_, set)| set.is_some()).map(|(at, _): (u64, _)| at);
    positions().sum::<u64>() / positions().count().max(1) as u64
}
