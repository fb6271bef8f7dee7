//! Turns a written policy into one first-match policy over integer fields for each class of packets.

mod clauses;
mod floors;
mod interfaces;
mod questions;
mod ways;

use inplay_common::decision::{Action, Decision, Rank};
use inplay_common::field::{Class, Family, Field};
use inplay_config::language::{self, Clause, Order, Policy};
use inplay_diagram::{self as diagram, Predicate, Set};
use rayon::prelude::*;

pub use clauses::field_id;
use clauses::{Translator, addresses};
pub use floors::Asker;
pub use interfaces::{InterfaceId, Interfaces};
use questions::answer;
pub use questions::{NO, Question, Questions, YES};
use ways::Way;
pub use ways::{groups, written};

/// What a rank stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum RuleId {
    /// A position in [`Policy::rules`].
    Rule(usize),
    Default,
}

/// A policy over integer fields. Each class has all of [`Field::ALL`], in that order, and then the questions.
#[derive(Debug)]
pub struct Lowered {
    /// By [`Class::index`]. Decisions ascend with the rules; a next hop counts as `accept` in them.
    pub classes: Vec<diagram::Policy<Decision>>,
    pub interfaces: Interfaces,
    pub questions: Questions,
    /// By rank; the default is last.
    pub ranks: Vec<RuleId>,
}

/// A rule, or under best match those items of it that are equally narrow, in one of the ways that it can match.
struct Ranked {
    rule: usize,
    way: Way,
    /// By family: the values that the best-match field is limited to.
    only: Option<(Field, [Set; 2])>,
}

impl Lowered {
    pub fn new(policy: &Policy) -> Self {
        Self::with_interfaces(policy, Interfaces::of([policy]))
    }

    /// `interfaces` must number every name that `policy` mentions.
    pub fn with_interfaces(policy: &Policy, interfaces: Interfaces) -> Self {
        Self::numbered(policy, interfaces, Questions::of(policy))
    }

    /// Two policies over the same fields.
    pub fn both(policies: [&Policy; 2]) -> [Self; 2] {
        let (interfaces, [old, new]) = (Interfaces::of(policies), Questions::of_both(policies));
        [Self::numbered(policies[0], interfaces.clone(), old), Self::numbered(policies[1], interfaces, new)]
    }

    fn numbered(policy: &Policy, interfaces: Interfaces, questions: Questions) -> Self {
        let ranked = match policy.order {
            Order::FirstMatch => {
                (0..policy.rules.len()).flat_map(|rule| in_each_way(policy, rule, None)).collect()
            }
            Order::BestMatchFrom => by_best_match(policy, Field::Source),
            Order::BestMatchTo => by_best_match(policy, Field::Destination),
        };
        let classes = Class::ALL
            .par_iter()
            .map(|class| lower(policy, &ranked, *class, &interfaces, &questions))
            .collect();
        let ranks = ranked.iter().map(|ranked| RuleId::Rule(ranked.rule)).chain([RuleId::Default]).collect();
        Self { classes, interfaces, questions, ranks }
    }

    /// The rules that ask, by [`Class::index`].
    pub fn askers(&self) -> Vec<Vec<Asker>> {
        self.classes.par_iter().map(floors::askers).collect()
    }

    /// The policy as its tables have it, with a [floor](floors) in place of the questions. `None` if it is the same.
    pub fn floored(&self, askers: &[Vec<Asker>]) -> Option<Self> {
        let top = askers.iter().flatten().map(|asker| asker.level + 1).max().unwrap_or(0);
        (!self.questions.is_empty()).then(|| Self {
            classes: self
                .classes
                .iter()
                .zip(askers)
                .map(|(class, own)| floors::floored(class, own, top))
                .collect(),
            interfaces: self.interfaces.clone(),
            questions: Questions::default(),
            ranks: self.ranks.clone(),
        })
    }

    pub fn class(&self, class: Class) -> &diagram::Policy<Decision> {
        &self.classes[class.index()]
    }

    pub fn rule(&self, decision: Decision) -> RuleId {
        self.ranks[decision.rank().0 as usize]
    }

    pub(crate) fn regions(&self) -> Regions<'_> {
        let translators = Class::ALL.map(|class| Translator::new(class, &self.interfaces, &self.questions));
        Regions { translators, questions: &self.questions }
    }
}

/// Lowers clauses that are no rule's. A list is translated once, however many of them name it.
pub(crate) struct Regions<'a> {
    translators: [Translator<'a>; Class::ALL.len()],
    questions: &'a Questions,
}

impl<'a> Regions<'a> {
    /// The packets of `class` that `clauses` match, as a `drop` rule would: a clause on something that
    /// later fragments lack matches none of them. `over` speaks of all rules with its rate.
    pub(crate) fn matching(&mut self, clauses: &'a [Clause], class: Class) -> Vec<Predicate> {
        let translator = &mut self.translators[class.index()];
        let rate = clauses.iter().find_map(|it| if let Clause::Over(rate) = it { Some(*rate) } else { None });
        let rates: Vec<_> = rate.iter().flat_map(|rate| self.questions.over(*rate)).collect();
        if clauses.iter().any(|clause| translator.lacks(clause)) || rate.is_some() && rates.is_empty() {
            return Vec::new();
        }
        let beyond =
            |region| rates.iter().try_fold(region, |all: Predicate, (field, _)| all.and(*field, answer(YES)));
        Way::all(clauses).filter_map(|way| beyond(translator.predicate(clauses, way)?)).collect()
    }
}

fn lower(
    policy: &Policy,
    ranked: &[Ranked],
    class: Class,
    interfaces: &Interfaces,
    questions: &Questions,
) -> diagram::Policy<Decision> {
    let mut translator = Translator::new(class, interfaces, questions);
    let answers = questions.iter().map(|(_, question)| question.domain());
    let fields = Field::ALL.iter().map(|field| translator.domain(*field)).chain(answers).collect();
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
            None => translator.predicate(&rule.clauses, ranked.way)?,
            Some((field, sets)) => translator
                .predicate(
                    rule.clauses.iter().filter(|clause| address_items(clause, *field).is_none()),
                    ranked.way,
                )?
                .and(field_id(*field), sets[class.family as usize].clone())?,
        };
        // A fragment that the rule may not be about must not use up its allowance.
        let predicate = match questions.over_of(ranked.rule).filter(|_| !decision.is_lenient()) {
            Some(over) => predicate.and(over, answer(YES))?,
            None => predicate,
        };
        Some(diagram::Rule { predicate, decision })
    };
    let rules = ranked.iter().enumerate().filter_map(lower_rule).collect();
    let default = Decision::new(Rank(ranked.len() as u32), action(&policy.default));
    diagram::Policy { fields, rules, default: if policy.default_log { default.with_log() } else { default } }
}

fn in_each_way(
    policy: &Policy,
    rule: usize,
    only: Option<(Field, [Set; 2])>,
) -> impl Iterator<Item = Ranked> {
    Way::all(&policy.rules[rule].clauses).map(move |way| Ranked { rule, way, only: only.clone() })
}

fn action(action: &language::Action) -> Action {
    match action {
        language::Action::Accept | language::Action::Via(_) => Action::Accept,
        language::Action::Drop => Action::Drop,
        language::Action::Reject => Action::Reject,
    }
}

fn with_modifiers(mut decision: Decision, rule: &language::Rule) -> Decision {
    if rule.log {
        decision = decision.with_log();
    }
    if rule.limit.is_some() {
        decision = decision.with_limit();
    }
    if rule.add.is_some() {
        decision = decision.with_addition();
    }
    decision
}

fn address_items(clause: &Clause, field: Field) -> Option<&[language::Addresses]> {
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
        .flat_map(|items| {
            let set = |family| items.iter().filter(|item| item.2 == family).map(|item| item.3).collect();
            in_each_way(policy, items[0].1, Some((field, [set(Family::V4), set(Family::V6)])))
        })
        .collect()
}
