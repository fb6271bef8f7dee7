//! Min-One SAT for a set of leaves: keep as few rules as they allow.
//!
//! A leaf is the paper's nested formula, `x3 or (not x7 and (x13 or ...))`, with a variable for each bracket.
//! Thousands of leaves end in the same few wide rules, so equal brackets share their variable, and rules
//! that do nothing but stand before the same brackets become one, with a weight. The search is core-guided
//! (OLL): it raises a lower bound until a solution meets it.

use std::collections::BTreeMap;
use std::time::Instant;

use rustc_hash::FxHashMap;
use rustsat::encodings::card::{BoundUpper, BoundUpperIncremental, Totalizer};
use rustsat::instances::{BasicVarManager, Cnf, ManageVars};
use rustsat::solvers::{Solve, SolveIncremental, SolverResult};
use rustsat::types::{Lit, TernaryVal};
use rustsat_batsat::BasicSolver;

use super::Owner;
use super::formula::{Leaf, Term};

/// The solver stopped, having shown that the leaves need this many rules.
pub struct Unfinished {
    pub at_least: usize,
}

/// The fewest rules that satisfy `leaves`, each of which has a term.
pub fn optimum(leaves: &[Leaf], deadline: Option<Instant>) -> Result<Vec<Owner>, Unfinished> {
    if let [Leaf { terms, rest_complies: false }] = leaves {
        return Ok(vec![terms[0].owner]);
    }
    let Encoding { cnf, variables, choices, .. } = Encoding::new(leaves);
    let mut search = CoreSearch::new(variables, deadline);
    for (kept, owners) in &choices {
        search.assumptions.insert(!*kept, Assumption { weight: owners.len(), bounds: None });
    }
    search.run(cnf).ok_or(Unfinished { at_least: search.cost })?;
    let is_kept = |kept: &Lit| matches!(search.solver.lit_val(*kept), Ok(TernaryVal::True));
    Ok(choices.into_iter().filter(|(kept, _)| is_kept(kept)).flat_map(|(_, owners)| owners).collect())
}

#[derive(Default)]
struct Encoding {
    cnf: Cnf,
    variables: BasicVarManager,
    /// Each variable that keeps rules, with those rules.
    choices: Vec<(Lit, Vec<Owner>)>,
    /// The variables of the rules that are within some bracket.
    inner: FxHashMap<Owner, Lit>,
    /// By its first term and the bracket after that.
    brackets: FxHashMap<(Term, Lit), Lit>,
}

impl Encoding {
    fn new(leaves: &[Leaf]) -> Self {
        let mut encoding = Self::default();
        let truth = encoding.variables.new_lit();
        encoding.cnf.add_unit(truth);
        let mut after_first = BTreeMap::<Owner, Vec<Lit>>::new();
        for leaf in leaves {
            let end = if leaf.rest_complies { truth } else { !truth };
            let rest = leaf.terms[1..].iter().rev().fold(end, |rest, term| encoding.bracket(*term, rest));
            after_first.entry(leaf.terms[0].owner).or_default().push(rest);
        }
        let mut alike = BTreeMap::<Vec<Lit>, Vec<Owner>>::new();
        for (owner, mut brackets) in after_first {
            if let Some(kept) = encoding.inner.get(&owner) {
                brackets.iter().for_each(|bracket| encoding.cnf.add_binary(*kept, *bracket));
            } else {
                brackets.sort_unstable();
                alike.entry(brackets).or_default().push(owner);
            }
        }
        for (brackets, owners) in alike {
            let kept = encoding.variables.new_lit();
            brackets.iter().for_each(|bracket| encoding.cnf.add_binary(kept, *bracket));
            encoding.choices.push((kept, owners));
        }
        encoding
    }

    /// A variable that implies the formula which starts with `term` and goes on with `rest`.
    fn bracket(&mut self, term: Term, rest: Lit) -> Lit {
        *self.brackets.entry((term, rest)).or_insert_with(|| {
            let kept = *self.inner.entry(term.owner).or_insert_with(|| {
                let kept = self.variables.new_lit();
                self.choices.push((kept, vec![term.owner]));
                kept
            });
            let holds = self.variables.new_lit();
            if term.complies {
                self.cnf.add_ternary(!holds, kept, rest);
            } else {
                self.cnf.add_binary(!holds, !kept);
                self.cnf.add_binary(!holds, rest);
            }
            holds
        })
    }
}

/// At most `most` literals of a sum hold.
#[derive(Clone, Copy)]
struct Bound {
    sum: usize,
    most: usize,
}

struct Assumption {
    /// How many rules it costs if it fails.
    weight: usize,
    /// What it says, unless it is that some rules are removed.
    bounds: Option<Bound>,
}

/// Assumes that no rule is kept. Each contradiction has a cost, and its assumptions give way to one that
/// allows one of them to fail.
struct CoreSearch {
    solver: BasicSolver,
    deadline: Option<Instant>,
    variables: BasicVarManager,
    assumptions: BTreeMap<Lit, Assumption>,
    sums: Vec<Totalizer>,
    cost: usize,
}

impl CoreSearch {
    fn new(variables: BasicVarManager, deadline: Option<Instant>) -> Self {
        let mut solver = BasicSolver::default();
        solver.batsat_mut().cb_mut().set_stop(move || is_past(deadline));
        Self { solver, deadline, variables, assumptions: BTreeMap::new(), sums: Vec::new(), cost: 0 }
    }

    /// Leaves the solver with an optimum, or gives `None` if it stops before that.
    fn run(&mut self, cnf: Cnf) -> Option<()> {
        self.solver.add_cnf(cnf).ok()?;
        // Light assumptions wait until the heavy ones hold, and weakened ones until the others do. So the
        // contradictions that cost most are found first, and they overlap little.
        let mut least_weight = self.assumptions.values().map(|assumption| assumption.weight).max()?;
        let mut weakened = Vec::new();
        while !is_past(self.deadline) {
            let heavy = self.assumptions.iter().filter(|(_, assumption)| assumption.weight >= least_weight);
            let literals: Vec<Lit> = heavy.map(|(literal, _)| *literal).collect();
            match self.solver.solve_assumps(&literals).ok()? {
                SolverResult::Interrupted => break,
                SolverResult::Sat if !weakened.is_empty() => {
                    weakened.drain(..).try_for_each(|(bound, weight)| self.assume(bound, weight))?;
                }
                SolverResult::Sat if literals.len() == self.assumptions.len() => return Some(()),
                SolverResult::Sat => least_weight /= 2,
                SolverResult::Unsat => {
                    let core = self.core()?;
                    weakened.extend(self.pay(core)?);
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

    /// Moves the weight that the assumptions of a core have in common to the cost, and gives what replaces it.
    fn pay(&mut self, core: Vec<Lit>) -> Option<Vec<(Bound, usize)>> {
        let weight =
            core.iter().filter_map(|literal| Some(self.assumptions.get(&!*literal)?.weight)).min()?;
        self.cost += weight;
        let mut weakened = Vec::new();
        for literal in &core {
            let assumption = self.assumptions.get_mut(&!*literal)?;
            weakened.extend(assumption.bounds.map(|bound| (Bound { most: bound.most + 1, ..bound }, weight)));
            assumption.weight -= weight;
            if assumption.weight == 0 {
                self.assumptions.remove(&!*literal);
            }
        }
        if core.len() > 1 {
            weakened.push((Bound { sum: self.sums.len(), most: 1 }, weight));
            self.sums.push(core.into_iter().collect());
        }
        Some(weakened)
    }

    fn assume(&mut self, bound: Bound, weight: usize) -> Option<()> {
        let (sum, mut cnf) = (&mut self.sums[bound.sum], Cnf::new());
        sum.encode_ub_change(bound.most..=bound.most, &mut cnf, &mut self.variables).ok()?;
        self.solver.add_cnf(cnf).ok()?;
        for literal in sum.enforce_ub(bound.most).ok()? {
            self.assumptions
                .entry(literal)
                .or_insert(Assumption { weight: 0, bounds: Some(bound) })
                .weight += weight;
        }
        Some(())
    }
}

fn is_past(deadline: Option<Instant>) -> bool {
    deadline.is_some_and(|deadline| Instant::now() >= deadline)
}
