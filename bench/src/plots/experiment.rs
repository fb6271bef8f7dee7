//! The paper's experiment: build the trees of many random policies, and see that none passes a bound.

use std::fmt;

use anyhow::{Result, ensure};
use fastrand::Rng;
use inplay_diagram::size::{Gate, Percent, Shape, Tree, Unmatched, f};
use inplay_diagram::{Domain, FieldId, Interval, Policy, Predicate, Rule, Set};
use num_bigint::BigUint;
use rayon::prelude::*;

use crate::report::count;

const MAX_RULES: usize = 12;
const MAX_FIELDS: usize = 5;

/// Counts of policies.
#[derive(Clone, Copy, Default)]
pub struct Findings {
    policies: u64,
    /// Those with one interval in each condition, which are all that the paper speaks of.
    plain: u64,
    reach_g: u64,
    above_g_of_averages: u64,
}

pub fn run(policies: u64) -> Result<Findings> {
    (0..policies).into_par_iter().map(trial).try_reduce(Findings::default, |a, b| {
        Ok(Findings {
            policies: a.policies + b.policies,
            plain: a.plain + b.plain,
            reach_g: a.reach_g + b.reach_g,
            above_g_of_averages: a.above_g_of_averages + b.above_g_of_averages,
        })
    })
}

fn trial(seed: u64) -> Result<Findings> {
    let policy = random_policy(&mut Rng::with_seed(seed));
    let gate = Gate::new(&policy);
    let leaves = |unmatched| BigUint::from(Tree::new(&policy, gate.order(), unmatched).leaves());
    let (whole, bounds) = (leaves(Unmatched::Default), gate.bounds());
    ensure!(whole <= bounds.g && whole <= bounds.f, "policy {seed} has {whole} leaves, above {bounds:?}");
    let mut findings = Findings { policies: 1, reach_g: (whole == bounds.g).into(), ..Findings::default() };

    let metrics = gate.metrics();
    let mut sets = policy.rules.iter().flat_map(|rule| rule.predicate.conditions());
    if sets.all(|(_, set)| set.intervals().len() == 1) {
        let (papers, rules, fields) = (leaves(Unmatched::Omitted), metrics.rules as u64, metrics.fields);
        ensure!(papers <= f(&rules.into(), fields), "policy {seed} has {papers} leaves, above f");
        let (allprob, oneprob) = (Percent::new(metrics.allprob)?, Percent::new(metrics.oneprob)?);
        let by_averages = Shape { rules, fields, allprob, oneprob, narrow: Vec::new() }.g();
        findings.plain = 1;
        findings.above_g_of_averages = by_averages.is_ok_and(|g| papers > g).into();
    }
    Ok(findings)
}

/// Each field has its own mix of conditions, since uneven mixes are what defeats averages.
fn random_policy(random: &mut Rng) -> Policy<()> {
    let domain = |_| Domain { max: [3, 15, 0xffff, 0xffff, u32::MAX.into()][random.usize(..5)] };
    let fields: Vec<_> = (0..MAX_FIELDS).map(domain).collect();
    let fields = fields[..random.usize(1..=MAX_FIELDS)].to_vec();
    let kinds = if random.u8(..4) == 0 { 5 } else { 4 };
    let mixes: Vec<_> = fields.iter().map(|_| [(); 3].map(|()| random.u8(..kinds))).collect();
    let mut rules = Vec::new();
    for _ in 0..random.usize(1..=MAX_RULES) {
        let mut predicate = Predicate::default();
        for (at, (domain, mix)) in fields.iter().zip(&mixes).enumerate() {
            let set = random_set(mix[random.usize(..mix.len())], *domain, random);
            predicate = predicate.and(FieldId(at), set).expect("the set is not empty");
        }
        rules.push(Rule { predicate, decision: () });
    }
    Policy { fields, rules, default: () }
}

fn random_set(kind: u8, domain: Domain, random: &mut Rng) -> Set {
    let [a, b, c] = [(); 3].map(|()| random.u128(..=domain.max));
    let range = Interval::new(a.min(b), a.max(b));
    match kind {
        0 => domain.all().into(),
        1 => Interval::point(a).into(),
        2 => range.into(),
        // These all hold the middle, which is the worst case.
        3 => Interval::new(a / 2, domain.max - b / 2).into(),
        _ => [range, Interval::point(c)].into_iter().collect(),
    }
}

impl fmt::Display for Findings {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let [policies, plain, reach, above] =
            [self.policies, self.plain, self.reach_g, self.above_g_of_averages].map(|n| count(n.into()));
        write!(
            out,
            "Of {policies} seeded random policies, with up to {MAX_RULES} rules and {MAX_FIELDS} fields, none has \
             more leaves than f or than\nthe gate's g, and {reach} have exactly g. Of the {plain} with one \
             interval in each condition, {above} have\nmore leaves than the paper's g for their own allprob and \
             oneprob."
        )
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn no_random_policy_passes_a_bound_though_some_reach_it() {
        let findings = super::run(4000).unwrap();
        assert!(findings.reach_g > 400 && findings.plain > 2000, "{findings}");
    }
}
