//! The finished table: a header and every diagram's nodes, in one block that the kernel reads as it is.

use inplay_common::key::{Key, WORDS};
use inplay_common::table::{ENTRIES, Edge, Header, Leaf, MAX_DIAGRAMS, NODE_REACH, Repertoire};
use inplay_common::walk::{self, Found};

use rayon::prelude::*;

use super::build::Diagram;
use super::rivals::Rivals;
use super::rules::{InPlay, Rules};
use super::validate::{Invalid, Shape, validate};

/// A table that has passed validation.
#[derive(Debug, PartialEq, Eq)]
pub struct Table {
    words: Vec<u64>,
    shape: Shape,
    parts: Vec<Vec<Vec<usize>>>,
}

impl Table {
    /// The size of a table without nodes.
    pub const OVERHEAD: u64 = (size_of::<Header>() + NODE_REACH) as u64;

    /// The largest table, whatever the budget.
    pub const MAX_BYTES: u64 = inplay_common::table::MAX_BYTES as u64;

    pub(super) fn join(policies: &[Rules], diagrams: Vec<Vec<Diagram>>) -> Result<Self, Invalid> {
        let nodes: usize = diagrams.iter().flatten().map(|diagram| diagram.nodes.bytes()).sum();
        let mut words = vec![0u64; (Self::OVERHEAD as usize + nodes) / 8];
        for (word, guards) in words[..WORDS].iter_mut().enumerate() {
            *guards = policies.iter().fold(0, |all, rules| all | rules.guards[word]);
        }
        let cells: &mut [u32] = bytemuck::cast_slice_mut(&mut words);
        let (mut header, mut parts, mut end) = (Vec::new(), Vec::new(), size_of::<Header>() / 4);
        let mut diagrams = diagrams.into_iter();
        for entry in 0..ENTRIES {
            let mut own = diagrams.next().unwrap_or_default();
            own.retain(|diagram| !diagram.rules.is_empty());
            own.sort_by_key(|diagram| std::cmp::Reverse(diagram.rules.len()));
            parts.push(
                own.iter()
                    .map(|diagram| diagram.rules.iter().map(|rule| rule.rule as usize).collect())
                    .collect(),
            );
            let mut roots = [[Edge::to_leaf(Leaf::NONE).0; 2]; MAX_DIAGRAMS + 1];
            for root in &mut roots[..own.len()] {
                let (rules, diagram) = (&policies[entry], own.remove(0));
                let best = own
                    .iter()
                    .chain([&diagram])
                    .map(|diagram| rules.leaf(diagram.rules[0]))
                    .fold(Leaf::NONE, Leaf::min);
                let (nodes, edge) = diagram.nodes.relocate(
                    diagram.root,
                    end as u32 * 4,
                    &leaves(rules, &diagram.rules, &own),
                );
                cells[end..end + nodes.len()].copy_from_slice(&nodes);
                end += nodes.len();
                *root = [edge.0, Edge::to_leaf(best).0];
            }
            header.extend(roots.as_flattened());
            header
                .extend([Edge::to_leaf(policies.get(entry).map_or(Leaf::NONE, |rules| rules.default)).0, 0]);
        }
        cells[2 * WORDS..size_of::<Header>() / 4].copy_from_slice(&header);
        let highest = policies.iter().map(|rules| rules.default).max().unwrap_or(Leaf::NONE);
        Ok(Self { shape: validate(&words, highest)?, words, parts })
    }

    /// The table as the kernel takes it.
    pub fn words(&self) -> &[u64] {
        &self.words
    }

    pub fn bytes(&self) -> u64 {
        size_of_val(self.words()) as u64
    }

    pub fn nodes(&self) -> usize {
        self.shape.nodes
    }

    /// The most nodes that one lookup can visit.
    pub fn max_steps(&self) -> u32 {
        self.shape.max_steps
    }

    pub fn repertoire(&self) -> Repertoire {
        self.shape.repertoire
    }

    /// For each diagram of an entry, the positions of its rules in the policy.
    pub fn parts(&self, entry: usize) -> &[Vec<usize>] {
        &self.parts[entry]
    }

    /// Runs the kernel's walk on the host.
    pub fn lookup(&self, entry: usize, key: &Key) -> Found {
        walk::lookup(&self.words, self.max_steps(), entry, key)
            .expect("every walk of a validated table ends in a leaf")
    }
}

/// Each rule's leaf in the diagram of `own`, which a lookup walks before `later`.
fn leaves(rules: &Rules, own: &[InPlay], later: &[Diagram]) -> Vec<Leaf> {
    let rivals = Rivals::new(rules, later.iter().flat_map(|diagram| diagram.rules.iter().copied()));
    let unbeaten: Vec<&InPlay> = own.par_iter().filter(|rule| !rivals.may_beat(**rule)).collect();
    let mut leaves = rules.leaves.clone();
    for rule in unbeaten {
        leaves[rule.rule as usize] = rules.leaf(*rule).made_final();
    }
    leaves
}
