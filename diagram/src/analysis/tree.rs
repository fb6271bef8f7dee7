//! An interval tree: the rules whose values in one field may meet a window.

use std::ops::ControlFlow;

use super::view::Sieve;
use crate::Interval;

/// A rule, by the smallest interval around its values.
#[derive(Clone, Copy)]
pub struct Item {
    pub hull: Interval,
    pub position: usize,
    pub sieve: Sieve,
}

#[derive(Clone, Copy)]
struct Node {
    hull: Interval,
    position: u32,
    /// This and the next two sum up the subtree: its highest value, its lowest position and its meanings.
    reach: u128,
    earliest: u32,
    sieve: Sieve,
}

pub struct Tree {
    /// Sorted by their low end. The root of any slice is its middle.
    nodes: Vec<Node>,
    /// The high ends, sorted.
    highs: Vec<u128>,
}

impl Tree {
    pub fn new(items: impl Iterator<Item = Item>) -> Self {
        let node = |Item { hull, position, sieve }| {
            let position = position as u32;
            Node { hull, position, reach: hull.high, earliest: position, sieve }
        };
        let mut nodes: Vec<_> = items.map(node).collect();
        nodes.sort_unstable_by_key(|node| (node.hull.low, node.position));
        summarise(&mut nodes);
        let mut highs: Vec<_> = nodes.iter().map(|node| node.hull.high).collect();
        highs.sort_unstable();
        Self { nodes, highs }
    }

    /// How many rules meet `window`.
    pub fn count(&self, window: Interval) -> usize {
        self.nodes.partition_point(|node| node.hull.low <= window.high)
            - self.highs.partition_point(|high| *high < window.low)
    }

    /// Reports every rule before `end` that meets `window` and passes `sieve`, and a few that do not pass.
    pub fn visit(
        &self,
        window: Interval,
        end: usize,
        sieve: Sieve,
        found: &mut impl FnMut(usize) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        visit(&self.nodes, window, end, sieve, found)
    }
}

fn summarise(tree: &mut [Node]) -> Option<Node> {
    let (left, rest) = tree.split_at_mut(tree.len() / 2);
    let (root, right) = rest.split_first_mut()?;
    for child in [summarise(left), summarise(right)].into_iter().flatten() {
        root.reach = root.reach.max(child.reach);
        root.earliest = root.earliest.min(child.earliest);
        root.sieve = root.sieve.union(child.sieve);
    }
    Some(*root)
}

fn visit(
    mut tree: &[Node],
    window: Interval,
    end: usize,
    sieve: Sieve,
    found: &mut impl FnMut(usize) -> ControlFlow<()>,
) -> ControlFlow<()> {
    while let Some(root) = tree.get(tree.len() / 2) {
        if root.reach < window.low || root.earliest as usize >= end || !root.sieve.meets(sieve) {
            break;
        }
        visit(&tree[..tree.len() / 2], window, end, sieve, found)?;
        if root.hull.low > window.high {
            break;
        }
        if root.hull.high >= window.low && (root.position as usize) < end {
            found(root.position as usize)?;
        }
        tree = &tree[tree.len() / 2 + 1..];
    }
    ControlFlow::Continue(())
}
