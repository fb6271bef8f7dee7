//! Checks a table from its bytes alone, before anything trusts it: every edge leads to a whole node at a
//! lower offset or to a leaf that exists, the diagrams are in the order that lets a lookup skip them, and no
//! lookup is longer than the kernel allows.

use inplay_common::key::WORDS;
use inplay_common::table::{Edge, Entry, Header, Leaf, MAX_DIAGRAMS, MAX_STEPS, NODE_REACH, Repertoire};

use super::nodes::{edges, extent, needs};

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Invalid {
    #[error("an edge leads to byte {0}, where no earlier node is")]
    Edge(u32),
    #[error("leaf {} is out of range", .0.value())]
    Leaf(Leaf),
    #[error("its diagrams are not in the order of their best rules")]
    Order,
    #[error("a lookup could take more than {MAX_STEPS} steps")]
    Steps,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Shape {
    pub nodes: usize,
    pub max_steps: u32,
    pub repertoire: Repertoire,
}

/// `highest` is the highest leaf that may occur, apart from [`Leaf::NONE`].
pub fn validate(words: &[u64], highest: Leaf) -> Result<Shape, Invalid> {
    let cells: &[u32] = bytemuck::cast_slice(words);
    let mut visitor = Visitor {
        cells,
        heights: vec![0; words.len()],
        nodes: 0,
        highest,
        repertoire: Repertoire::default(),
    };
    let end = size_of_val(words).saturating_sub(NODE_REACH) as u32;
    let mut max_steps = 0;
    for entry in cells[2 * WORDS..size_of::<Header>() / 4].chunks(size_of::<Entry>() / 4) {
        let (mut steps, mut previous) = (0, Leaf::new(0));
        for root in entry.chunks(2).take(MAX_DIAGRAMS) {
            let best = Edge(root[1]).leaf().filter(|best| *best >= previous).ok_or(Invalid::Order)?;
            steps += visitor.height(Edge(root[0]), end, 0)?;
            previous = best;
        }
        max_steps = max_steps.max(steps);
    }
    if max_steps > MAX_STEPS {
        Err(Invalid::Steps)
    } else {
        Ok(Shape { nodes: visitor.nodes, max_steps, repertoire: visitor.repertoire })
    }
}

struct Visitor<'a> {
    cells: &'a [u32],
    /// By word: the longest path from the node that starts there, or zero if none was seen.
    heights: Vec<u16>,
    nodes: usize,
    highest: Leaf,
    repertoire: Repertoire,
}

impl Visitor<'_> {
    /// The longest path from `edge`, whose node must end at or before byte `end`.
    fn height(&mut self, edge: Edge, end: u32, depth: u32) -> Result<u32, Invalid> {
        if let Some(leaf) = edge.leaf() {
            return if leaf == Leaf::NONE || leaf <= self.highest { Ok(0) } else { Err(Invalid::Leaf(leaf)) };
        }
        let offset = edge.offset();
        let is_placed = (size_of::<Header>() as u32..end).contains(&offset);
        if !is_placed || extent(self.cells, edge).end > end as usize / 4 {
            return Err(Invalid::Edge(offset));
        }
        if depth >= MAX_STEPS {
            return Err(Invalid::Steps);
        }
        let word = offset as usize / 8;
        if self.heights[word] == 0 {
            let mut below = 0;
            for same in self.cells[edges(self.cells, edge)].chunk_by(|a, b| a == b) {
                below = below.max(self.height(Edge(same[0]), offset, depth + 1)?);
            }
            self.heights[word] = (below + 1).min(MAX_STEPS + 1) as u16;
            self.nodes += 1;
            self.repertoire = self.repertoire.with(needs(self.cells, edge));
        }
        Ok(self.heights[word].into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const START: u32 = size_of::<Header>() as u32;
    const TEST: u32 = NODE_REACH as u32;

    /// A table whose one diagram is a run of test nodes, each with the `hit` and `miss` given; the last is the root.
    fn table(tests: &[[Edge; 2]]) -> Vec<u64> {
        let mut cells = vec![Edge::to_leaf(Leaf::NONE).0; START as usize / 4];
        cells[2 * WORDS] = Edge::to_test(START + TEST * (tests.len() as u32 - 1)).0;
        for [hit, miss] in tests {
            cells.extend([hit.0, miss.0, 0, 0, 0, 0, 0, 0, 0, 0]);
        }
        cells.extend([0; NODE_REACH / 4]);
        cells.chunks(2).map(|pair| bytemuck::cast([pair[0], pair[1]])).collect()
    }

    fn leaf(value: u32) -> Edge {
        Edge::to_leaf(Leaf::new(value))
    }

    fn run(length: u32) -> Vec<u64> {
        let miss = |at: u32| at.checked_sub(1).map_or(leaf(1), |before| Edge::to_test(START + TEST * before));
        table(&(0..length).map(|at| [leaf(0), miss(at)]).collect::<Vec<_>>())
    }

    #[test]
    fn the_longest_lookup_is_measured_and_limited() {
        let highest = Leaf::new(1);
        assert_eq!(validate(&run(3), highest).map(|shape| (shape.nodes, shape.max_steps)), Ok((3, 3)));
        assert_eq!(validate(&run(MAX_STEPS), highest).map(|shape| shape.max_steps), Ok(MAX_STEPS));
        assert_eq!(validate(&run(MAX_STEPS + 1), highest), Err(Invalid::Steps));
    }

    #[test]
    fn stray_edges_and_leaves_are_refused() {
        let with_miss = |miss| validate(&table(&[[leaf(0), miss]]), Leaf::new(1));
        assert_eq!(with_miss(Edge::to_test(START)), Err(Invalid::Edge(START)), "a cycle");
        assert_eq!(with_miss(Edge::to_test(8)), Err(Invalid::Edge(8)), "into the header");
        assert_eq!(with_miss(Edge::to_index(1 << 20, 0)), Err(Invalid::Edge(1 << 20)), "past the end");
        assert_eq!(with_miss(leaf(2)), Err(Invalid::Leaf(Leaf::new(2))));
    }
}
