//! Restates a policy for tables, which know of no question but `state`.
//!
//! All other questions give way to one field, the floor; [`inplay_common::question`] says how a lookup uses it. A
//! rule that asks gets a level, and matches while the floor is no higher. When its answers do not fit, the floor
//! goes one above its level. So a rule must stand above each earlier one that can match the same packet, unless
//! the two want the same answers and fail together. That is all: fifty rules on one live set have one level, and
//! so have fifty on ports of their own. Levels multiply the table, where a field for each question would double it.

use inplay_common::decision::{Decision, Rank};
use inplay_common::field::Field;
use inplay_common::question::FLOOR;
use inplay_diagram::{Domain, FieldId, Interval, Policy, Predicate, Rule, Set};

/// A rule is compared with this many of those that ask before it, and is taken to overlap the rest.
const COMPARED: usize = 1024;

/// A rule that asks.
#[derive(Debug)]
pub struct Asker {
    pub rank: Rank,
    /// The answers with which it matches, in the order of asking.
    pub wanted: Vec<(FieldId, Set)>,
    pub level: usize,
}

/// The rules of one class that ask.
pub(super) fn askers(policy: &Policy<Decision>) -> Vec<Asker> {
    let mut askers: Vec<(&Predicate, Asker)> = Vec::new();
    let mut above_the_rest = 0;
    for Rule { predicate, decision } in &policy.rules {
        let wanted = split(predicate).1;
        if wanted.is_empty() {
            continue;
        }
        let (rest, compared) = askers.split_at(askers.len().saturating_sub(COMPARED));
        above_the_rest = rest.last().map_or(0, |(_, last)| above_the_rest.max(last.level + 1));
        let level = compared.iter().rev().fold(above_the_rest, |level, (other, earlier)| {
            let least = earlier.level + usize::from(earlier.wanted != wanted);
            if least > level && overlap(predicate, other) { least } else { level }
        });
        askers.push((predicate, Asker { rank: decision.rank(), wanted: wanted.to_vec(), level }));
    }
    askers.into_iter().map(|(_, asker)| asker).collect()
}

/// `policy` with a floor of at most `top` in place of the questions of its `askers`.
pub(super) fn floored(policy: &Policy<Decision>, askers: &[Asker], top: usize) -> Policy<Decision> {
    let mut askers = askers.iter().peekable();
    let restate = |rule: &Rule<Decision>| {
        let Some(asker) = askers.next_if(|asker| asker.rank == rule.decision.rank()) else {
            return rule.clone();
        };
        let floors = (FieldId(FLOOR), Interval::new(0, asker.level as u128).into());
        let mut conditions = split(&rule.predicate).0.iter().cloned().chain([floors]);
        let predicate = conditions.try_fold(Predicate::default(), |all, (field, set)| all.and(field, set));
        Rule { predicate: predicate.expect("no set is empty"), decision: rule.decision.with_questions() }
    };
    let fields = policy.fields[..FLOOR].iter().copied().chain([Domain { max: top as u128 }]).collect();
    Policy { fields, rules: policy.rules.iter().map(restate).collect(), default: policy.default }
}

type Conditions = [(FieldId, Set)];

/// The conditions that tables can examine, and those on questions.
fn split(predicate: &Predicate) -> (&Conditions, &Conditions) {
    let all = predicate.conditions();
    all.split_at(all.partition_point(|(field, _)| field.0 < Field::ALL.len()))
}

/// Whether one packet can match both, whatever they ask.
fn overlap(one: &Predicate, other: &Predicate) -> bool {
    // Comparing long lists would cost more than the level that it may save.
    const SHORT: usize = 64;
    let meet = |a: &Set, b: &Set| a.intervals().len().min(b.intervals().len()) > SHORT || a.intersects(b);
    split(one).0.iter().all(|(field, set)| other.get(*field).is_none_or(|theirs| meet(set, theirs)))
}
