//! Finds the nodes of the diagram for one order of fields, without allocating their edges.
//!
//! As in the paper, a node is its set of rules in play. Going down, each level lists the distinct sets that
//! the level above leads to. A rule leaves a set when an earlier one has the same conditions left, or none.
//! Going up again, nodes whose edges turn out equal become one. A node's edges are kept as runs, so that
//! all this takes far less memory than the table that it counts.

use std::hash::BuildHasher;

use hashbrown::HashTable;
use rustc_hash::{FxBuildHasher, FxHashMap};

use super::partition::ClassId;
use super::rules::{Column, RuleId, Rules};
use super::{OverLimit, Work};

/// How many times smaller joining equal nodes is hoped to make a diagram, at most.
const JOINING: u64 = 8;

/// A node's number within its level. Below the last level, the value of a leaf.
pub type NodeId = u32;

/// The edges from the class `start` up to the next run's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Run {
    pub start: ClassId,
    pub child: NodeId,
}

pub struct Level {
    /// A position in [`Rules::columns`].
    pub column: usize,
    pub classes: u32,
    pub nodes: Lists<Run>,
}

pub struct Levels {
    pub levels: Vec<Level>,
    /// For each policy.
    pub roots: Vec<NodeId>,
}

impl Levels {
    /// `order` has positions in [`Rules::columns`], from the root down. The nodes may take `room` cells.
    pub fn new(rules: &Rules, order: &[usize], room: u64, work: &mut Work) -> Result<Self, OverLimit> {
        work.spend(rules.leaves.len() * order.len())?;
        let mut remainders = remainders(rules, order);
        let mut sets = InPlay::new(remainders.pop().unwrap_or_default());
        let roots =
            rules.policies.iter().map(|all| sets.number(all.clone(), work)).collect::<Result<_, _>>()?;
        let (mut levels, mut unjoined) = (Vec::new(), 0_u64);
        for (depth, &column) in order.iter().enumerate() {
            let parents = std::mem::replace(&mut sets, InPlay::new(remainders.pop().unwrap_or_default()));
            let (own, mut nodes) = (&rules.columns[column], Lists::default());
            let next = order.get(depth + 1).map(|next| &rules.columns[*next]);
            let (mut fork, mut owed) = (Fork::default(), 0);
            for in_play in parents.distinct.lists.iter() {
                let known = sets.distinct.lists.ends.len();
                fork.edges(own, in_play, &mut sets, &mut nodes, work)?;
                // A diagram that explodes is given up a level before its work is spent.
                let fresh = sets.distinct.lists.iter_from(known);
                owed += next.map_or(0, |next| fresh.map(|in_play| Fork::least_work(next, in_play)).sum());
                let is_varied = nodes.get(nodes.ends.len() as u32 - 1).len() > 1;
                unjoined += if is_varied { own.partition.classes.into() } else { 1 };
                if unjoined / JOINING > room || owed > work.0 {
                    return Err(OverLimit);
                }
            }
            levels.push(Level { column, classes: own.partition.classes, nodes });
        }
        let winners = sets.distinct.lists.iter().map(|in_play| rules.leaves[in_play[0] as usize].value());
        let reduced = Self { levels, roots }.reduced(winners.collect());
        if reduced.cells() <= room { Ok(reduced) } else { Err(OverLimit) }
    }

    /// Joins equal nodes, and drops the levels at which none varies. `renamed` has the leaves.
    fn reduced(self, mut renamed: Vec<NodeId>) -> Self {
        let mut levels = Vec::new();
        for level in self.levels.into_iter().rev() {
            let (mut distinct, mut runs) = (Distinct::default(), Vec::new());
            let numbers = level.nodes.iter().map(|node| {
                runs.clear();
                runs.extend(node.iter().map(|run| Run { child: renamed[run.child as usize], ..*run }));
                runs.dedup_by_key(|run| run.child);
                distinct.number(&runs)
            });
            renamed = numbers.collect();
            let nodes = distinct.lists;
            if nodes.iter().all(|node| node.len() == 1) {
                renamed.iter_mut().for_each(|node| *node = nodes.get(*node)[0].child);
            } else {
                levels.push(Level { nodes, ..level });
            }
        }
        levels.reverse();
        Self { levels, roots: self.roots.iter().map(|root| renamed[*root as usize]).collect() }
    }

    /// The edges that the nodes have if each level is a step.
    pub fn cells(&self) -> u64 {
        let cells = |level: &Level| -> u64 {
            level.nodes.iter().map(|node| if node.len() == 1 { 1 } else { u64::from(level.classes) }).sum()
        };
        self.levels.iter().map(cells).sum()
    }
}

/// Rules with the same number have the same conditions left, and those with zero have none.
type Remainders = Vec<u32>;

/// From below the last level up to the first.
fn remainders(rules: &Rules, order: &[usize]) -> Vec<Remainders> {
    let mut all = vec![vec![0; rules.leaves.len()]];
    for column in order.iter().rev() {
        let mut numbers = FxHashMap::from_iter([((None, 0), 0)]);
        let pairs = rules.columns[*column].sets.iter().zip(&all[all.len() - 1]);
        let level = pairs.map(|(set, below)| {
            let next = numbers.len() as u32;
            *numbers.entry((*set, *below)).or_insert(next)
        });
        all.push(level.collect());
    }
    all
}

/// The distinct sets of rules in play at one level.
struct InPlay {
    distinct: Distinct<RuleId>,
    remainders: Remainders,
    /// By remainder: the call of `number` that last met it.
    met: Vec<usize>,
    calls: usize,
    kept: Vec<RuleId>,
}

impl InPlay {
    fn new(remainders: Remainders) -> Self {
        let met = vec![0; remainders.len() + 1];
        Self { distinct: Distinct::default(), remainders, met, calls: 0, kept: Vec::new() }
    }

    /// The node for those of `rules` that can still win.
    fn number(&mut self, rules: impl Iterator<Item = RuleId>, work: &mut Work) -> Result<NodeId, OverLimit> {
        self.calls += 1;
        self.kept.clear();
        let mut seen = 0;
        for rule in rules {
            seen += 1;
            let remainder = self.remainders[rule as usize];
            if std::mem::replace(&mut self.met[remainder as usize], self.calls) != self.calls {
                self.kept.push(rule);
            }
            if remainder == 0 {
                break;
            }
        }
        work.spend(seen + 4)?;
        Ok(self.distinct.number(&self.kept))
    }
}

/// Room for finding the edges of one node after another.
#[derive(Default)]
struct Fork {
    /// The rules in play that do not examine the field.
    wide: Vec<RuleId>,
    /// Where the classes change rules.
    starts: Vec<ClassId>,
    /// For each of those runs, the rules in play that examine the field and match there.
    narrow: Vec<Vec<RuleId>>,
}

impl Fork {
    /// Adds the node for `in_play` to `nodes`, and its children to `below`.
    fn edges(
        &mut self,
        column: &Column,
        in_play: &[RuleId],
        below: &mut InPlay,
        nodes: &mut Lists<Run>,
        work: &mut Work,
    ) -> Result<(), OverLimit> {
        self.sort_out(column, in_play, work)?;
        let mut only_wide = None;
        for (&start, narrow) in self.starts.iter().zip(&mut self.narrow) {
            let child = match only_wide.filter(|_| narrow.is_empty()) {
                Some(child) => child,
                None => below.number(merged(&self.wide, narrow), work)?,
            };
            only_wide = only_wide.or(narrow.is_empty().then_some(child));
            narrow.clear();
            nodes.items.push(Run { start, child });
        }
        nodes.close();
        Ok(())
    }

    /// What [`Self::sort_out`] spends at least.
    fn least_work(column: &Column, in_play: &[RuleId]) -> usize {
        let ranges =
            |rule: &RuleId| column.sets[*rule as usize].map_or(0, |set| column.partition.members(set).len());
        in_play.len() + 5 * in_play.iter().map(ranges).sum::<usize>()
    }

    fn sort_out(&mut self, column: &Column, in_play: &[RuleId], work: &mut Work) -> Result<(), OverLimit> {
        let members = |rule: &RuleId| column.sets[*rule as usize].map(|set| column.partition.members(set));
        self.wide.clear();
        self.wide.extend(in_play.iter().filter(|rule| members(rule).is_none()));
        self.starts.clear();
        self.starts.push(0);
        for classes in in_play.iter().filter_map(members) {
            work.spend(4 * classes.len())?;
            self.starts.extend(classes.iter().flat_map(|range| [range.start, range.end]));
        }
        self.starts.sort_unstable();
        self.starts.dedup();
        self.starts.pop_if(|last| *last == column.partition.classes);
        self.narrow.resize_with(self.narrow.len().max(self.starts.len()), Vec::new);
        for rule in in_play {
            for range in members(rule).unwrap_or_default() {
                let [first, end] =
                    [range.start, range.end].map(|at| self.starts.partition_point(|it| *it < at));
                work.spend(end - first)?;
                self.narrow[first..end].iter_mut().for_each(|narrow| narrow.push(*rule));
            }
        }
        work.spend(in_play.len())
    }
}

fn merged<'a>(mut one: &'a [RuleId], mut other: &'a [RuleId]) -> impl Iterator<Item = RuleId> {
    std::iter::from_fn(move || {
        let is_first = other.first().is_none_or(|theirs| one.first().is_some_and(|ours| ours < theirs));
        if is_first { &mut one } else { &mut other }.split_off_first().copied()
    })
}

/// Lists that lie one after another.
pub struct Lists<T> {
    items: Vec<T>,
    ends: Vec<usize>,
}

impl<T> Default for Lists<T> {
    fn default() -> Self {
        Self { items: Vec::new(), ends: Vec::new() }
    }
}

impl<T> Lists<T> {
    pub fn get(&self, number: u32) -> &[T] {
        let start = number.checked_sub(1).map_or(0, |before| self.ends[before as usize]);
        &self.items[start..self.ends[number as usize]]
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &[T]> {
        self.iter_from(0)
    }

    fn iter_from(&self, first: usize) -> impl ExactSizeIterator<Item = &[T]> {
        (first as u32..self.ends.len() as u32).map(|number| self.get(number))
    }

    /// Makes a list of the items that were pushed since the last.
    fn close(&mut self) {
        self.ends.push(self.items.len());
    }
}

/// Lists, each stored once.
struct Distinct<T> {
    lists: Lists<T>,
    known: HashTable<(u64, u32)>,
}

impl<T> Default for Distinct<T> {
    fn default() -> Self {
        Self { lists: Lists::default(), known: HashTable::new() }
    }
}

impl<T: Copy + Eq + std::hash::Hash> Distinct<T> {
    fn number(&mut self, list: &[T]) -> u32 {
        let hash = FxBuildHasher.hash_one(list);
        if let Some((_, number)) = self.known.find(hash, |(_, number)| self.lists.get(*number) == list) {
            return *number;
        }
        let number = self.lists.ends.len() as u32;
        self.lists.items.extend_from_slice(list);
        self.lists.close();
        self.known.insert_unique(hash, (hash, number), |(hash, _)| *hash);
        number
    }
}
