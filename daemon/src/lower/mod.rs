//! Turns a written policy into one first-match policy over integer fields for each class of packets.

mod clauses;
mod interfaces;

use inplay_common::decision::{Action, Decision, Rank};
use inplay_common::field::{Class, Family, Field};
use inplay_config::policy::{self, Clause, Order, Policy};
use inplay_diagram::{self as diagram, Predicate, Set};
use rayon::prelude::*;

pub use clauses::field_id;
use clauses::{Translator, addresses};
pub use interfaces::{InterfaceId, Interfaces};

/// What a rank stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum RuleId {
    /// A position in [`Policy::rules`].
    Rule(usize),
    Default,
}

/// A policy over integer fields. Each class has all of [`Field::ALL`], in that order.
#[derive(Debug)]
pub struct Lowered {
    /// By [`Class::index`]. Decisions ascend with the rules; a next hop counts as `accept` in them.
    pub classes: Vec<diagram::Policy<Decision>>,
    pub interfaces: Interfaces,
    /// By rank; the default is last.
    pub ranks: Vec<RuleId>,
}

/// A rule, or under best match those items of it that are equally narrow.
struct Ranked {
    rule: usize,
    /// By family: the values that the best-match field is limited to.
    only: Option<(Field, [Set; 2])>,
}

impl Lowered {
    pub fn new(policy: &Policy) -> Self {
        Self::with_interfaces(policy, Interfaces::of([policy]))
    }

    /// `interfaces` must number every name that `policy` mentions.
    pub fn with_interfaces(policy: &Policy, interfaces: Interfaces) -> Self {
        let ranked = match policy.order {
            Order::FirstMatch => (0..policy.rules.len()).map(|rule| Ranked { rule, only: None }).collect(),
            Order::BestMatchFrom => by_best_match(policy, Field::Source),
            Order::BestMatchTo => by_best_match(policy, Field::Destination),
        };
        let classes =
            Class::ALL.par_iter().map(|class| lower(policy, &ranked, *class, &interfaces)).collect();
        let ranks = ranked.iter().map(|ranked| RuleId::Rule(ranked.rule)).chain([RuleId::Default]).collect();
        Self { classes, interfaces, ranks }
    }

    pub fn class(&self, class: Class) -> &diagram::Policy<Decision> {
        &self.classes[class.index()]
    }

    pub fn rule(&self, decision: Decision) -> RuleId {
        self.ranks[decision.rank().0 as usize]
    }

    pub(crate) fn regions(&self) -> Regions<'_> {
        Regions(Class::ALL.map(|class| Translator::new(class, &self.interfaces)))
    }
}

/// Lowers clauses that are no rule's. A list is translated once, however many of them name it.
pub(crate) struct Regions<'a>([Translator<'a>; Class::ALL.len()]);

impl<'a> Regions<'a> {
    /// The packets of `class` that `clauses` match, as a `drop` rule would: a clause on something that
    /// later fragments lack matches none of them.
    pub(crate) fn matching(&mut self, clauses: &'a [Clause], class: Class) -> Option<Predicate> {
        let translator = &mut self.0[class.index()];
        if clauses.iter().any(|clause| translator.lacks(clause)) {
            return None;
        }
        translator.predicate(clauses)
    }
}

fn lower(
    policy: &Policy,
    ranked: &[Ranked],
    class: Class,
    interfaces: &Interfaces,
) -> diagram::Policy<Decision> {
    let mut translator = Translator::new(class, interfaces);
    let fields = Field::ALL.iter().map(|field| translator.domain(*field)).collect();
    let lower_rule = |(rank, ranked): (usize, &Ranked)| {
        let rule = &policy.rules[ranked.rule];
        let decision = Decision::new(Rank(rank as u32), action(&rule.action));
        let decision = if !rule.clauses.iter().any(|clause| translator.lacks(clause)) {
            with_modifiers(decision, rule)
        } else if decision.action() == Action::Accept {
            decision.with_leniency()
        } else {
            return None;
        };
        let predicate = match &ranked.only {
            None => translator.predicate(&rule.clauses)?,
            Some((field, sets)) => translator
                .predicate(rule.clauses.iter().filter(|clause| address_items(clause, *field).is_none()))?
                .and(field_id(*field), sets[class.family as usize].clone())?,
        };
        Some(diagram::Rule { predicate, decision })
    };
    let rules = ranked.iter().enumerate().filter_map(lower_rule).collect();
    diagram::Policy {
        fields,
        rules,
        default: Decision::new(Rank(ranked.len() as u32), action(&policy.default)),
    }
}

fn action(action: &policy::Action) -> Action {
    match action {
        policy::Action::Accept | policy::Action::Via(_) => Action::Accept,
        policy::Action::Drop => Action::Drop,
        policy::Action::Reject => Action::Reject,
    }
}

fn with_modifiers(mut decision: Decision, rule: &policy::Rule) -> Decision {
    if rule.log {
        decision = decision.with_log();
    }
    if rule.limit.is_some() {
        decision = decision.with_limit();
    }
    decision
}

fn address_items(clause: &Clause, field: Field) -> Option<&[policy::Addresses]> {
    match (clause, field) {
        (Clause::From(value), Field::Source) | (Clause::To(value), Field::Destination) => Some(&value.items),
        _ => None,
    }
}

/// Sorts by the width of each item in `field`, ties in file order. A rule without that clause is as wide
/// as the whole family.
fn by_best_match(policy: &Policy, field: Field) -> Vec<Ranked> {
    let mut items = Vec::new();
    for (at, rule) in policy.rules.iter().enumerate() {
        let written = rule.clauses.iter().find_map(|clause| address_items(clause, field));
        for family in [Family::V4, Family::V6] {
            let whole = written.is_none().then_some(diagram::Interval::new(0, field.max(family)));
            let intervals =
                written.into_iter().flatten().filter_map(|item| addresses(item, family)).chain(whole);
            items.extend(intervals.map(|interval| (interval.high - interval.low, at, family, interval)));
        }
    }
    items.sort_unstable();
    let equally_narrow = items.chunk_by(|a, b| (a.0, a.1) == (b.0, b.1));
    equally_narrow
        .map(|items| {
            let set = |family| items.iter().filter(|item| item.2 == family).map(|item| item.3).collect();
            Ranked { rule: items[0].1, only: Some((field, [set(Family::V4), set(Family::V6)])) }
        })
        .collect()
}
