//! Groups the levels into the steps of a lookup, and writes their nodes.
//!
//! A step over several levels is indexed by all their classes at once. That multiplies the width of its nodes
//! but does away with the nodes between, so it is nearly free where fields have few classes or a level has
//! few nodes.

use std::ops::Range;

use inplay_common::classes::Node;

use super::levels::{Level, Levels, NodeId};

/// The cells that it is worth to save a step, in a small table.
const WORTH: u64 = 4096;

pub struct Steps {
    levels: Levels,
    /// By level and node: the first level at which its edges differ, or the number of levels.
    varies_at: Vec<Vec<usize>>,
    groups: Vec<Range<usize>>,
}

/// Where the class of a field counts.
pub struct Place {
    pub column: usize,
    pub step: usize,
    /// In cells.
    pub stride: u64,
}

impl Steps {
    /// Takes at most `room` cells, unless even a step for each level takes more.
    pub fn new(levels: Levels, room: u64) -> Self {
        let count = levels.levels.len();
        let mut varies_at: Vec<Vec<usize>> = vec![Vec::new(); count];
        for (at, level) in levels.levels.iter().enumerate().rev() {
            let below = |child: NodeId| varies_at.get(at + 1).map_or(count, |nodes| nodes[child as usize]);
            varies_at[at] = level
                .nodes
                .iter()
                .map(|node| if node.len() > 1 { at } else { below(node[0].child) })
                .collect();
        }
        let worth = WORTH.max(levels.cells() / 8);
        let mut steps = Self { levels, varies_at, groups: Vec::new() };
        steps.groups = steps.cheapest(worth);
        if steps.cells() > room {
            steps.groups = steps.cheapest(0);
        }
        steps
    }

    /// The grouping with the fewest cells, if each step counts as `worth` more.
    fn cheapest(&self, worth: u64) -> Vec<Range<usize>> {
        // By the number of levels covered: the cost, and the groups.
        let mut best = vec![(0_u64, Vec::new())];
        for end in 1..=self.levels.levels.len() {
            let cost =
                |start: usize| best[start].0.saturating_add(self.cells_of(start..end)).saturating_add(worth);
            let start = (0..end).min_by_key(|start| cost(*start)).unwrap_or(0);
            best.push((
                cost(start),
                best[start].1.iter().cloned().chain(std::iter::once(start..end)).collect(),
            ));
        }
        best.pop().map(|(_, groups)| groups).unwrap_or_default()
    }

    pub fn count(&self) -> usize {
        self.groups.len()
    }

    pub fn nodes(&self) -> usize {
        self.groups.iter().map(|group| self.varies_at[group.start].len()).sum()
    }

    pub fn cells(&self) -> u64 {
        self.groups.iter().map(|group| self.cells_of(group.clone())).sum()
    }

    fn cells_of(&self, group: Range<usize>) -> u64 {
        let (nodes, width) = (&self.varies_at[group.start], width(&self.levels.levels[group.clone()]));
        let varying = nodes.iter().filter(|level| **level < group.end).count() as u64;
        varying.saturating_mul(width).saturating_add(nodes.len() as u64 - varying)
    }

    pub fn places(&self) -> impl Iterator<Item = Place> {
        self.groups.iter().enumerate().flat_map(move |(step, group)| {
            let levels = &self.levels.levels[group.clone()];
            let place = move |(at, level): (usize, &Level)| Place {
                column: level.column,
                step,
                stride: width(&levels[at + 1..]),
            };
            levels.iter().enumerate().map(place)
        })
    }

    /// Appends the nodes to `cells`, and returns the edge to each root.
    pub fn write(&self, cells: &mut Vec<u32>) -> Vec<u32> {
        // By node of the step below, the edge that leads to it. Leaves stand for themselves.
        let mut below: Option<Vec<Node>> = None;
        let edge = |below: &Option<Vec<Node>>, child: NodeId| {
            below.as_ref().map_or(child, |it| it[child as usize].0)
        };
        for group in self.groups.iter().rev() {
            let levels = &self.levels.levels[group.clone()];
            let nodes = (0..).zip(&self.varies_at[group.start]).map(|(node, varies_at)| {
                let offset = size_of_val(&cells[..]) as u32;
                if *varies_at < group.end {
                    expand(levels, node, &|child| edge(&below, child), cells);
                    return Node::varying(offset);
                }
                cells.push(edge(
                    &below,
                    levels.iter().fold(node, |node, level| level.nodes.get(node)[0].child),
                ));
                Node::constant(offset)
            });
            below = Some(nodes.collect());
        }
        self.levels.roots.iter().map(|root| edge(&below, *root)).collect()
    }
}

fn width(levels: &[Level]) -> u64 {
    levels.iter().fold(1, |width, level| width.saturating_mul(level.classes.into()))
}

/// Appends an edge for each combination of classes in `levels`, the last level's changing fastest.
fn expand(levels: &[Level], node: NodeId, edge: &impl Fn(NodeId) -> u32, cells: &mut Vec<u32>) {
    let Some((level, rest)) = levels.split_first() else { return cells.push(edge(node)) };
    let runs = level.nodes.get(node);
    let ends = runs.iter().skip(1).map(|run| run.start).chain([level.classes]);
    for (run, end) in runs.iter().zip(ends) {
        let start = cells.len();
        expand(rest, run.child, edge, cells);
        let first = start..cells.len();
        (run.start + 1..end).for_each(|_| cells.extend_from_within(first.clone()));
    }
}
