//! How long it takes to prove things about the ClassBench sets.

use std::fs;
use std::path::Path;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use inplay::lower::Lowered;
use inplay::prove;
use inplay_config::language::{Action, Expectation, Policy};
use serde_json::Value;

use super::Bench;
use crate::report::Goal::AtMost;
use crate::report::{Report, Table, cell, count};
use crate::stats::highest;
use crate::work::{Group, Work, magnitude};

/// How many rules of a set, spread evenly, are each turned into an expectation.
const EXPECTATIONS: usize = 8;

/// What is measured on a set. Sets of more than 10,000 rules have only `expect`.
#[derive(Default)]
struct Figures {
    expect: Option<f64>,
    lint: Option<f64>,
    diff: Option<f64>,
    minimize: Option<f64>,
    /// The rules that `minimize` keeps, and its lower bound.
    kept: Option<(u64, u64)>,
}

impl Figures {
    fn percent_above_bound(&self) -> Option<f64> {
        self.kept.map(|(kept, bound)| 100.0 * (kept - bound) as f64 / bound.max(1) as f64)
    }
}

pub fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    let header = ["Set", "Rules", "expect, s", "lint, s", "diff, s", "minimize, s", "Kept", "Lower bound"];
    let mut table = Table::new("Analysis", header);
    let mut all = Vec::new();
    for entry in bench.entries.iter().filter(|entry| entry.group() == Group::ClassBench) {
        for work in entry.load(&bench.scratch)? {
            let figures = measure(bench, &work).with_context(|| work.name.clone())?;
            let times = [figures.expect, figures.lint, figures.diff, figures.minimize].map(cell);
            let kept = figures.kept.map(|kept| [kept.0, kept.1].map(|rules| count(rules.into())));
            let set = [work.name.clone(), count(work.size as u128)];
            table.row(set.into_iter().chain(times).chain(kept.unwrap_or_default()));
            all.push((magnitude(work.size), figures));
        }
    }
    let mut target = |what, limit, size, figure: fn(&Figures) -> Option<f64>| {
        let of_size = all.iter().filter(|(other, _)| *other == size);
        report.target(what, AtMost(limit), highest(of_size.filter_map(|(_, figures)| figure(figures))));
    };
    target("1,000 rules: seconds to minimize", 10.0, 1000, |figures| figures.minimize);
    target("1,000 rules: percent kept above the lower bound", 0.0, 1000, Figures::percent_above_bound);
    target("10,000 rules: seconds to lint", 10.0, 10_000, |figures| figures.lint);
    target("10,000 rules: seconds to diff an edit", 10.0, 10_000, |figures| figures.diff);
    target("10,000 rules: seconds to minimize", 60.0, 10_000, |figures| figures.minimize);
    target("10,000 rules: percent kept above the lower bound", 1.0, 10_000, Figures::percent_above_bound);
    target("100,000 rules: seconds for an expect", 1.0, 100_000, |figures| figures.expect);
    report.table(table);
    Ok(())
}

fn measure(bench: &Bench, work: &Work) -> Result<Figures> {
    let mut policy = Policy::parse(&fs::read_to_string(&work.policy)?, &work.policy)?;
    let expect = slowest_expectation(&mut policy)?;
    if magnitude(work.size) > 10_000 {
        return Ok(Figures { expect, ..Figures::default() });
    }
    let (lint, _) = command("lint", &[&work.policy])?;
    let (minimize, minimized) = command("minimize", &[&work.policy])?;
    let number = |key: &str| minimized[key].as_u64().with_context(|| format!("minimize gave no {key}"));

    // ClassBench sorts its rules from narrow to wide, and an edit of a wide rule changes the most regions.
    let mut diffs = Vec::new();
    for at in [policy.rules.len() / 2, policy.rules.len() - 1] {
        let mut edited = policy.clone();
        let action = &mut edited.rules[at].action;
        *action = if *action == Action::Accept { Action::Drop } else { Action::Accept };
        let edited = bench.scratch.write("edited.rules", edited.to_string())?;
        diffs.push(command("diff", &[&work.policy, &edited])?.0);
    }
    let kept = Some((number("rules")?, number("lower_bound")?));
    Ok(Figures { expect, lint: Some(lint), diff: highest(diffs), minimize: Some(minimize), kept })
}

/// The most that one expectation adds to a check. Each says that a rule's packets get its action, which is
/// true of some rules and not of others.
fn slowest_expectation(policy: &mut Policy) -> Result<Option<f64>> {
    let lowered = Lowered::new(policy);
    let mut times = Vec::new();
    for step in 1..=EXPECTATIONS {
        let rule = policy.rules[(policy.rules.len() - 1) * step / EXPECTATIONS].clone();
        policy.expectations =
            vec![Expectation { action: rule.action, clauses: rule.clauses, origin: rule.origin }];
        let started = Instant::now();
        let outcome = prove::expectations(policy, &lowered);
        times.push(started.elapsed().as_secs_f64());
        ensure!(outcome.err().is_none_or(|error| error.is_finding()), "an expectation was not decided");
    }
    policy.expectations.clear();
    Ok(highest(times))
}

/// Runs a command to its answer, which may be a finding, and gives the seconds and the JSON.
pub fn command(name: &str, files: &[&Path]) -> Result<(f64, Value)> {
    let started = Instant::now();
    let output = inplay_tests::inplay([name, "--json"]).args(files).output()?;
    let seconds = started.elapsed().as_secs_f64();
    let answer = serde_json::from_slice(&output.stdout);
    Ok((seconds, answer.with_context(|| format!("{name}: {}", String::from_utf8_lossy(&output.stderr)))?))
}
