//! Builds one diagram from the root down. As in the paper, a node is determined by its rules in play;
//! unlike there, each node picks the field that parts its rules best.

use std::hash::{BuildHasher, Hash, Hasher};

use hashbrown::HashTable;
use inplay_common::table::{Edge, Leaf};
use rustc_hash::FxBuildHasher;
use smallvec::SmallVec;

use super::checks::{Bounds, Checker, Comparison};
use super::cut::{Change, Cut};
use super::nodes::Nodes;
use super::rules::{Axes, AxisId, InPlay, Rules};
use super::scatter::{Placed, Scatter};
use super::split::Split;
use super::{Resource, TooLarge};
use crate::Interval;

/// The longest run of test nodes that is weighed against a cut.
const MAX_TESTS: usize = 8;
/// The steps that a scatter must save over a cut, which settles what it looks at and is quicker to take.
const SCATTER_MARGIN: f32 = 0.1;
/// How many of the first rules in play are tried as hiding a later one.
const HIDERS: usize = 8;
/// The most rules in play that are remembered, or listed for the children of one node.
const MAX_LISTED: usize = 16 << 20;

/// How to trade bytes for steps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Style {
    /// Each node picks its field. It has about `density` slots for each interval, and up to `tests` test
    /// nodes in a row are taken without looking for a cut. With `scatters` it may hash instead.
    Greedy { density: usize, tests: usize, scatters: bool },
    /// The paper's construction: fields in a fixed order and no test nodes. Its size is bounded by g.
    Ordered,
}

/// What a build may use.
#[derive(Clone, Copy, Debug)]
pub struct Allowance {
    pub bytes: usize,
    /// Counted in rules in play looked at.
    pub work: usize,
}

#[derive(Clone)]
pub struct Diagram {
    pub nodes: Nodes,
    pub root: Edge,
    /// The rules that it answers for, as in play at the root.
    pub rules: Vec<InPlay>,
    /// The few rules that it copied most.
    pub worst: Vec<InPlay>,
}

/// A node that was built, with the ranges of `Builder::listed` and `Builder::cells` that determine it.
struct Built {
    hash: u64,
    in_play: (u32, u32),
    cell: u32,
    edge: Edge,
}

pub struct Builder<'a> {
    rules: &'a Rules<'a>,
    checker: Checker,
    style: Style,
    split: Split,
    left: &'a mut Allowance,
    nodes: Nodes,
    /// The packets that reach the current node.
    cell: Vec<Interval>,
    built: HashTable<Built>,
    listed: Vec<InPlay>,
    cells: Vec<Interval>,
    scratch: Vec<Change>,
}

impl<'a> Builder<'a> {
    pub fn new(rules: &'a Rules, style: Style, split: Split, left: &'a mut Allowance) -> Self {
        Self {
            rules,
            checker: Checker::new(&rules.guards),
            style,
            split,
            left,
            nodes: Nodes::default(),
            cell: rules.whole(),
            built: HashTable::new(),
            listed: Vec::new(),
            cells: Vec::new(),
            scratch: Vec::new(),
        }
    }

    /// The diagram of `in_play` and the rules that it evicted. What it uses is taken from the allowance.
    pub fn build(mut self, in_play: &[InPlay]) -> Result<(Diagram, Vec<InPlay>), TooLarge> {
        let root = self.node(&mut in_play.to_vec(), None).and_then(|root| self.spend(0).map(|()| root));
        let worst = self.split.worst(in_play);
        let root = root.map_err(|exhausted| TooLarge {
            exhausted,
            culprits: worst.iter().map(|rule| self.rules.leaf(*rule)).collect(),
        })?;
        self.left.bytes -= self.nodes.bytes();
        self.nodes.finish();
        let (evicted, rules) = in_play.iter().partition(|rule| self.split.is_evicted(**rule));
        Ok((Diagram { nodes: self.nodes, root, rules, worst }, evicted))
    }

    /// The node for `in_play`, below a cut on `parent`.
    fn node(&mut self, in_play: &mut [InPlay], parent: Option<AxisId>) -> Result<Edge, Resource> {
        self.spend(in_play.len() + 1)?;
        let in_play = self.unhidden(in_play);
        let (open, otherwise) = match in_play {
            [open @ .., last] if last.open.is_empty() => (open, last.placeholder()),
            _ => (in_play, Leaf::NONE),
        };
        let otherwise = Edge::to_leaf(otherwise);
        if open.is_empty() {
            return Ok(otherwise);
        }
        if let Style::Greedy { tests, .. } = self.style
            && let Some(run) = self.run_of_tests(open, tests)
        {
            return Ok(self.tests(&run, otherwise));
        }
        let hash = self.hash(in_play);
        if let Some(built) = self.built.find(hash, |built| self.is_same(built, in_play)) {
            return Ok(built.edge);
        }
        let edge = self.new_node(in_play, open.len(), otherwise, parent)?;
        self.remember(hash, in_play, edge);
        Ok(edge)
    }

    fn new_node(
        &mut self,
        in_play: &[InPlay],
        open: usize,
        otherwise: Edge,
        parent: Option<AxisId>,
    ) -> Result<Edge, Resource> {
        let (rules, axes) = (self.rules, Axes::open_in(in_play));
        let Style::Greedy { density, scatters, .. } = self.style else {
            let first = axes.iter().next().expect("some rule is open");
            return self.index(Cut::new(rules, in_play, first, self.cell[first], 0), in_play);
        };
        let weights: Vec<u32> =
            in_play[..open].iter().map(|rule| rules.weight(*rule, &self.cell) as u32).collect();
        let weight: usize = weights.iter().map(|weight| *weight as usize).sum();

        // While a field is half decided, nothing below can be shared with the node's siblings. If most of
        // the weight is theirs too, finish the field first.
        let mut candidates: SmallVec<[AxisId; 16]> = axes.iter().collect();
        if let Some(axis) = parent.filter(|axis| axes.contains(*axis)) {
            let own = in_play.iter().filter(|rule| rule.open.contains(axis));
            let intervals: usize =
                own.clone().map(|rule| rules.within(*rule, axis, self.cell[axis]).len()).sum();
            if weight > 2 * intervals + 3 {
                let (front, rest) = in_play.split_at(own.count());
                if !Axes::open_in(rest).contains(axis)
                    && let Some(run) = self.run_of_tests(front, 2)
                {
                    let rest = self.node(&mut rest.to_vec(), None)?;
                    return Ok(self.tests(&run, rest));
                }
                candidates = smallvec::smallvec![axis];
            }
        }

        let mut best: Option<(f32, Cut)> = None;
        for axis in candidates {
            let cut = Cut::new(rules, in_play, axis, self.cell[axis], density);
            self.spend(open + cut.slots / 4)?;
            let cost = cut.cost(rules, &in_play[..open], &weights, &self.split, &mut self.scratch);
            if best.is_none_or(|(best, ..)| cost < best) {
                best = Some((cost, cut));
            }
        }
        let (cost, mut cut) = best.expect("some rule is open");
        let scatter = if scatters && weight <= 2 * open {
            self.scatter(&in_play[..open], cost, density)?
        } else {
            None
        };
        if let Some(run) = self.run_of_tests(&in_play[..open], MAX_TESTS)
            && run.expected_steps() <= 1.0 + scatter.as_ref().map_or(cost, |(cost, _)| *cost)
        {
            return Ok(self.tests(&run, otherwise));
        }
        if let Some((_, placed)) = scatter {
            return self.hash_node(placed, in_play, open);
        }
        if let Some(threshold) = cut.threshold(rules, in_play) {
            return self.comparison(cut, threshold, in_play);
        }
        cut.thin(rules, in_play, density);
        self.index(cut, in_play)
    }

    /// A scatter of `open` with its cost, if that is clearly below `to_beat`.
    fn scatter(
        &mut self,
        open: &[InPlay],
        to_beat: f32,
        density: usize,
    ) -> Result<Option<(f32, Placed)>, Resource> {
        if to_beat <= 1.0 + SCATTER_MARGIN {
            return Ok(None);
        }
        let (best, looked_at) = Scatter::best(self.rules, open, &self.cell, &self.split);
        self.spend(open.len() * looked_at / 4)?;
        let best = best.filter(|(cost, _)| cost + SCATTER_MARGIN < to_beat);
        Ok(best.and_then(|(cost, scatter)| Some((cost, scatter.place(density / 2 + 1)?))))
    }

    /// The first `open` of `in_play` were placed.
    fn hash_node(&mut self, placed: Placed, in_play: &[InPlay], open: usize) -> Result<Edge, Resource> {
        let children = || placed.slots.chunk_by(|a, b| a.0 == b.0);
        let count = children().count();
        let mut everywhere: Vec<InPlay> = placed.everywhere.iter().map(|at| in_play[*at as usize]).collect();
        everywhere.iter().for_each(|rule| self.split.copy(*rule, count));
        everywhere.retain(|rule| !self.split.is_evicted(*rule));
        everywhere.extend(&in_play[open..]);
        self.spend(count * everywhere.len() + placed.hash.slots() / 4)?;
        let mut edges = vec![self.node(&mut everywhere.clone(), None)?; placed.hash.slots()];
        let mut own = Vec::new();
        for child in children() {
            own.clear();
            own.extend(child.iter().map(|(_, at)| in_play[*at as usize]).chain(everywhere.iter().copied()));
            own.sort_by_key(|rule| rule.rule);
            edges[child[0].0 as usize] = self.node(&mut own, None)?;
        }
        Ok(self.nodes.hash(placed.hash, &edges))
    }

    /// A test node that divides the cell on the cut's axis, with `threshold` starting the upper part.
    fn comparison(&mut self, cut: Cut, threshold: u128, in_play: &[InPlay]) -> Result<Edge, Resource> {
        let (axis, whole) = (cut.axis, self.cell[cut.axis]);
        let (lower, upper) = (Interval::new(whole.low, threshold - 1), Interval::new(threshold, whole.high));
        let mut child = |part: Interval| {
            self.cell[axis] = part;
            let mut own: Vec<InPlay> =
                in_play.iter().filter_map(|rule| self.rules.narrowed(*rule, axis, part)).collect();
            self.node(&mut own, Some(axis))
        };
        let (hit, miss) = (child(lower)?, child(upper)?);
        self.cell[axis] = whole;
        let mut bounds = Bounds::new();
        self.checker.bound(&mut bounds, cut.lane, cut.digits(lower));
        Ok(if hit == miss { hit } else { self.nodes.test(self.checker.comparisons(&bounds)[0], hit, miss) })
    }

    fn index(&mut self, cut: Cut, in_play: &[InPlay]) -> Result<Edge, Resource> {
        let limit = self.left.work.min(MAX_LISTED);
        let (mut children, listed) =
            cut.children(self.rules, in_play, &mut self.split, limit).ok_or(Resource::Work)?;
        self.spend(listed + cut.slots / 4)?;
        let mut closed: Vec<InPlay> =
            in_play.iter().filter(|rule| !rule.open.contains(cut.axis)).copied().collect();
        let whole = self.cell[cut.axis];
        let is_reached = cut.values(0).low > whole.low || cut.values(cut.slots - 1).high < whole.high;
        let outside = if is_reached { self.node(&mut closed, None)? } else { Edge::to_leaf(Leaf::NONE) };
        let mut edges = vec![outside; cut.slots + 1];
        for (slots, in_play) in children.iter_mut() {
            // A child with several slots has no rule open on this axis, so its first slot stands for all.
            self.cell[cut.axis] = cut.values(slots.start);
            edges[slots].fill(self.node(in_play, Some(cut.axis))?);
        }
        self.cell[cut.axis] = whole;
        if !is_reached {
            edges[cut.slots] = edges[0];
        }
        Ok(self.nodes.index(cut.lane.word, cut.index(), &edges))
    }

    /// Drops the rules that cannot win here because one of the first matches all of their packets.
    fn unhidden<'l>(&self, in_play: &'l mut [InPlay]) -> &'l [InPlay] {
        let mut kept = 0;
        for at in 0..in_play.len() {
            let rule = in_play[at];
            if !self.split.is_evicted(rule)
                && !in_play[..kept.min(HIDERS)].iter().any(|earlier| self.hides(*earlier, rule))
            {
                in_play[kept] = rule;
                kept += 1;
                if rule.open.is_empty() {
                    break;
                }
            }
        }
        &in_play[..kept]
    }

    fn hides(&self, earlier: InPlay, later: InPlay) -> bool {
        earlier.open.is_subset(later.open)
            && earlier.open.iter().all(|axis| {
                let cell = self.cell[axis];
                match (self.rules.within(earlier, axis, cell), self.rules.within(later, axis, cell)) {
                    ([outer], [first, .., last]) | ([outer], [first @ last]) => {
                        outer.low <= first.low.max(cell.low) && last.high.min(cell.high) <= outer.high
                    }
                    (outer, inner) => std::ptr::eq(outer, inner),
                }
            })
    }

    /// The boxes of `open`, if they take at most `limit` test nodes.
    fn run_of_tests(&self, open: &[InPlay], limit: usize) -> Option<Run> {
        if open.len() > limit {
            return None;
        }
        let mut run = Run::default();
        for rule in open {
            for bounds in self.checker.boxes(self.rules, *rule, &self.cell)? {
                let comparisons = self.checker.comparisons(&bounds);
                run.nodes += comparisons.len();
                run.boxes.push((comparisons, rule.placeholder()));
            }
        }
        // One box is always best tested, however many words it has.
        (run.nodes <= limit || run.boxes.len() == 1).then_some(run)
    }

    fn tests(&mut self, run: &Run, otherwise: Edge) -> Edge {
        run.boxes.iter().rev().fold(otherwise, |miss, (comparisons, leaf)| {
            comparisons.iter().rev().fold(Edge::to_leaf(*leaf), |hit, it| self.nodes.test(*it, hit, miss))
        })
    }

    fn spend(&mut self, work: usize) -> Result<(), Resource> {
        self.left.work = self.left.work.checked_sub(work).ok_or(Resource::Work)?;
        if self.nodes.bytes() > self.left.bytes { Err(Resource::Memory) } else { Ok(()) }
    }

    /// The part of the cell that matters to `in_play`.
    fn open_cell(&self, in_play: &[InPlay]) -> impl Iterator<Item = Interval> {
        Axes::open_in(in_play).iter().map(|axis| self.cell[axis])
    }

    fn hash(&self, in_play: &[InPlay]) -> u64 {
        let mut hasher = FxBuildHasher.build_hasher();
        in_play.hash(&mut hasher);
        self.open_cell(in_play).for_each(|interval| interval.hash(&mut hasher));
        hasher.finish()
    }

    fn is_same(&self, built: &Built, in_play: &[InPlay]) -> bool {
        self.listed[built.in_play.0 as usize..built.in_play.1 as usize] == *in_play
            && self.open_cell(in_play).zip(&self.cells[built.cell as usize..]).all(|(a, b)| a == *b)
    }

    fn remember(&mut self, hash: u64, in_play: &[InPlay], edge: Edge) {
        if self.listed.len() + 4 * self.cells.len() > MAX_LISTED {
            return;
        }
        let (start, cell) = (self.listed.len() as u32, self.cells.len() as u32);
        self.listed.extend_from_slice(in_play);
        self.cells.extend(Axes::open_in(in_play).iter().map(|axis| self.cell[axis]));
        let built = Built { hash, in_play: (start, self.listed.len() as u32), cell, edge };
        self.built.insert_unique(hash, built, |built| built.hash);
    }
}

/// Boxes to test one after another, each with the leaf for a packet in it.
#[derive(Default)]
struct Run {
    boxes: SmallVec<[(SmallVec<[Comparison; 1]>, Leaf); 2]>,
    nodes: usize,
}

impl Run {
    /// Between a packet that matches a box picked at random and one that matches none.
    fn expected_steps(&self) -> f32 {
        0.3 + 0.7 * self.nodes as f32
    }
}
