//! Finds the rules that may meet a region without looking at them all.
//!
//! Each rule is filed under the one field in which it is most selective, in an interval tree of that field.

use super::sets::hull;
use crate::{FieldId, Interval, Predicate};

#[derive(Clone, Copy)]
struct Node {
    hull: Interval,
    /// The highest value in the subtree.
    reach: u128,
    rule: u32,
    /// The lowest rule number in the subtree.
    earliest: u32,
}

pub struct Index {
    /// By field, sorted by their low end. The root of any slice is its middle.
    trees: Vec<Vec<Node>>,
    unconditional: Vec<usize>,
}

impl Index {
    pub fn new<'a>(fields: usize, rules: impl Iterator<Item = &'a Predicate> + Clone) -> Self {
        // Searches start at the corners of rules, so a hull is selective if few corners fall in it.
        let mut corners = vec![Vec::new(); fields];
        let mut count = 0;
        for predicate in rules.clone() {
            count += 1;
            for (field, set) in predicate.conditions() {
                corners[field.0].push(hull(set).low);
            }
        }
        for corners in &mut corners {
            corners.sort_unstable();
        }
        let hits = |field: FieldId, hull: Interval| {
            let corners = &corners[field.0];
            let open = if hull.low == 0 { count - corners.len() } else { 0 };
            open + corners.partition_point(|low| *low <= hull.high)
                - corners.partition_point(|low| *low < hull.low)
        };

        let mut index = Self { trees: vec![Vec::new(); fields], unconditional: Vec::new() };
        for (at, predicate) in rules.enumerate() {
            let hulls = predicate.conditions().iter().map(|(field, set)| (*field, hull(set)));
            let rule = at as u32;
            match hulls.min_by_key(|(field, hull)| hits(*field, *hull)) {
                Some((field, hull)) => {
                    index.trees[field.0].push(Node { hull, reach: hull.high, rule, earliest: rule });
                }
                None => index.unconditional.push(at),
            }
        }
        for tree in &mut index.trees {
            tree.sort_unstable_by_key(|node| (node.hull.low, node.rule));
            summarise(tree);
        }
        index
    }

    /// Every rule before `end` that meets the box given by `window`, and some that do not, in no order.
    pub fn candidates(
        &self,
        window: impl Fn(FieldId) -> Interval,
        end: usize,
        found: &mut impl FnMut(usize),
    ) {
        self.unconditional.iter().take_while(|rule| **rule < end).for_each(|rule| found(*rule));
        for (field, tree) in self.trees.iter().enumerate().filter(|(_, tree)| !tree.is_empty()) {
            visit(tree, window(FieldId(field)), end, found);
        }
    }
}

fn summarise(tree: &mut [Node]) -> Option<Node> {
    let (left, rest) = tree.split_at_mut(tree.len() / 2);
    let (root, right) = rest.split_first_mut()?;
    for child in [summarise(left), summarise(right)].into_iter().flatten() {
        root.reach = root.reach.max(child.reach);
        root.earliest = root.earliest.min(child.earliest);
    }
    Some(*root)
}

fn visit(mut tree: &[Node], window: Interval, end: usize, found: &mut impl FnMut(usize)) {
    while let Some(root) = tree.get(tree.len() / 2) {
        if root.reach < window.low || root.earliest as usize >= end {
            return;
        }
        visit(&tree[..tree.len() / 2], window, end, found);
        if root.hull.low > window.high {
            return;
        }
        if root.hull.high >= window.low && (root.rule as usize) < end {
            found(root.rule as usize);
        }
        tree = &tree[tree.len() / 2 + 1..];
    }
}
