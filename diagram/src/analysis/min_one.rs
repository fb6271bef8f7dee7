//! Min-One SAT for the formulas of leaves: keep as few rules as the clauses allow.
//!
//! Most rules are forced by one leaf or wanted by none. The rest fall into independent parts, and each part
//! goes to a SAT solver, in the core-guided way (OLL) that raises a lower bound until it is met.

use std::collections::BTreeMap;
use std::time::Instant;

use rustc_hash::{FxHashMap, FxHashSet};
use rustsat::encodings::card::{BoundUpper, BoundUpperIncremental, Totalizer};
use rustsat::instances::{BasicVarManager, Cnf};
use rustsat::solvers::{Solve, SolveIncremental, SolverResult};
use rustsat::types::{Lit, TernaryVal, Var};
use rustsat_batsat::BasicSolver;

use super::Owner;

/// If `when` is kept, or always if there is none, one of `any` must be kept.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Clause {
    when: Option<Owner>,
    any: Vec<Owner>,
}

impl Clause {
    pub fn new(when: Option<Owner>, mut any: Vec<Owner>) -> Self {
        any.sort_unstable();
        any.dedup();
        Self { when, any }
    }

    fn owners(&self) -> impl Iterator<Item = Owner> {
        self.when.into_iter().chain(self.any.iter().copied())
    }
}

pub struct Solution {
    /// Satisfies the formula.
    pub kept: Vec<bool>,
    /// As many as are kept, unless time ran out.
    pub lower_bound: usize,
}

#[derive(Default)]
pub struct Formula {
    clauses: FxHashSet<Clause>,
    /// The optima of the parts of the last solution. Few parts change from one to the next.
    solved: FxHashMap<Vec<Clause>, Vec<Owner>>,
}

impl Formula {
    pub fn extend(&mut self, clauses: Vec<Clause>) {
        self.clauses.extend(clauses);
    }

    /// `known` satisfies the formula, and stands in for the parts that are not solved by `deadline`.
    pub fn solve(&mut self, known: &[bool], deadline: Option<Instant>) -> Solution {
        let (mut kept, open) = simplify(self.clauses.iter().collect(), known.len());
        let mut lower_bound = kept.iter().filter(|kept| **kept).count();
        let mut solved = FxHashMap::default();
        for part in parts(open, known.len()) {
            match self.solved.remove(&part).map_or_else(|| optimum(&part, deadline), Ok) {
                Ok(owners) => {
                    lower_bound += owners.len();
                    owners.iter().for_each(|owner| kept[owner.0] = true);
                    solved.insert(part, owners);
                }
                Err(Unfinished { at_least }) => {
                    lower_bound += at_least;
                    part.iter().flat_map(Clause::owners).for_each(|owner| kept[owner.0] = known[owner.0]);
                }
            }
        }
        self.solved = solved;
        Solution { kept, lower_bound }
    }

    /// Splits the way from one solution to another into changes that satisfy the formula each by itself,
    /// and gives those that save rules. Later rules come first, so that of two equal rules the first stays.
    pub fn improvements(&self, from: &[bool], to: &[bool]) -> Vec<Vec<Owner>> {
        let differs = |owner: &Owner| from[owner.0] != to[owner.0];
        let mut groups = Groups::new(from.len());
        for clause in &self.clauses {
            let holds_throughout = clause.when.is_some_and(|when| !from[when.0] && !to[when.0])
                || clause.any.iter().any(|owner| from[owner.0] && to[owner.0]);
            if !holds_throughout {
                groups.join(clause.owners().filter(differs));
            }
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

/// Keeps the rules that are forced and removes those that no clause asks for. Gives the first, and the
/// clauses that are still open.
fn simplify(clauses: Vec<&Clause>, owners: usize) -> (Vec<bool>, Vec<Clause>) {
    let mut guarded = vec![Vec::new(); owners];
    let mut queue = Vec::new();
    for (at, clause) in clauses.iter().enumerate() {
        clause.when.map_or(&mut queue, |when| &mut guarded[when.0]).push(at);
    }
    let mut forced = vec![false; owners];
    while let Some(at) = queue.pop() {
        if let [only] = clauses[at].any[..]
            && !std::mem::replace(&mut forced[only.0], true)
        {
            queue.extend(&guarded[only.0]);
        }
    }

    // Only a chain of clauses from one that always applies can ask for a rule.
    let is_open = |clause: &Clause| !clause.any.iter().any(|owner| forced[owner.0]);
    let applies = |clause: &Clause| clause.when.is_none_or(|when| forced[when.0]);
    queue.extend((0..clauses.len()).filter(|at| applies(clauses[*at])));
    let mut asked = vec![false; owners];
    let mut open = Vec::new();
    while let Some(at) = queue.pop() {
        let clause = clauses[at];
        if is_open(clause) {
            open.push(Clause { when: clause.when.filter(|_| !applies(clause)), any: clause.any.clone() });
            for owner in &clause.any {
                if !std::mem::replace(&mut asked[owner.0], true) {
                    queue.extend(&guarded[owner.0]);
                }
            }
        }
    }
    (forced, open)
}

/// Splits clauses into parts that share no rule, smallest first.
fn parts(mut clauses: Vec<Clause>, owners: usize) -> Vec<Vec<Clause>> {
    clauses.sort_unstable();
    clauses.dedup();
    let mut groups = Groups::new(owners);
    clauses.iter().for_each(|clause| groups.join(clause.owners()));
    let mut parts = BTreeMap::<_, Vec<Clause>>::new();
    for clause in clauses {
        parts.entry(groups.find(clause.any[0])).or_default().push(clause);
    }
    let mut parts: Vec<_> = parts.into_values().collect();
    parts.sort_by_key(Vec::len);
    parts
}

/// The solver stopped, having shown that a part needs this many rules.
struct Unfinished {
    at_least: usize,
}

fn optimum(part: &[Clause], deadline: Option<Instant>) -> Result<Vec<Owner>, Unfinished> {
    if let [Clause { when: None, any }] = part {
        return Ok(vec![any[0]]);
    }
    let mut owners: Vec<Owner> = part.iter().flat_map(Clause::owners).collect();
    owners.sort_unstable();
    owners.dedup();
    let literal = |owner: &Owner| Lit::positive(owners.partition_point(|other| other < owner) as u32);
    let mut cnf = Cnf::new();
    for clause in part {
        cnf.add_clause(
            clause.when.iter().map(|when| !literal(when)).chain(clause.any.iter().map(literal)).collect(),
        );
    }
    let mut search = CoreSearch::new(owners.len() as u32, deadline);
    // Every part has a clause that always applies.
    search.run(cnf).ok_or(Unfinished { at_least: search.cores.max(1) })?;
    let is_kept = |owner: &&Owner| matches!(search.solver.lit_val(literal(owner)), Ok(TernaryVal::True));
    Ok(owners.iter().filter(is_kept).copied().collect())
}

/// Assumes that no rule is kept. Each contradiction costs one rule, and its assumptions give way to one that
/// allows one of them to fail.
struct CoreSearch {
    solver: BasicSolver,
    deadline: Option<Instant>,
    variables: BasicVarManager,
    /// Each with the sum and the bound that it stands for, if it is not about a single rule.
    assumptions: BTreeMap<Lit, Option<(usize, usize)>>,
    sums: Vec<Totalizer>,
    cores: usize,
}

impl CoreSearch {
    fn new(rules: u32, deadline: Option<Instant>) -> Self {
        let mut solver = BasicSolver::default();
        solver.batsat_mut().cb_mut().set_stop(move || is_past(deadline));
        Self {
            solver,
            deadline,
            variables: BasicVarManager::from_next_free(Var::new(rules)),
            assumptions: (0..rules).map(|rule| (Lit::negative(rule), None)).collect(),
            sums: Vec::new(),
            cores: 0,
        }
    }

    /// Leaves the solver with an optimum, or gives `None` if it stops before that.
    fn run(&mut self, cnf: Cnf) -> Option<()> {
        self.solver.add_cnf(cnf).ok()?;
        // Weakened assumptions wait until the others hold, so that disjoint contradictions are found first.
        let mut waiting = Vec::new();
        while !is_past(self.deadline) {
            let assumptions: Vec<Lit> = self.assumptions.keys().copied().collect();
            match self.solver.solve_assumps(&assumptions).ok()? {
                SolverResult::Interrupted => break,
                SolverResult::Sat if waiting.is_empty() => return Some(()),
                SolverResult::Sat => {
                    waiting.drain(..).try_for_each(|(sum, bound)| self.assume(sum, bound))?
                }
                SolverResult::Unsat => {
                    let core = self.core()?;
                    self.cores += 1;
                    for literal in &core {
                        waiting.extend(
                            self.assumptions.remove(&!*literal)?.map(|(sum, bound)| (sum, bound + 1)),
                        );
                    }
                    waiting.push((self.sums.len(), 1));
                    self.sums.push(core.into_iter().collect());
                }
            }
        }
        None
    }

    /// The negations of assumptions that cannot all hold. Asking again with only those often gives fewer.
    fn core(&mut self) -> Option<Vec<Lit>> {
        let mut core = self.solver.core().ok().filter(|core| !core.is_empty())?;
        while core.len() > 2 {
            let assumptions: Vec<Lit> = core.iter().map(|literal| !*literal).collect();
            if self.solver.solve_assumps(&assumptions).ok()? != SolverResult::Unsat {
                break;
            }
            let smaller = self.solver.core().ok()?;
            if smaller.len() == core.len() {
                break;
            }
            core = smaller;
        }
        Some(core)
    }

    /// Assumes that at most `bound` literals of a sum hold.
    fn assume(&mut self, sum: usize, bound: usize) -> Option<()> {
        let mut cnf = Cnf::new();
        self.sums[sum].encode_ub_change(bound..=bound, &mut cnf, &mut self.variables).ok()?;
        self.solver.add_cnf(cnf).ok()?;
        let literals = self.sums[sum].enforce_ub(bound).ok()?;
        self.assumptions.extend(literals.into_iter().map(|literal| (literal, Some((sum, bound)))));
        Some(())
    }
}

fn is_past(deadline: Option<Instant>) -> bool {
    deadline.is_some_and(|deadline| Instant::now() >= deadline)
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
