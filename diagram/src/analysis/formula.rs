//! The Min-One formula: what some leaves demand of the rules that are kept.
//!
//! Most rules are forced by one leaf or wanted by none. The rest fall into independent parts, and only those
//! go to the SAT solver.

use std::collections::BTreeMap;
use std::time::Instant;

use rustc_hash::FxHashMap;

use super::min_one::{Unfinished, optimum};
use super::{Label, Owner};

/// A rule in play at a leaf.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Term {
    pub owner: Owner,
    /// Whether it gives the leaf's packets what they get now.
    pub complies: bool,
}

/// Demands that the first term which is kept complies. The very first does.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Leaf {
    pub terms: Vec<Term>,
    /// Whether the demand is met if no term is kept: the default, or a forced rule, then decides.
    pub rest_complies: bool,
}

impl Leaf {
    /// Removes the terms that can make no difference.
    fn shorten(&mut self, forced: &[bool]) {
        if let Some(at) = self.terms.iter().position(|term| forced[term.owner.0]) {
            self.rest_complies = self.terms[at].complies;
            self.terms.truncate(at);
        }
        while self.terms.pop_if(|last| last.complies == self.rest_complies).is_some() {}
    }

    fn owners(&self) -> impl Iterator<Item = Owner> {
        self.terms.iter().map(|term| term.owner)
    }
}

pub struct Solution {
    /// Satisfies the formula.
    pub kept: Vec<bool>,
    /// As many as are kept, unless time ran out.
    pub lower_bound: usize,
}

pub struct Formula {
    /// By owner: whether every solution is known to keep it.
    forced: Vec<bool>,
    leaves: Vec<Leaf>,
    /// The optima of the parts of the last solution. Few parts change from one to the next.
    solved: FxHashMap<Vec<Leaf>, Vec<Owner>>,
}

impl Formula {
    pub fn new(owners: usize) -> Self {
        Self { forced: vec![false; owners], leaves: Vec::new(), solved: FxHashMap::default() }
    }

    /// Adds the leaf that has these rules in play, followed by the default.
    pub fn add(&mut self, in_play: &[Label]) {
        let complies = |label: &Label| label.meaning == in_play[0].meaning;
        let term = |label: &Label| Some(Term { owner: label.owner?, complies: complies(label) });
        let terms = in_play.iter().filter_map(term).collect();
        let mut leaf = Leaf { terms, rest_complies: in_play.last().is_some_and(complies) };
        leaf.shorten(&self.forced);
        self.leaves.push(leaf);
    }

    pub fn force(&mut self, owner: Owner) {
        self.forced[owner.0] = true;
    }

    pub fn forces(&self, owner: Owner) -> bool {
        self.forced[owner.0]
    }

    /// `known` satisfies the formula, and stands in for the parts that are not solved by `deadline`.
    pub fn solve(&mut self, known: &[bool], deadline: Option<Instant>) -> Solution {
        self.propagate();
        let mut kept = self.forced.clone();
        let mut lower_bound = kept.iter().filter(|kept| **kept).count();
        let mut solved = FxHashMap::default();
        for part in parts(self.without_unwanted(), known.len()) {
            match self.solved.remove(&part).map_or_else(|| optimum(&part, deadline), Ok) {
                Ok(owners) => {
                    lower_bound += owners.len();
                    owners.iter().for_each(|owner| kept[owner.0] = true);
                    solved.insert(part, owners);
                }
                Err(Unfinished { at_least }) => {
                    lower_bound += at_least;
                    part.iter().flat_map(Leaf::owners).for_each(|owner| kept[owner.0] = known[owner.0]);
                }
            }
        }
        self.solved = solved;
        Solution { kept, lower_bound }
    }

    /// Forces each rule that some leaf has no alternative to.
    fn propagate(&mut self) {
        self.leaves.sort_unstable();
        self.leaves.dedup();
        let mut is_settled = false;
        while !std::mem::replace(&mut is_settled, true) {
            // Later rules force earlier ones.
            for leaf in self.leaves.iter_mut().rev() {
                leaf.shorten(&self.forced);
                if let [only] = leaf.terms[..] {
                    self.forced[only.owner.0] = true;
                    is_settled = false;
                }
            }
            self.leaves.retain(|leaf| !leaf.terms.is_empty());
        }
    }

    /// The leaves without the rules that no optimum keeps. A rule is wanted if it complies at a leaf, ahead
    /// of something that does not and that is wanted or certain.
    fn without_unwanted(&self) -> Vec<Leaf> {
        let mut opposes = vec![Vec::new(); self.forced.len()];
        let mut queue = Vec::new();
        for (number, leaf) in self.leaves.iter().enumerate() {
            for (at, term) in leaf.terms.iter().enumerate().filter(|(_, term)| !term.complies) {
                opposes[term.owner.0].push((number, at));
            }
            queue.extend((!leaf.rest_complies).then_some((number, leaf.terms.len())));
        }
        let mut wanted = vec![false; self.forced.len()];
        let mut seen = vec![0; self.leaves.len()];
        while let Some((number, end)) = queue.pop() {
            for term in self.leaves[number].terms.get(seen[number]..end).unwrap_or_default() {
                if term.complies && !std::mem::replace(&mut wanted[term.owner.0], true) {
                    queue.extend(&opposes[term.owner.0]);
                }
            }
            seen[number] = seen[number].max(end);
        }
        let trim = |leaf: &Leaf| {
            let terms = leaf.terms.iter().copied().filter(|term| wanted[term.owner.0]).collect();
            let mut leaf = Leaf { terms, ..*leaf };
            leaf.shorten(&self.forced);
            (!leaf.terms.is_empty()).then_some(leaf)
        };
        self.leaves.iter().filter_map(trim).collect()
    }

    /// Splits the way from one solution to another into changes that satisfy the formula each by itself,
    /// and gives those that save rules. Later rules come first, so that of two equal rules the first stays.
    pub fn improvements(&self, from: &[bool], to: &[bool]) -> Vec<Vec<Owner>> {
        let differs = |owner: &Owner| from[owner.0] != to[owner.0];
        let always: Vec<bool> = from.iter().zip(to).map(|(from, to)| *from && *to).collect();
        let mut groups = Groups::new(from.len());
        for leaf in &self.leaves {
            let ever = leaf.terms.iter().copied().filter(|term| from[term.owner.0] || to[term.owner.0]);
            let mut at_stake = Leaf { terms: ever.collect(), ..*leaf };
            at_stake.shorten(&always);
            groups.join(at_stake.owners());
        }
        let mut changes = BTreeMap::<_, Vec<Owner>>::new();
        for owner in (0..from.len()).map(Owner).filter(differs) {
            changes.entry(groups.find(owner)).or_default().push(owner);
        }
        let saves =
            |change: &Vec<Owner>| 2 * change.iter().filter(|owner| from[owner.0]).count() > change.len();
        changes.into_values().rev().filter(saves).collect()
    }
}

/// Splits leaves into parts that share no rule, smallest first.
fn parts(mut leaves: Vec<Leaf>, owners: usize) -> Vec<Vec<Leaf>> {
    leaves.sort_unstable();
    leaves.dedup();
    let mut groups = Groups::new(owners);
    leaves.iter().for_each(|leaf| groups.join(leaf.owners()));
    let mut parts = BTreeMap::<_, Vec<Leaf>>::new();
    for leaf in leaves {
        parts.entry(groups.find(leaf.terms[0].owner)).or_default().push(leaf);
    }
    let mut parts: Vec<_> = parts.into_values().collect();
    parts.sort_by_key(Vec::len);
    parts
}

/// Disjoint sets of rules, each named by its last.
struct Groups(Vec<usize>);

impl Groups {
    fn new(owners: usize) -> Self {
        Self((0..owners).collect())
    }

    fn find(&mut self, Owner(mut at): Owner) -> usize {
        while self.0[at] != at {
            self.0[at] = self.0[self.0[at]];
            at = self.0[at];
        }
        at
    }

    fn join(&mut self, mut owners: impl Iterator<Item = Owner>) {
        let Some(first) = owners.next() else { return };
        for owner in owners {
            let (a, b) = (self.find(first), self.find(owner));
            self.0[a.min(b)] = a.max(b);
        }
    }
}
