//! The nodes of one diagram, already in the table's layout. Equal nodes are stored once, which reduces
//! the paper's tree to a graph.

use std::hash::BuildHasher;

use hashbrown::HashTable;
use inplay_common::key::WORDS;
use inplay_common::table::{Check, Edge, Hash, Index, Leaf, Prefixes, Repertoire, Test};
use rustc_hash::FxBuildHasher;

use super::checks::Comparison;

const CELL: usize = size_of::<Edge>();
const INDEX_CELLS: usize = size_of::<Index>() / CELL;
const HASH_CELLS: usize = size_of::<Hash>() / CELL;
const PREFIXES_CELLS: usize = size_of::<Prefixes>() / CELL;
const TEST_CELLS: usize = size_of::<Test>() / CELL;

/// The size of an index node with its edges, padded so that the next node is aligned.
pub const fn index_bytes(slots: usize) -> usize {
    (size_of::<Index>() + (slots + 1) * CELL).next_multiple_of(8)
}

/// Offsets count from the diagram's own start until [`Nodes::relocate`].
#[derive(Clone, Default)]
pub struct Nodes {
    cells: Vec<u32>,
    /// Every node, children before parents.
    all: Vec<Edge>,
    known: HashTable<Edge>,
}

impl Nodes {
    pub fn bytes(&self) -> usize {
        self.cells.len() * CELL
    }

    pub fn test(&mut self, Comparison { checks, prefixes }: Comparison, hit: Edge, miss: Edge) -> Edge {
        let offset = self.bytes() as u32;
        self.cells.extend_from_slice(&[hit.0, miss.0]);
        for check in checks {
            self.cells.extend_from_slice(bytemuck::cast_slice(&[check.low, check.high]));
        }
        if prefixes == Prefixes::ANY {
            return self.share(Edge::to_test(offset));
        }
        self.cells.extend_from_slice(bytemuck::cast_slice(&prefixes.0));
        self.share(Edge::to_long_test(offset))
    }

    /// `edges` has one edge for each slot.
    pub fn hash(&mut self, hash: Hash, edges: &[Edge]) -> Edge {
        let node = Edge::to_hash(self.bytes() as u32);
        self.cells.extend_from_slice(bytemuck::cast_slice([hash.masks, hash.multipliers].as_flattened()));
        self.cells.extend(edges.iter().map(|edge| edge.0));
        self.share(node)
    }

    /// `edges` has one edge for each slot, then the one for values outside them.
    pub fn index(&mut self, word: u8, index: Index, edges: &[Edge]) -> Edge {
        if edges.iter().all(|edge| *edge == edges[0]) {
            return edges[0];
        }
        let start = self.bytes();
        self.cells.extend_from_slice(bytemuck::cast_slice(&[index.low]));
        self.cells.extend([index.slots, u32::from_ne_bytes([index.raise, index.shift, 0, 0])]);
        self.cells.extend(edges.iter().map(|edge| edge.0));
        self.cells.resize((start + index_bytes(index.slots as usize)) / CELL, 0);
        self.share(Edge::to_index(start as u32, word))
    }

    /// Keeps the node that was just written, unless an equal one exists.
    fn share(&mut self, node: Edge) -> Edge {
        let cells = &self.cells;
        let content = |node: &Edge| (node.is_index(), node.word(), &cells[extent(cells, *node)]);
        let hash = |node: &Edge| FxBuildHasher.hash_one(content(node));
        let kept = *self
            .known
            .entry(hash(&node), |other| content(other) == content(&node), hash)
            .or_insert(node)
            .get();
        if kept == node {
            self.all.push(node);
        } else {
            self.cells.truncate(node.offset() as usize / CELL);
        }
        kept
    }

    /// Frees what only building needs.
    pub fn finish(&mut self) {
        self.known = HashTable::new();
    }

    /// The nodes' bytes and the edge to `root`, for a diagram that starts at byte `start` of the table.
    /// `leaves` has each rule's leaf.
    pub fn relocate(mut self, root: Edge, start: u32, leaves: &[Leaf]) -> (Vec<u32>, Edge) {
        let moved = |edge: Edge| match edge.leaf() {
            Some(Leaf::NONE) => edge,
            Some(placeholder) => Edge::to_leaf(leaves[placeholder.value() as usize]),
            None => edge.moved(start),
        };
        for node in self.all {
            let at = edges(&self.cells, node);
            self.cells[at].iter_mut().for_each(|cell| *cell = moved(Edge(*cell)).0);
        }
        (self.cells, moved(root))
    }
}

/// The cells that a node takes, without padding. Its fixed part must lie within `cells`.
pub fn extent(cells: &[u32], node: Edge) -> std::ops::Range<usize> {
    let start = node.offset() as usize / CELL;
    start..match node.is_test() {
        true if node.has_prefixes() => start + TEST_CELLS + PREFIXES_CELLS,
        true => start + TEST_CELLS,
        false => edges(cells, node).end,
    }
}

/// The cells that hold a node's edges.
pub fn edges(cells: &[u32], node: Edge) -> std::ops::Range<usize> {
    let start = node.offset() as usize / CELL;
    if node.is_test() {
        start..start + 2
    } else if node.is_hash() {
        let [masks, multipliers] =
            bytemuck::pod_read_unaligned(bytemuck::cast_slice(&cells[start..][..HASH_CELLS]));
        start + HASH_CELLS..start + HASH_CELLS + Hash { masks, multipliers }.slots()
    } else {
        let slots = cells[start + std::mem::offset_of!(Index, slots) / CELL] as usize;
        start + INDEX_CELLS..start + INDEX_CELLS + slots + 1
    }
}

/// What a lookup must be able to do at a node.
pub fn needs(cells: &[u32], node: Edge) -> Repertoire {
    if !node.is_test() {
        return if node.is_hash() { Repertoire::HASHES } else { Repertoire::default() };
    }
    let checks = &cells[edges(cells, node).end..][..size_of::<[Check; 2]>() / CELL];
    let checks: [[u64; 2]; 2] = bytemuck::pod_read_unaligned(bytemuck::cast_slice(checks));
    let is_usual = checks.map(|[_, high]| high as usize % WORDS) == [0, 1];
    let words = if is_usual { Repertoire::default() } else { Repertoire::ANY_WORDS };
    if node.has_prefixes() { words.with(Repertoire::LONG_TESTS) } else { words }
}
