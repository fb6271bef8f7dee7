//! The paper's annotated diagram in its fully expanded form: a tree whose nodes list the rules in play.
//!
//! Nodes are made as they are visited, so the top of a tree that would fit nowhere can be looked at.

use super::edges::Edges;
use crate::{Domain, FieldId, Interval, Policy, Predicate};

/// What becomes of the packets that no rule matches.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unmatched {
    /// They have no path, as in the paper.
    Omitted,
    /// They lead to leaves with no rule in play, where the default decides.
    Default,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Node {
    /// How many fields have been examined on the way here.
    pub depth: usize,
    /// Positions in the policy, ascending. At a leaf the first decides.
    pub in_play: Vec<usize>,
}

pub struct Tree<'a> {
    domains: &'a [Domain],
    rules: Vec<&'a Predicate>,
    order: Vec<FieldId>,
    unmatched: Unmatched,
}

impl<'a> Tree<'a> {
    /// The tree with a level for each field of `order`, which must hold all that the policy examines.
    pub fn new<D>(policy: &'a Policy<D>, order: Vec<FieldId>, unmatched: Unmatched) -> Self {
        let rules = policy.rules.iter().map(|rule| &rule.predicate).collect();
        Self { domains: &policy.fields, rules, order, unmatched }
    }

    pub fn root(&self) -> Node {
        Node { depth: 0, in_play: (0..self.rules.len()).collect() }
    }

    /// The field that `node` examines; a leaf has none.
    pub fn field(&self, node: &Node) -> Option<FieldId> {
        self.order.get(node.depth).copied()
    }

    /// The edges that leave `node`, in ascending order of their labels.
    pub fn edges(&self, node: &Node) -> impl Iterator<Item = (Interval, Node)> + use<> {
        let mut edges = self.start(node);
        let (depth, unmatched) = (node.depth + 1, self.unmatched);
        std::iter::from_fn(move || {
            Some((edges.advance()?, Node { depth, in_play: edges.in_play().collect() }))
        })
        .filter(move |(_, child)| unmatched == Unmatched::Default || !child.in_play.is_empty())
    }

    /// Counts the leaves by visiting each, so it is for small policies.
    pub fn leaves(&self) -> u64 {
        self.leaves_below(&self.root())
    }

    fn leaves_below(&self, node: &Node) -> u64 {
        match self.order.len() - node.depth {
            0 => 1,
            // Most nodes are leaves, and counting them needs no lists of rules.
            1 => {
                let mut edges = self.start(node);
                let crowds = std::iter::from_fn(|| edges.advance().map(|_| edges.crowd()));
                crowds.filter(|crowd| self.unmatched == Unmatched::Default || *crowd > 0).count() as u64
            }
            _ => self.edges(node).map(|(_, child)| self.leaves_below(&child)).sum(),
        }
    }

    fn start(&self, node: &Node) -> Edges {
        let mut edges = Edges::default();
        if let Some(field) = self.field(node) {
            edges.start(&self.rules, &node.in_play, field, self.domains[field.0]);
        }
        edges
    }
}
